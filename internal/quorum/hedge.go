package quorum

import (
	"cmp"
	"context"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
)

// shouldHedge reports whether to ask others in place of the seats that are awaited. That
// helps if those seats are slow. If the node's own line is, it only adds to the bytes.
func (f *Fetch) shouldHedge(ctx context.Context, waited time.Duration) bool {
	c, fresh := f.Client, f.waitingFor(false)
	grace := f.Grace
	if fresh.Without(c.Peers.Where(f.Seats, Peer.Doubtful)).Len() == 0 {
		grace = min(grace, max(MinGrace, f.Grace/BusyFactor))
	}
	quiet := fresh.Without(fresh.Without(c.Peers.Where(f.Seats, quietFor(grace))))
	if f.trial == nil && (fresh.Len() == 0 || waited < BusyFactor*grace && (waited < grace || quiet.Len() == 0)) {
		return false
	}
	if f.bytes <= cheapHedgeBytes {
		return true
	}
	// On a full line, a seat's bytes may have to wait for those of others.
	patience := grace
	if _, lately := c.line.recent(time.Second / 2); lately.both() >= stepBytes {
		patience = max(grace, min(time.Duration(gapBytes*int64(time.Second/2)/lately.both()), CallTimeout))
		f.lineBusyAt = time.Now()
	}
	labored := c.line.laboredWithin(trialGap)
	if labored { // a needless hedge would cost more than the wait
		patience = max(patience, Patience-StallTime)
		// A hedge gains nothing while the line is full, and a connection that others have
		// crowded out needs a moment after that.
		if time.Since(f.lineBusyAt) < resumeTime {
			patience = max(patience, crowdedTime)
		}
	}
	moving := c.movingAmong(f.Seats, fresh, patience)
	switch {
	case moving.Len() == 0:
		return waited >= patience
	case f.trial != nil:
		return f.judgeTrial()
	case labored && waited < Patience-StallTime: // the last seat needs a while to take up the whole line
	case f.bytes >= trialBytes || waited >= BusyFactor*grace:
		f.startTrial(ctx, moving)
	}
	return false
}

// recallHedge takes a hedge back, once, if the line is the limit and the first asks still fill it.
// Nothing tells a late start from a stop in time, and a needless hedge would move a whole row
// more. If a seat has really stopped, the hedge is made again when the line has room.
func (f *Fetch) recallHedge() {
	c := f.Client
	if f.hedgeStands || f.bytes <= cheapHedgeBytes || len(f.overtaken) == 0 || !c.Congested() {
		return
	}
	// Those that are sending must also be ahead, or more would be thrown away than is saved.
	var lead int64
	for a := range f.inFlight {
		if !slices.Contains(f.overtaken, a) {
			lead -= f.headway.bySeat[a.Seat]
		} else if c.moving(f.Seats[a.Seat], congestedTime) {
			lead += f.headway.bySeat[a.Seat]
		}
	}
	if lead <= 0 {
		return
	}
	f.hedgeStands = true
	for a := range f.inFlight {
		if f.inFlight[a] = false; !slices.Contains(f.overtaken, a) {
			f.cancels[a]()
			f.recalled = append(f.recalled, a)
			delete(f.inFlight, a)
		}
	}
}

// A trial tells a slow seat from a slow line. For a moment, a seat that has nothing to
// send is asked for the like of what the slow ones are sending. The line has room if
// that seat is much faster, and the line as a whole carries much more than before.
type trial struct {
	spare, slow int
	started     time.Time
	// The totals at the start, and what had arrived in the half second before.
	spareFrom, slowFrom, lineFrom, before int64

	done   chan struct{}
	cancel context.CancelFunc
}

// trials spaces them out, since each wastes up to trialTime of the line.
type trials struct {
	mu        sync.Mutex
	startedAt time.Time
	// fullRate is the bytes a second at which the last one found the line full, or 0.
	fullRate int64
}

func (t *trials) begin(rate int64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if age := time.Since(t.startedAt); age < trialTime || age < trialGap && t.fullRate > 0 && 3*rate > t.fullRate {
		return false
	}
	t.startedAt = time.Now()
	return true
}

func (t *trials) end(full bool, rate int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.fullRate = rate; !full {
		t.startedAt, t.fullRate = time.Time{}, 0
	}
}

func (f *Fetch) startTrial(ctx context.Context, moving avid.Seats) {
	c := f.Client
	busy := f.Silent().With(c.Peers.Where(f.Seats, Peer.Doubtful))
	var spares []int
	for seat, peer := range f.Seats {
		if !busy.Has(seat) && peer != c.Self() {
			spares = append(spares, seat)
		}
	}
	if _, lastSecond := c.line.recent(time.Second); len(spares) == 0 || !c.trials.begin(lastSecond[Down]) {
		return
	}
	ask := slices.MinFunc(slices.Collect(maps.Keys(f.inFlight)), func(a, b avid.Ask) int {
		return cmp.Compare(f.rank(a, moving), f.rank(b, moving))
	})
	t := &trial{spare: spares[rand.IntN(len(spares))], slow: ask.Seat, started: time.Now(), done: make(chan struct{})}
	total, lately := c.line.recent(time.Second / 2)
	t.spareFrom, t.slowFrom, t.lineFrom, t.before = f.received(t.spare), f.received(t.slow), total[Down], lately[Down]
	ctx, t.cancel = context.WithCancel(ctx)
	ask.Seat, f.trial = t.spare, t
	go func() {
		defer close(t.done)
		f.One(ctx, ask).Data.Release()
	}()
}

// rank is least for the largest ask of a seat that is moving.
func (f *Fetch) rank(a avid.Ask, moving avid.Seats) int {
	if !moving.Has(a.Seat) {
		return 0
	}
	return -f.size(a)
}

func (f *Fetch) received(seat int) int64 { return f.Client.line.of(f.Seats[seat]).total[Down] }

// judgeTrial reports whether the line has turned out to have room, and ends a trial that is over.
func (f *Fetch) judgeTrial() (room bool) {
	t := f.trial
	elapsed := max(time.Since(t.started), readGap)
	total, _ := f.Client.line.recent(0)
	carried, usual := total[Down]-t.lineFrom, 2*t.before*int64(elapsed)/int64(time.Second)
	// A connection that is just mending a lost packet looks stopped, so its average counts too.
	average := float64(f.headway.bySeat[t.slow]) * float64(elapsed) / float64(time.Since(f.headway.started))
	slow := max(f.received(t.slow)-t.slowFrom, int64(average))
	room = f.received(t.spare)-t.spareFrom > 4*slow+burstBytes && carried > usual*3/2+burstBytes
	if room || elapsed >= trialTime || isClosed(t.done) && elapsed > TickTime {
		t.cancel()
		f.trial, f.outrun, f.hedgeStands = nil, room, f.hedgeStands || room
		f.Client.trials.end(!room, carried*int64(time.Second)/int64(elapsed))
	}
	return room
}
