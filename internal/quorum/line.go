package quorum

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/p2p"
)

// Direction is one way along the node's line.
type Direction int

// The directions.
const (
	Up Direction = iota
	Down
)

// volume is a number of bytes in each Direction.
type volume [2]int64

func (v volume) both() int64 { return v[Up] + v[Down] }

// line watches the bytes that really move between the node and the peers that it waits
// for. It has no loop: those who wait keep it up to date by asking.
type line struct {
	moved func(sign.PublicKey) p2p.Traffic

	mu      sync.Mutex
	flows   map[sign.PublicKey]*flow
	total   volume
	readAt  time.Time
	history []reading // of the last second, oldest first
	// laboredAt is when a transfer was last seen to take long although it moves.
	laboredAt time.Time
}

type reading struct {
	at    time.Time
	total volume
}

// flow is one peer's part of the line.
type flow struct {
	counter   volume // the network's, which starts again with each connection
	total     volume
	stepped   volume       // the total at the last step
	steppedAt [2]time.Time // when another stepBytes had moved
	wantedAt  time.Time
}

func (l *line) counterOf(peer sign.PublicKey) volume {
	t := l.moved(peer)
	return volume{Up: t.Sent, Down: t.Received}
}

// refresh reads the network's counters, unless that was just done. l.mu is held.
func (l *line) refresh() {
	now := time.Now()
	if now.Sub(l.readAt) < readGap {
		return
	}
	for peer, f := range l.flows {
		if now.Sub(f.wantedAt) > LongPatience {
			delete(l.flows, peer)
			continue
		}
		counter := l.counterOf(peer)
		for way := range counter {
			more := max(counter[way]-f.counter[way], 0)
			l.total[way] += more
			if f.total[way] += more; f.total[way]-f.stepped[way] >= stepBytes {
				// The earliest that it can have been, so that old bytes never pass for new.
				f.stepped[way], f.steppedAt[way] = f.total[way], l.readAt
			}
		}
		f.counter = counter
	}
	for len(l.history) > 0 && now.Sub(l.history[0].at) > time.Second {
		l.history = l.history[1:]
	}
	l.readAt, l.history = now, append(l.history, reading{now, l.total})
}

// of returns a peer's flow, and watches it from now on.
func (l *line) of(peer sign.PublicKey) flow {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refresh()
	f := l.flows[peer]
	if f == nil {
		f = &flow{counter: l.counterOf(peer)}
		l.flows[peer] = f
	}
	f.wantedAt = l.readAt
	return *f
}

// recent returns what has moved in all, and how much of that within a span of up to a second.
func (l *line) recent(span time.Duration) (total, within volume) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refresh()
	for _, r := range l.history {
		if l.readAt.Sub(r.at) <= span {
			return l.total, volume{l.total[Up] - r.total[Up], l.total[Down] - r.total[Down]}
		}
	}
	return l.total, volume{}
}

// Congested reports whether transfers take long because of the line, and still advance.
func (c *Client) Congested() bool { return c.line.laboredWithin(CallTimeout) }

func (l *line) laboredWithin(d time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return time.Since(l.laboredAt) < d
}

// SentTo returns a running total of the bytes that a peer has got from this node.
func (c *Client) SentTo(peer sign.PublicKey) int64 { return c.line.of(peer).total[Up] }

// moving reports whether more than pings have passed between the node and a peer within
// so long. The kernel of a frozen peer takes megabytes, so bytes that are only sent
// count for no more than a while after its last answer.
func (c *Client) moving(peer sign.PublicKey, within time.Duration) bool {
	f := c.line.of(peer)
	return time.Since(f.steppedAt[Down]) < within || time.Since(f.steppedAt[Up]) < within && !c.Peers.Of(peer).Quiet(muteTime)
}

func (c *Client) movingAmong(seats []sign.PublicKey, among avid.Seats, within time.Duration) (found avid.Seats) {
	for seat := range among.Each() {
		if c.moving(seats[seat], within) {
			found.Add(seat)
		}
	}
	return found
}

// Silent reports whether a peer has neither answered nor moved bytes for so long.
func (c *Client) Silent(peer sign.PublicKey, d time.Duration) bool {
	return c.Peers.Of(peer).Quiet(d) && !c.moving(peer, d)
}

// headway tells from moving bytes that a transfer advances although no call has ended.
//
// Bytes are counted by peer, since one call may rightly wait behind others. A faulty peer
// could thus hold a transfer by trickling, or by serving every call but this one. So it
// takes headwayBytes to count at all, and maxHeadwayBytes is all that ever counts.
type headway struct {
	started, at time.Time
	seen        map[int]int64 // each awaited seat's total
	bySeat      map[int]int64 // its part of bytes
	bytes       int64
}

func newHeadway() headway {
	return headway{started: time.Now(), seen: map[int]int64{}, bySeat: map[int]int64{}}
}

func (h *headway) update(l *line, seats []sign.PublicKey, awaited avid.Seats) {
	before := h.bytes
	for seat := range h.seen {
		if !awaited.Has(seat) {
			delete(h.seen, seat)
		}
	}
	for seat := range awaited.Each() {
		total := l.of(seats[seat]).total.both()
		if seen, ok := h.seen[seat]; ok {
			h.bytes += max(total-seen, 0)
			h.bySeat[seat] += max(total-seen, 0)
		}
		h.seen[seat] = total
	}
	if h.bytes/headwayBytes > before/headwayBytes && before < maxHeadwayBytes {
		h.at = time.Now()
	}
	if h.bytes/stepBytes > before/stepBytes && time.Since(h.started) > congestedTime {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.laboredAt = time.Now()
	}
}

// Within gives a call to a peer, which carries so many bytes, a time limit with the cause
// ErrTimeout. The limit is put off while bytes move, since the call may be among them or
// behind them, but not beyond the time and the bytes that could explain.
func (c *Client) Within(ctx context.Context, peer sign.PublicKey, limit time.Duration, bytes int) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	start := time.Now()
	// Most calls end sooner, and then cost no more than this timer.
	timer := time.AfterFunc(limit/2, func() {
		longest := maxQueueTime + time.Duration(bytes/headwayBytes)*LongPatience
		most := c.line.of(peer).total.both() + maxQueueBytes + BusyFactor*int64(bytes)
		for wake.Sleep(ctx, limit/2) {
			if !c.moving(peer, limit) || time.Since(start) > longest || c.line.of(peer).total.both() > most {
				cancel(ErrTimeout)
			} else {
				c.Probe(peer, limit/2)
			}
		}
	})
	return ctx, func() {
		timer.Stop()
		cancel(nil)
	}
}
