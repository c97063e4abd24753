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
)

// link is all that a host keeps about one peer, across its connections.
type link struct {
	host *Host
	id   peer.ID
	key  PublicKey

	// What the peer holds here.
	inStreams, inCalls, inAhead, inReplies quota
	inPace                                 *rate.Limiter

	bodyBytes atomic.Int64 // read from the peer, in requests and replies

	// What this host holds there, and what the peer last said about it.
	outCalls, outEager   quota
	memberThere, crowded atomic.Bool

	// Any stream counts as a use, even libp2p's own. Only a call shows that the peer is active.
	usedAt, calledAt timestamp

	clockWarning, duplicateWarning rate.Sometimes

	mu          sync.Mutex
	handshakes  []*handshake   // oldest first
	idleStreams []*callStream  // idle, oldest first
	displaced   []displacedRun // the latest few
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
	l.usedAt.set(time.Now())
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
	l.clockWarning.Interval, l.duplicateWarning.Interval = warningGap, warningGap
	l.calledAt.set(time.Now())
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
func (l *link) name() string       { return l.host.policy.Load().name(l.key) }
func (l *link) tier() *tier        { return l.host.tierOf(l.id) }

// pace delays a request that exceeds the peer's rate, or its tier's.
func (l *link) pace(ctx context.Context) error {
	t := l.tier()
	if t.member {
		return nil
	}
	l.usedAt.set(time.Now())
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

// takeStream returns the most recently used stream on conn, or a new one.
func (l *link) takeStream(ctx context.Context, conn network.Conn) (*callStream, error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	l.mu.Lock()
	for len(l.idleStreams) > 0 {
		last := len(l.idleStreams) - 1
		w := l.idleStreams[last]
		l.idleStreams = slices.Delete(l.idleStreams, last, last+1)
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
	return newCallStream(s, rw, l.host.members.stall, &l.bodyBytes), nil
}

func (l *link) putStream(w *callStream) {
	l.mu.Lock()
	defer l.mu.Unlock()
	w.idleSince = time.Now()
	l.idleStreams = append(l.idleStreams, w)
}

// expireStreams closes the streams that have been idle for at least age.
func (l *link) expireStreams(age time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.idleStreams = slices.DeleteFunc(l.idleStreams, func(w *callStream) bool {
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
	unused := !dialable || l.usedAt.age() > failureMemory
	if unused {
		delete(h.links, l.id)
	}
	h.mu.Unlock()
	if unused && !dialable {
		h.p2p.Peerstore().ClearAddrs(l.id)
	}
}
