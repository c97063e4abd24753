package quorum

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Turn asks for a share of the line. Transfers that shared a slow line evenly would all
// end late, and be wasted together if their clients gave up. So they take turns: the
// next one starts when the line has only a moment's work left.
type Turn struct {
	Direction Direction
	// Bytes is what the transfer will move, with some of Peers.
	Bytes int
	Peers []sign.PublicKey
	// Since orders those who wait, oldest first.
	Since time.Time
	// Background marks work for which no user waits.
	Background bool
}

// Queues reports whether the transfer is large enough to need a turn.
func (t Turn) Queues() bool { return t.Bytes > freeTurnBytes }

// A lane may always have one transfer under way, so that no kind of work starves another.
type lane int

const (
	bulkLane lane = iota
	shortLane
	backgroundLane
	lanes
)

func (t Turn) lane() lane {
	switch {
	case t.Background:
		return backgroundLane
	case t.Bytes > 0 && t.Bytes <= shortTurnBytes:
		return shortLane
	}
	return bulkLane
}

// window keeps what is in flight in one direction to what the line can carry.
type window struct {
	line *line
	way  Direction

	mu      sync.Mutex
	waiting []*waiter // by Since
	active  [lanes]int
	bytes   int64 // of the active turns
	// drained is what the line's total will be when it has carried them all.
	drained    int64
	admittedAt time.Time
	// peak is the most that the line has lately carried in a second.
	peak   int64
	peakAt time.Time
	// The line is kept, for a moment, for an upload that was told to read its next stripe.
	keptFor, keptUntil time.Time
}

type waiter struct {
	Turn
	arrived  time.Time
	admitted chan struct{}
}

// Take waits for a turn. Call release once its bytes have moved, or no longer hold up the line.
func (c *Client) Take(ctx context.Context, t Turn) (release func(), err error) {
	if !t.Queues() {
		return func() {}, nil
	}
	for _, peer := range t.Peers {
		c.line.of(peer) // from now on its bytes are counted
	}
	return c.windows[t.Direction].take(ctx, t)
}

// AwaitRoom returns when an upload that began at since could take a turn.
func (c *Client) AwaitRoom(ctx context.Context, since time.Time) error {
	_, err := c.windows[Up].take(ctx, Turn{Since: since})
	return err
}

func (w *window) take(ctx context.Context, t Turn) (release func(), err error) {
	me := &waiter{t, time.Now(), make(chan struct{})}
	w.mu.Lock()
	at := len(w.waiting)
	for at > 0 && w.waiting[at-1].Since.After(t.Since) {
		at--
	}
	w.waiting = slices.Insert(w.waiting, at, me)
	w.mu.Unlock()
	release = sync.OnceFunc(func() { w.leave(me) })
	for wait := readGap; ; wait = min(2*wait, TickTime) {
		w.admit()
		if isClosed(me.admitted) {
			return release, nil
		}
		if !wake.Signal(me.admitted).Wait(ctx, wait) {
			release()
			return nil, ctx.Err()
		}
	}
}

func (w *window) leave(me *waiter) {
	w.mu.Lock()
	if at := slices.Index(w.waiting, me); at >= 0 {
		w.waiting = slices.Delete(w.waiting, at, at+1)
	} else if me.Bytes > 0 {
		w.active[me.lane()]--
		w.bytes -= int64(me.Bytes)
	}
	w.mu.Unlock()
	w.admit()
}

func (w *window) admit() {
	total, lastSecond := w.line.recent(time.Second)
	// The shorter measure shows at once that a line is fast.
	_, lastTick := w.line.recent(TickTime)
	w.mu.Lock()
	defer w.mu.Unlock()
	now := time.Now()
	// The last connections of a transfer cannot fill a long line by themselves. To go by their
	// rate would hold the next transfer back just when it is needed.
	if lastSecond[w.way] >= w.peak || now.Sub(w.peakAt) > peakTime {
		w.peak, w.peakAt = lastSecond[w.way], now
	}
	overlap := burstBytes + max(w.peak, lastTick[w.way]*int64(time.Second/TickTime))*int64(overlapTime)/int64(time.Second)
	backlog := min(max(w.drained-total[w.way], 0), w.bytes)
	w.waiting = slices.DeleteFunc(w.waiting, func(next *waiter) bool {
		room := backlog <= overlap
		// What is in flight is stuck at its peers, and must not hold up the rest.
		stuck := lastSecond[w.way] < stuckBytes && now.Sub(w.admittedAt) > time.Second
		kept := now.Before(w.keptUntil) && (next.Bytes == 0 || next.Since.After(w.keptFor))
		if w.active[next.lane()] > 0 && (kept || !room && !stuck) {
			return false
		}
		switch {
		case next.Bytes > 0:
			w.active[next.lane()]++
			w.bytes, backlog, w.admittedAt = w.bytes+int64(next.Bytes), backlog+int64(next.Bytes), now
			if next.Since.Equal(w.keptFor) {
				w.keptUntil = time.Time{}
			}
		case now.Sub(next.arrived) > time.Second:
			w.keptFor, w.keptUntil = next.Since, now.Add(keepTime)
		}
		close(next.admitted)
		return true
	})
	w.drained = total[w.way] + backlog
}

func isClosed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
