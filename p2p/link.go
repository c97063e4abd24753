package p2p

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	multistream "github.com/multiformats/go-multistream"
	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/internal/sign"
)

// link is all that a host keeps about one peer, across its connections.
type link struct {
	host *Host
	id   peer.ID
	key  sign.PublicKey

	// What the peer holds here.
	inStreams, inCalls, inAhead, inReplies quota
	inPace                                 *rate.Limiter

	// What this host holds there, and what the peer last said about it.
	outCalls, outEager   quota
	memberThere, crowded atomic.Bool

	// Any stream counts as a use, even libp2p's own. Only a call shows that the peer is active.
	usedUnixNs, calledUnixNs atomic.Int64

	mu        sync.Mutex
	greetings []*greeting // oldest first
	wires     []*wire     // idle, oldest first
	dialer
}

// link returns the link to a peer, making it if need be.
func (h *Host) link(id peer.ID) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	l := h.links[id]
	if l == nil {
		l = newLink(h, id)
		h.links[id] = l
	}
	l.usedUnixNs.Store(time.Now().UnixNano())
	return l
}

// knownLink returns nil for a peer that has no link.
func (h *Host) knownLink(id peer.ID) *link {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.links[id]
}

func (h *Host) allLinks() []*link {
	h.mu.Lock()
	defer h.mu.Unlock()
	links := make([]*link, 0, len(h.links))
	for _, l := range h.links {
		links = append(links, l)
	}
	return links
}

func newLink(h *Host, id peer.ID) *link {
	l := &link{host: h, id: id, inPace: newPace(h.guests.rate)}
	l.key, _ = keyOf(id)
	l.calledUnixNs.Store(time.Now().UnixNano())
	l.inStreams.limit = func() int { return l.tier().streams }
	l.inCalls.limit = func() int { return l.tier().calls * callBytes }
	l.inAhead.limit = func() int { return l.tier().aheadBytes }
	l.inReplies.limit = func() int {
		if t := l.tier(); t.allReplies.inUse() < t.allReplyBytes {
			return t.replyBytes
		}
		return 0
	}
	l.outEager.limit = func() int { return eagerBytes }
	l.outCalls.limit = func() int {
		switch conn := l.best(); {
		case !l.memberThere.Load():
			return visitorLimits.calls * callBytes
		case conn == nil || routeOf(conn.RemoteMultiaddr()) == routeQUIC:
			return quicCalls * callBytes
		}
		return memberLimits.calls * callBytes
	}
	return l
}

func (l *link) standing() Standing { return l.host.standing(l.id) }
func (l *link) tier() *tier        { return l.host.tierOf(l.id) }

// pace delays a request that exceeds the peer's rate, or its tier's.
func (l *link) pace(ctx context.Context) error {
	t := l.tier()
	if t.member {
		return nil
	}
	l.usedUnixNs.Store(time.Now().UnixNano())
	if err := l.inPace.Wait(ctx); err != nil {
		return err
	}
	return t.pace.Wait(ctx)
}

// openStream costs no round trip: the protocol's name travels with the first write.
func openStream(ctx context.Context, conn network.Conn, id protocol.ID) (network.Stream, multistream.LazyConn, error) {
	s, err := conn.NewStream(ctx)
	if err != nil {
		return nil, nil, err
	}
	if err := s.SetProtocol(id); err != nil {
		_ = s.Reset()
		return nil, nil, err
	}
	return s, multistream.NewMSSelect(s, id), nil
}

// takeWire returns the most recently used stream on conn, or a new one.
func (l *link) takeWire(ctx context.Context, conn network.Conn) (*wire, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l.mu.Lock()
	for len(l.wires) > 0 {
		last := len(l.wires) - 1
		w := l.wires[last]
		l.wires = slices.Delete(l.wires, last, last+1)
		if w.stream.Conn() == conn {
			l.mu.Unlock()
			return w, nil
		}
		w.abort()
	}
	l.mu.Unlock()
	s, rw, err := openStream(ctx, conn, l.host.callProtocol)
	if err != nil {
		return nil, err
	}
	return newWire(s, rw, l.host.members.stall), nil
}

func (l *link) putWire(w *wire) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.idleSince = time.Now()
	l.wires = append(l.wires, w)
}

// expireWires closes the streams that have been idle for at least age.
func (l *link) expireWires(age time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.wires = slices.DeleteFunc(l.wires, func(w *wire) bool {
		expired := time.Since(w.idleSince) >= age
		if expired {
			w.abort()
		}
		return expired
	})
}

// forgetIfUnused drops the link to a peer that is gone and not missed.
func (l *link) forgetIfUnused() {
	h := l.host
	dialable := h.mayDial(l.id)
	if h.p2p.Network().Connectedness(l.id) == network.Connected || l.inCalls.inUse()+l.outCalls.inUse() > 0 {
		return
	}
	h.mu.Lock()
	unused := !dialable || time.Now().UnixNano()-l.usedUnixNs.Load() > int64(failureMemory)
	if unused {
		delete(h.links, l.id)
	}
	h.mu.Unlock()
	if unused && !dialable {
		h.p2p.Peerstore().ClearAddrs(l.id)
	}
}
