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
	"github.com/avidp2p/avidp2p/internal/wake"
)

// hello is the first call on a connection, each way. Its success shows that the
// peer is of this swarm and has let this host in.
var hello = Method[helloRequest, helloReply]{Op: 240, Name: "hello", Access: Stranger, MaxRequest: 256, MaxReply: 256}

type helloRequest struct {
	// Time asks for the peer's clock. The first release neither asks nor tells.
	Time bool `cbor:"time,omitempty"`
}

type helloReply struct {
	// Run is chosen at random when a host starts.
	Run uint64 `cbor:"run"`
	// Time is the host's clock, in Unix seconds.
	Time int64 `cbor:"time,omitempty"`
}

// ErrRefused is in the chain of a call's error if the node was reached, and kept this one out.
var ErrRefused = errors.New("it refused this node")

// handshake is the hello on one connection.
type handshake struct {
	conn    network.Conn
	started time.Time
	done    chan struct{}
	// Set under link.mu before done is closed.
	ok  bool
	run uint64
	err error
	// returned is set if this run had been displaced by another; see displace.
	returned bool
}

func (g *handshake) usable() bool { return g.ok && !g.conn.IsClosed() }

func (h *Host) answerHello(_ context.Context, _ PublicKey, req helloRequest, _ *Body) (helloReply, *Buffer, error) {
	reply := helloReply{Run: h.run}
	if req.Time {
		reply.Time = time.Now().Unix()
	}
	return reply, nil, nil
}

// startHandshake returns conn's handshake, starting it if need be.
func (l *link) startHandshake(conn network.Conn) *handshake {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.handshakes = slices.DeleteFunc(l.handshakes, func(g *handshake) bool { return g.conn != conn && g.conn.IsClosed() })
	if i := slices.IndexFunc(l.handshakes, func(g *handshake) bool { return g.conn == conn }); i >= 0 {
		return l.handshakes[i]
	}
	g := &handshake{conn: conn, started: time.Now(), done: make(chan struct{})}
	l.handshakes = append(l.handshakes, g)
	if !l.host.spawn(func() { l.finishHandshake(g) }) {
		g.err = errClosed
		close(g.done)
	}
	return g
}

func (l *link) finishHandshake(g *handshake) {
	ctx, cancel := context.WithTimeout(l.host.ctx, handshakeTimeout)
	defer cancel()
	run, err := l.callHello(ctx, g.conn)
	if err == nil && isRelayed(g.conn.RemoteMultiaddr()) {
		// After a direct connection, one end knows where to dial again. A relayed one leads only
		// to the relay, so it counts once the peer has said where else it can be found.
		l.awaitIdentity(ctx, g.conn)
	}

	l.mu.Lock()
	g.ok, g.run, g.err = err == nil, run, err
	var stale []network.Conn
	if g.ok {
		l.failures = 0
		if l.attempt != nil {
			l.attempt.release()
		}
		stale = l.displace(g)
	}
	l.mu.Unlock()
	close(g.done)

	if err != nil {
		if g.conn.Stat().Direction == network.DirInbound && !g.conn.IsClosed() {
			wake.Sleep(ctx, drainTimeout) // time for the dialer to learn why
		}
		_ = g.conn.Close()
		return
	}
	for _, conn := range stale {
		_ = conn.Close()
	}
	l.outCalls.add(0) // the limit depends on the transport
	l.host.connected(l)
	l.watchDuplicates(g)
}

func (l *link) callHello(ctx context.Context, conn network.Conn) (run uint64, err error) {
	a, err := l.exchange(ctx, conn, newRequest(spec(hello), codec.Marshal(helloRequest{Time: true}), nil))
	closed, _ := errors.AsType[*network.ConnError](err)
	switch {
	case err == nil && a.kind == kindError:
		return 0, errors.New(string(a.headBytes))
	case err == nil:
		reply, err := codec.Unmarshal[helloReply](a.headBytes, hello.MaxReply)
		if err == nil && reply.Time != 0 {
			l.checkClock(time.Unix(reply.Time, 0))
		}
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

// awaitIdentity returns once the peerstore has what the peer says of itself, or that has failed.
func (l *link) awaitIdentity(ctx context.Context, conn network.Conn) {
	select {
	case <-l.host.identify.IdentifyWait(conn):
	case <-ctx.Done():
	}
}

// otherSwarm returns the swarm that the peer claims, if that is not this one.
func (l *link) otherSwarm(ctx context.Context, conn network.Conn) string {
	l.awaitIdentity(ctx, conn)
	claim, _ := l.host.p2p.Peerstore().Get(l.id, "ProtocolVersion")
	text, _ := claim.(string)
	if swarm, ok := strings.CutPrefix(text, protocolRoot); ok && swarm != l.host.swarm.String() {
		return swarm
	}
	return ""
}

// best returns the accepted connection with the fastest transport, or nil. Of
// equals it takes the newest, which is the least likely to have died silently.
func (l *link) best() network.Conn {
	l.mu.Lock()
	defer l.mu.Unlock()
	var best *handshake
	for _, g := range l.handshakes {
		switch {
		case !g.usable():
		case best != nil && best.returned && best.run != g.run:
		case best == nil || g.returned && best.run != g.run || routeOf(g.conn.RemoteMultiaddr()) <= routeOf(best.conn.RemoteMultiaddr()):
			best = g
		}
	}
	if best == nil {
		return nil
	}
	return best.conn
}

// closeRelayed closes relayed connections once a direct one has proved itself.
func (l *link) closeRelayed() {
	best := l.best()
	if best == nil || isRelayed(best.RemoteMultiaddr()) || time.Since(best.Stat().Opened) < keepAliveInterval+keepAliveTimeout {
		return
	}
	for _, conn := range l.host.p2p.Network().ConnsToPeer(l.id) {
		// A newer relayed one may mean that the peer has lost the direct one.
		if isRelayed(conn.RemoteMultiaddr()) && time.Since(conn.Stat().Opened) > keepAliveInterval+keepAliveTimeout {
			l.host.spawn(func() { _ = conn.Close() })
		}
	}
}
