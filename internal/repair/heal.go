package repair

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Healer recovers the shares that the store lists as missing. That list is on
// disk, so a rebuild goes on where a crash stopped it.
type Healer struct {
	*shared
	progress  *Progress
	recoverer *recoverer
	setbacks  setbacks
	passing   task.Lock   // held for a pass
	passed    wake.Signal // sent after one
	rebuilt   atomic.Int64
}

func newHealer(s *shared, progress *Progress, passed wake.Signal) *Healer {
	return &Healer{
		shared: s, progress: progress, recoverer: newRecoverer(s), passing: task.NewLock(), passed: passed,
		setbacks: setbacks{limits: s.Limits, byCID: map[kzgfree.CID]setback{}},
	}
}

// Rebuilt counts the shares that the node has fetched since it started.
func (h *Healer) Rebuilt() int64 { return h.rebuilt.Load() }

// Unrecoverable names some of the stripes that it has tried for and cannot get.
func (h *Healer) Unrecoverable() []string { return h.setbacks.lasting() }

// retryAll ends every backoff, since a peer has come back or seats have moved.
func (h *Healer) retryAll() {
	h.setbacks.expire()
	h.Seat.Needs.Share.Send()
	h.Seat.Needs.Release.Send()
}

func (h *Healer) loop(ctx context.Context) {
	var wait time.Duration
	var reported time.Time
	for h.Seat.Needs.Share.Wait(ctx, wait) && wake.Sleep(ctx, healDelay) {
		before := h.Store.Totals()
		if before.Missing > 0 && time.Since(reported) > rebuildReportGap {
			reported = time.Now()
			h.Log.Info("rebuilding: fetching shares that this node lacks (see avidp2p status)", "missing", before.Missing, "held", before.Stripes)
		}
		wanted := h.pass(ctx)
		switch after := h.Store.Totals(); {
		case after.Missing == 0 && !wanted:
			wait = wake.Forever
		case after.Stripes > before.Stripes || wait == wake.Forever:
			wait = 0
		case h.Store.Room() == 0 || after.Missing <= int64(h.Limits.Setbacks): // a pass costs little
			wait = wake.Doubled(wait, healDelay, h.Limits.briskBackoff())
		default:
			wait = wake.Doubled(wait, h.Limits.MinBackoff, h.Limits.MaxBackoff)
		}
	}
}

// tally is what one pass has left undone.
type tally struct {
	mu sync.Mutex
	// met holds the stripes that have a setback and are still missing.
	met map[kzgfree.CID]bool
	// lacking holds the seats that lack a share: true if none of those can be had.
	lacking map[*seat.Assignment]bool
	full    bool
}

func (t *tally) fail(a *seat.Assignment, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	hopeless, failedBefore := t.lacking[a]
	t.lacking[a] = errors.Is(err, errCannotBeHad) && (hopeless || !failedBefore)
	t.full = t.full || fault.NoSpace.Is(err)
}

func (t *tally) meet(cid kzgfree.CID) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.met[cid] = true
}

func (t *tally) isFull() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.full
}

// pass makes one attempt at each missing share that is due, and then at those that are only
// wanted. It reports whether there were any of those.
func (h *Healer) pass(ctx context.Context) (wanted bool) {
	if h.passing.LockWithin(ctx) != nil {
		return false
	}
	defer h.passing.Unlock()
	defer h.passed.Send()
	v, start := h.views.Current(), time.Now()
	t := &tally{met: map[kzgfree.CID]bool{}, lacking: map[*seat.Assignment]bool{}}
	var workers errgroup.Group
	workers.SetLimit(h.Limits.Recoveries)
	var caughtUp []*seat.Assignment
	for _, a := range v.Assigned {
		if h.progress.of(a).caught {
			caughtUp = append(caughtUp, a)
		}
		if !h.progress.lacksNothing() {
			h.healSeat(ctx, a, t, &workers)
		}
	}
	_ = workers.Wait() // failures are in the tally
	h.setbacks.keep(t.met)
	for _, a := range caughtUp {
		h.progress.update(a, func(c *catchUp) {
			hopeless, lacking := t.lacking[a]
			if c.stuck = hopeless; !lacking && start.After(c.wholeAt) {
				c.wholeAt = start
			}
		})
	}
	return h.tryWanted(ctx, v)
}

func (h *Healer) healSeat(ctx context.Context, a *seat.Assignment, t *tally, workers *errgroup.Group) {
	for page, err := range pages(inGroup(h.Store.Missing, a.Group)) {
		if h.warn("could not read the database", err); err != nil {
			t.fail(a, err)
		}
		for _, cid := range page {
			if t.isFull() || ctx.Err() != nil {
				t.fail(a, errNotRecovered)
				return
			}
			workers.Go(func() error {
				if err := h.recoverIfDue(ctx, a, cid); err != nil {
					if t.fail(a, err); h.setbacks.has(cid) {
						t.meet(cid)
					}
				}
				return nil
			})
		}
	}
}

// tryWanted gives the stripes that are not voted ready one attempt each, and little time all
// together, since a writer can make any number of them.
func (h *Healer) tryWanted(ctx context.Context, v *seat.View) (found bool) {
	var workers errgroup.Group
	workers.SetLimit(h.Limits.Recoveries)
	ctx, cancel := context.WithTimeout(ctx, quorum.CallTimeout)
	defer cancel()
	for cid, g := range h.Seat.Instances.TakeWanted() {
		a := v.Assigned[g]
		if found = true; a != nil && ctx.Err() == nil && !h.Seat.Instances.Receiving(cid) && h.reachable(a) {
			workers.Go(func() error { return h.recover(ctx, a, cid) })
		}
	}
	_ = workers.Wait() // they are wanted again for as long as that makes sense
	return found
}

func (h *Healer) reachable(a *seat.Assignment) bool {
	return len(a.Seats)-h.Client.Peers.Where(a.Seats, quorum.Peer.Doubtful).Len() >= a.Thresholds().OneHonest
}

// recoverIfDue returns errCannotBeHad only once that has lasted.
func (h *Healer) recoverIfDue(ctx context.Context, a *seat.Assignment, cid kzgfree.CID) error {
	if h.Seat.Instances.Receiving(cid) && h.setbacks.awaitWriter(cid) || !h.reachable(a) {
		return errNotRecovered
	}
	last := h.setbacks.of(cid)
	if time.Now().After(last.retryAt) {
		last.err = h.recover(ctx, a, cid)
		if ctx.Err() != nil || fault.NoSpace.Is(last.err) {
			return last.err
		}
		if last.attempts = h.setbacks.note(cid, last.err); last.attempts == attemptsBeforeReport {
			h.Log.Warn("a share cannot be recovered yet; the node keeps trying", "cid", cid, "error", last.err)
		}
	}
	if last.attempts > 0 && last.attempts < attemptsBeforeReport {
		return errNotRecovered
	}
	return last.err
}

func (h *Healer) recover(ctx context.Context, a *seat.Assignment, cid kzgfree.CID) error {
	rebuilt, err := h.recoverer.recover(ctx, a, cid)
	if rebuilt {
		h.rebuilt.Add(1)
	}
	return err
}
