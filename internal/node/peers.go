package node

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Round trips within the same multiple of this count as equally near.
const distanceStep = 20 * time.Millisecond

// health is what the node has seen of a peer that it calls. It only ever decides
// whom to ask first and whom to wait for.
type health struct {
	heard time.Time
	// down is set by a call that failed at once, which costs little to try again.
	down bool
	// lagging is set by a call that took too long. It is not waited for.
	lagging  bool
	laggedAt time.Time
	penalty  time.Duration

	lies   int64
	liedAt time.Time

	roundTrip time.Duration // of the fastest ping
	probing   bool
	probedAt  time.Time
}

func (h health) doubtful() bool { return h.down || h.lagging }

type peers struct {
	mu    sync.Mutex
	known map[sign.PublicKey]health
	doubt wake.Signal // a peer has become doubtful
	// pace is a moving average of how long a fetch takes, for small and large ones.
	pace [2]time.Duration
}

func newPeers() *peers { return &peers{known: map[sign.PublicKey]health{}, doubt: wake.New()} }

func (p *peers) of(peer sign.PublicKey) health {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.known[peer]
}

func (p *peers) update(peer sign.PublicKey, change func(*health)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	h := p.known[peer]
	was := h.doubtful()
	change(&h)
	if p.known[peer] = h; h.doubtful() && !was {
		p.doubt.Send()
	}
}

func (p *peers) heard(peer sign.PublicKey) {
	p.update(peer, func(h *health) {
		h.heard, h.down = time.Now(), false
		h.lagging = h.lagging && time.Since(h.laggedAt) < h.penalty
	})
}

func (p *peers) failed(peer sign.PublicKey) { p.update(peer, func(h *health) { h.down = true }) }

func (p *peers) lagged(peer sign.PublicKey) {
	p.update(peer, func(h *health) {
		if h.lagging {
			return
		}
		if time.Since(h.laggedAt) > 2*maxPenalty {
			h.penalty = 0
		}
		h.lagging, h.laggedAt, h.penalty = true, time.Now(), doubled(h.penalty, minPenalty, maxPenalty)
	})
}

func (p *peers) reconnected(peer sign.PublicKey) {
	p.update(peer, func(h *health) { h.down, h.lagging, h.probedAt = false, false, time.Time{} })
}

// lied reports whether this is news worth logging.
func (p *peers) lied(peer sign.PublicKey) (news bool) {
	p.update(peer, func(h *health) {
		news = time.Since(h.liedAt) > liarPenalty
		h.lies, h.liedAt = h.lies+1, time.Now()
	})
	return news
}

// where returns the seats whose health meets a condition.
func (p *peers) where(seats []sign.PublicKey, condition func(health) bool) (found avid.Seats) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for i, peer := range seats {
		if condition(p.known[peer]) {
			found.Add(i)
		}
	}
	return found
}

// quietFor returns a condition: the peer has answered nothing for so long.
func quietFor(d time.Duration) func(health) bool {
	return func(h health) bool { return time.Since(h.heard) >= d }
}

func paceClass(bytes int) int { return min(bytes/(64<<10), 1) }

func (p *peers) fetched(bytes int, took time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	pace := &p.pace[paceClass(bytes)]
	*pace += (took - *pace) / 8
}

// fetchGrace returns how long to wait for a fetch of this size before hedging.
func (p *peers) fetchGrace(bytes int) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	return min(max(3*p.pace[paceClass(bytes)], minGrace), maxGrace)
}

// order returns a group's seats in the order to ask them: this node's own, then
// near before far, and doubtful ones last. Among equals it counts up from first.
func (n *Node) order(seats []sign.PublicKey, first int) []int {
	rank, order := make([]time.Duration, len(seats)), make([]int, len(seats))
	for i, peer := range seats {
		order[i] = (first + i) % len(seats)
		switch h := n.peers.of(peer); {
		case peer == n.self:
			rank[i] = -1
		case h.doubtful() || time.Since(h.liedAt) < liarPenalty:
			rank[i] = wake.Forever
		default:
			rank[i] = h.roundTrip / distanceStep
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(rank[a], rank[b]) })
	return order
}

// probe pings a peer, unless that was done less than gap ago or is under way.
func (n *Node) probe(ctx context.Context, peer sign.PublicKey, gap time.Duration) {
	start, due := time.Now(), false
	n.peers.update(peer, func(h *health) {
		if due = !h.probing && start.Sub(h.probedAt) >= gap; due {
			h.probing, h.probedAt = true, start
		}
	})
	if !due {
		return
	}
	_, err := ask(ctx, n, statusMethod, peer, wire.Status{})
	n.peers.update(peer, func(h *health) {
		if took := time.Since(start); err == nil && (h.roundTrip == 0 || took < h.roundTrip) {
			h.roundTrip = took
		}
		h.probing = false
	})
}

// probeQuiet pings, in the background, those of the seats that have been quiet, to
// tell one that is busy with a long transfer from one that is gone.
func (n *Node) probeQuiet(seats []sign.PublicKey, among avid.Seats) {
	for i := range among.Each() {
		if h := n.peers.of(seats[i]); !h.probing && quietFor(stallTime)(h) && time.Since(h.probedAt) >= stallTime {
			n.spawn(func() { n.probe(n.ctx, seats[i], stallTime) })
		}
	}
}

// probeLoop pings doubtful peers until they answer, and forgets former members.
func (n *Node) probeLoop() {
	for wait := wake.Forever; n.peers.doubt.Wait(n.ctx, wait); {
		wait = wake.Forever
		v := n.view.Load()
		n.peers.mu.Lock()
		for peer, h := range n.peers.known {
			if _, member := v.Member(peer); !member {
				delete(n.peers.known, peer)
			} else if h.doubtful() {
				wait = minPenalty
				gap := min(time.Since(h.heard)/8, maxPoll)
				n.spawn(func() { n.probe(n.ctx, peer, gap) })
			}
		}
		n.peers.mu.Unlock()
	}
}
