package quorum

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	"github.com/avidp2p/avidp2p/p2p"
)

// Peer is what the node has seen of a peer that it calls. It only ever decides
// whom to ask first and whom to wait for.
type Peer struct {
	// Lagging is set by a call that took too long. Such a peer is not waited for.
	Lagging bool
	// Probing is set while a ping is under way.
	Probing bool
	// Refusing is set if it has turned this node away as no member.
	Refusing bool
	// Lies counts its replies that failed verification.
	Lies int64

	heard time.Time
	// down is set by a call that failed at once, which costs little to try again.
	down      bool
	laggedAt  time.Time
	penalty   time.Duration
	liedAt    time.Time
	stalledAt time.Time
	roundTrip time.Duration // of the fastest ping
	probedAt  time.Time
	slices    bool // it answered the last window with a slice
}

// Doubtful reports whether its last call failed or took too long.
func (p Peer) Doubtful() bool { return p.down || p.Lagging }

// Quiet reports whether it has answered nothing for so long.
func (p Peer) Quiet(d time.Duration) bool { return time.Since(p.heard) >= d }

// Frozen reports whether it has stopped answering, so that a call would only wait for its time limit.
func (p Peer) Frozen() bool { return p.Lagging && p.Quiet(CallTimeout) }

// LiedWithin reports whether its last lie is less than d ago.
func (p Peer) LiedWithin(d time.Duration) bool { return p.Lies > 0 && time.Since(p.liedAt) < d }

// Stalls reports whether it has lately kept a dispersal waiting that had no share to send.
func (p Peer) Stalls() bool { return time.Since(p.stalledAt) < stallPenalty }

func quietFor(d time.Duration) func(Peer) bool { return func(p Peer) bool { return p.Quiet(d) } }

// Peers holds a Peer for each member that has been called.
type Peers struct {
	doubt wake.Signal // a peer has become doubtful

	mu    sync.Mutex
	known map[sign.PublicKey]Peer
	// pace is a moving average of how long a fetch takes, for small and large ones.
	pace [2]time.Duration
}

func newPeers() *Peers { return &Peers{known: map[sign.PublicKey]Peer{}, doubt: wake.New()} }

// Of returns what is known of a node.
func (ps *Peers) Of(node sign.PublicKey) Peer {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return ps.known[node]
}

// Where returns the seats whose holders meet a condition.
func (ps *Peers) Where(seats []sign.PublicKey, condition func(Peer) bool) (found avid.Seats) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for i, node := range seats {
		if condition(ps.known[node]) {
			found.Add(i)
		}
	}
	return found
}

func (ps *Peers) update(node sign.PublicKey, change func(*Peer)) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.known[node]
	was := p.Doubtful()
	change(&p)
	if ps.known[node] = p; p.Doubtful() && !was {
		ps.doubt.Send()
	}
}

func (ps *Peers) heard(node sign.PublicKey) {
	ps.update(node, func(p *Peer) {
		p.heard, p.down, p.Refusing = time.Now(), false, false
		p.Lagging = p.Lagging && time.Since(p.laggedAt) < p.penalty
	})
}

func (ps *Peers) failed(node sign.PublicKey) { ps.update(node, func(p *Peer) { p.down = true }) }

func (ps *Peers) noteRefusal(node sign.PublicKey, err error) {
	if refusing := errors.Is(err, p2p.ErrRefused); refusing || ps.Of(node).Refusing {
		ps.update(node, func(p *Peer) { p.Refusing = refusing })
	}
}

// Lagged notes that a node let its time pass.
func (ps *Peers) Lagged(node sign.PublicKey) {
	ps.update(node, func(p *Peer) {
		if p.Lagging {
			return
		}
		if time.Since(p.laggedAt) > 2*maxPenalty {
			p.penalty = 0
		}
		p.Lagging, p.laggedAt, p.penalty = true, time.Now(), wake.Doubled(p.penalty, minPenalty, maxPenalty)
	})
}

// Stalled notes what Stalls reports.
func (ps *Peers) Stalled(node sign.PublicKey) {
	ps.update(node, func(p *Peer) { p.stalledAt = time.Now() })
}

func (ps *Peers) reconnected(node sign.PublicKey) {
	ps.update(node, func(p *Peer) { p.down, p.Lagging, p.probedAt = false, false, time.Time{} })
}

// lied reports whether this is news worth logging.
func (ps *Peers) lied(node sign.PublicKey) (news bool) {
	ps.update(node, func(p *Peer) {
		news = time.Since(p.liedAt) > liarPenalty
		p.Lies, p.liedAt = p.Lies+1, time.Now()
	})
	return news
}

func paceClass(bytes int) int { return min(bytes/(64<<10), 1) }

func (ps *Peers) fetched(bytes int, took time.Duration) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	pace := &ps.pace[paceClass(bytes)]
	*pace += (took - *pace) / 8
}

// FetchGrace returns how long to wait for a fetch of this size before hedging.
func (ps *Peers) FetchGrace(bytes int) time.Duration {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	return min(max(3*ps.pace[paceClass(bytes)], MinGrace), MaxGrace)
}

// Order returns a group's seats in the order to ask them: this node's own, then
// near before far, and doubtful ones last. Among equals it counts up from first.
func (c *Client) Order(seats []sign.PublicKey, first int) []int {
	rank, order := make([]time.Duration, len(seats)), make([]int, len(seats))
	for i, node := range seats {
		order[i] = (first + i) % len(seats)
		switch p := c.Peers.Of(node); {
		case node == c.Self():
			rank[i] = -1
		case p.Doubtful() || time.Since(p.liedAt) < liarPenalty:
			rank[i] = wake.Forever
		default:
			rank[i] = p.roundTrip / distanceStep
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(rank[a], rank[b]) })
	return order
}

// Probe pings a node in the background, unless that was done less than gap ago or is
// under way.
func (c *Client) Probe(node sign.PublicKey, gap time.Duration) {
	start, due := time.Now(), false
	c.Peers.update(node, func(p *Peer) {
		if due = !p.Probing && start.Sub(p.probedAt) >= gap; due {
			p.Probing, p.probedAt = true, start
		}
	})
	if !due {
		return
	}
	c.Go(func(ctx context.Context) {
		_, err := Ask(ctx, c, method.Status, node, wire.Status{})
		c.Peers.update(node, func(p *Peer) {
			if took := time.Since(start); err == nil && (p.roundTrip == 0 || took < p.roundTrip) {
				p.roundTrip = took
			}
			p.Probing = false
		})
	})
}

// probeQuiet pings those of the seats that have been quiet, to tell one that is busy
// with a long transfer from one that is gone.
func (c *Client) probeQuiet(seats []sign.PublicKey, among avid.Seats) {
	for i := range among.Each() {
		gap := StallTime
		if c.moving(seats[i], CallTimeout) {
			gap = muteTime / 3
		}
		if c.Peers.Of(seats[i]).Quiet(gap) {
			c.Probe(seats[i], gap)
		}
	}
}

// probeLoop pings doubtful peers until they answer.
func (c *Client) probeLoop(ctx context.Context) {
	for wait := wake.Forever; c.Peers.doubt.Wait(ctx, wait); {
		wait = wake.Forever
		seats, learning := c.Members.Current().Load()
		for node, p := range c.doubtfulMembers() {
			gap := min(time.Since(p.heard)/8, maxProbeGap)
			if seats[node]+learning[node] == 0 {
				gap = min(time.Since(p.heard)/8, maxSeatlessProbeGap)
			}
			wait = min(wait, max(gap-time.Since(p.probedAt), minPenalty))
			c.Probe(node, gap)
		}
	}
}

// doubtfulMembers also forgets the nodes that are no longer members.
func (c *Client) doubtfulMembers() map[sign.PublicKey]Peer {
	d, ps, doubtful := c.Members.Current(), c.Peers, map[sign.PublicKey]Peer{}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	for node, p := range ps.known {
		if _, member := d.Member(node); !member {
			delete(ps.known, node)
		} else if p.Doubtful() {
			doubtful[node] = p
		}
	}
	return doubtful
}
