package p2p

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	multistream "github.com/multiformats/go-multistream"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// hello is the first call on a connection, each way. Its success shows that the
// peer is of this swarm and has let this host in.
var hello = Method[struct{}, helloReply]{Op: 240, Name: "hello", Access: Stranger, MaxRequest: 256, MaxReply: 256}

type helloReply struct {
	// Run is chosen at random when a host starts.
	Run uint64 `cbor:"run"`
}

// ErrRefused is in the chain of a call's error if the node was reached, and kept this one out.
var ErrRefused = errors.New("it refused this node")

// greeting is the hello on one connection.
type greeting struct {
	conn network.Conn
	done chan struct{}
	// Set under link.mu before done is closed.
	ok  bool
	run uint64
	err error
}

func (h *Host) answerHello(context.Context, sign.PublicKey, struct{}, *Body) (helloReply, *pool.Buffer, error) {
	return helloReply{h.run}, nil, nil
}

// greet returns conn's greeting, starting it if need be.
func (l *link) greet(conn network.Conn) *greeting {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.greetings = slices.DeleteFunc(l.greetings, func(g *greeting) bool { return g.conn != conn && g.conn.IsClosed() })
	if i := slices.IndexFunc(l.greetings, func(g *greeting) bool { return g.conn == conn }); i >= 0 {
		return l.greetings[i]
	}
	g := &greeting{conn: conn, done: make(chan struct{})}
	l.greetings = append(l.greetings, g)
	if !l.host.spawn(func() { l.finishGreeting(g) }) {
		g.err = errClosed
		close(g.done)
	}
	return g
}

func (l *link) finishGreeting(g *greeting) {
	ctx, cancel := context.WithTimeout(l.host.ctx, greetTimeout)
	defer cancel()
	run, err := l.sayHello(ctx, g.conn)

	l.mu.Lock()
	g.ok, g.run, g.err = err == nil, run, err
	var stale []network.Conn
	if g.ok {
		l.failures = 0
		if l.attempt != nil {
			l.attempt.release()
		}
		for _, earlier := range l.greetings[:max(slices.Index(l.greetings, g), 0)] {
			// A machine that crashed leaves connections that look alive.
			if earlier.ok && earlier.run != run {
				earlier.ok, earlier.err = false, errors.New("it restarted")
				stale = append(stale, earlier.conn)
			}
		}
	}
	l.mu.Unlock()
	close(g.done)

	if err != nil {
		if g.conn.Stat().Direction == network.DirInbound && !g.conn.IsClosed() {
			wake.Sleep(ctx, farewellTimeout) // time for the dialer to learn why
		}
		_ = g.conn.Close()
		return
	}
	for _, conn := range stale {
		_ = conn.Close()
	}
	l.outCalls.add(0) // the limit depends on the transport
	l.host.connected(l)
}

func (l *link) sayHello(ctx context.Context, conn network.Conn) (run uint64, err error) {
	a, err := l.exchange(ctx, conn, newRequest(spec(hello), codec.Marshal(struct{}{}), nil))
	closed, _ := errors.AsType[*network.ConnError](err)
	switch {
	case err == nil && a.kind == kindError:
		return 0, errors.New(string(a.headBytes))
	case err == nil:
		reply, err := codec.Unmarshal[helloReply](a.headBytes, hello.MaxReply)
		return reply.Run, err
	case ctx.Err() != nil:
		return 0, errors.New("it accepted the connection but does not answer")
	case closed != nil && closed.ErrorCode == network.ConnGated:
		return 0, fmt.Errorf("%w: it belongs to another swarm, or this node is not a member and holds no live invite", ErrRefused)
	}
	if other := l.otherSwarm(ctx, conn); other != "" {
		return 0, fmt.Errorf("it belongs to another swarm, %.52s, and this node to %s; check the address or the invite", other, l.host.swarm)
	}
	if errors.Is(err, multistream.ErrNotSupported[protocol.ID]{}) {
		return 0, errors.New("it is not an avidp2p node, or runs an incompatible release")
	}
	return 0, fmt.Errorf("%w by hanging up, as it does on a node of another swarm or one that it has not admitted: %w", ErrRefused, err)
}

// otherSwarm returns the swarm that the peer claims, if that is not this one.
func (l *link) otherSwarm(ctx context.Context, conn network.Conn) string {
	select {
	case <-l.host.identify.IdentifyWait(conn):
	case <-ctx.Done():
	}
	claim, _ := l.host.p2p.Peerstore().Get(l.id, "ProtocolVersion")
	text, _ := claim.(string)
	if swarm, ok := strings.CutPrefix(text, protocolRoot); ok && swarm != l.host.swarm.String() {
		return swarm
	}
	return ""
}

// best returns the greeted connection with the fastest transport, or nil. Of
// equals it takes the newest, which is the least likely to have died silently.
func (l *link) best() network.Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	var best network.Conn
	for _, g := range l.greetings {
		if g.ok && !g.conn.IsClosed() && (best == nil || routeOf(g.conn.RemoteMultiaddr()) <= routeOf(best.RemoteMultiaddr())) {
			best = g.conn
		}
	}
	return best
}

// dropDetours closes relayed connections once a direct one has proved itself.
func (l *link) dropDetours() {
	best := l.best()
	if best == nil || isRelayed(best.RemoteMultiaddr()) || time.Since(best.Stat().Opened) < keepAliveInterval+keepAliveTimeout {
		return
	}
	for _, conn := range l.host.p2p.Network().ConnsToPeer(l.id) {
		// A newer detour may mean that the peer has lost the direct one.
		if isRelayed(conn.RemoteMultiaddr()) && time.Since(conn.Stat().Opened) > keepAliveInterval+keepAliveTimeout {
			l.host.spawn(func() { _ = conn.Close() })
		}
	}
}
