package repair

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Scrubber checks the database, and every share against its header.
type Scrubber struct {
	*shared
	progress *Progress
	healer   *Healer
	last     atomic.Int64
	// auditing keeps two reports of the same damage from setting two databases aside.
	auditing task.Lock
}

func newScrubber(s *shared, progress *Progress, healer *Healer) *Scrubber {
	return &Scrubber{shared: s, progress: progress, healer: healer, auditing: task.NewLock()}
}

// Last returns when the last whole scrub ended, in Unix seconds, or 0.
func (s *Scrubber) Last() int64 { return s.last.Load() }

// Scrub checks every share now, and waits for the repairs that can be made.
func (s *Scrubber) Scrub(ctx context.Context) (api.Scrub, error) {
	result, damaged, err := s.scrub(ctx, newThrottle(0), nil)
	if err != nil {
		return result, err
	}
	if !s.progress.CaughtUp(s.views.Current()) { // the database is new, or has lost records
		if err := s.awaitReady(ctx); err != nil {
			return result, err
		}
	}
	s.healer.retryAll()
	s.healer.pass(ctx)
	for cid, g := range damaged {
		if holding, err := s.Store.Holding(g, cid); err == nil && (holding.Whole() || holding.Invalid) {
			result.Repaired++
		}
	}
	return result, ctx.Err()
}

// awaitReady waits for as long as the node is getting there.
func (s *Scrubber) awaitReady(ctx context.Context) error {
	totals, moved := s.Store.Totals(), time.Now()
	for s.progress.State(s.views.Current()) != api.Ready && time.Since(moved) < s.Limits.MaxBackoff && wake.Sleep(ctx, quorum.TickTime) {
		if now := s.Store.Totals(); now != totals {
			totals, moved = now, time.Now()
		}
	}
	return ctx.Err()
}

// scrub checks the database and then each share. With resume it starts there, and
// records how far it gets.
func (s *Scrubber) scrub(ctx context.Context, throttle *rate.Limiter, resume *datastore.ScrubState) (result api.Scrub, damaged map[kzgfree.CID]swarm.GroupID, err error) {
	damaged = map[kzgfree.CID]swarm.GroupID{}
	if result.SetAside, err = s.audit(); err != nil || result.SetAside != "" {
		return result, nil, err
	}
	var at datastore.ScrubState
	if resume != nil {
		at = *resume
	}
	for g := range s.views.Current().GroupIDs() {
		if g < at.Group {
			continue
		} else if g > at.Group {
			at.Group, at.After = g, nil
		}
		for more := true; more; {
			seating := s.Store.Seatings()[at.Group]
			page, err := s.Store.Stripes(at.Group, at.After, wire.MaxBatch)
			if err != nil {
				return result, nil, err
			}
			for _, cid := range page {
				verdict, err := s.Seat.Shares.Verify(seating.Place, cid)
				if err != nil && !fault.Stale.Is(err) { // the seat has just moved away
					return result, nil, err
				}
				if result.Checked, result.Bytes, at.After = result.Checked+1, result.Bytes+verdict.Bytes, &cid; verdict.Damaged {
					result.Damaged, damaged[cid] = result.Damaged+1, at.Group
				}
				if err := spend(ctx, throttle, int(verdict.Bytes)); err != nil {
					return result, nil, err
				}
			}
			if more = len(page) == wire.MaxBatch; resume != nil && len(page) > 0 {
				s.Store.SetScrubState(at)
			}
		}
	}
	now := s.Now().Unix()
	s.last.Store(now)
	// Records can vanish from a damaged database without a trace. The peers remember.
	return result, damaged, errors.Join(s.Store.SetScrubState(datastore.ScrubState{Last: now, Since: now}).Wait(), s.Store.Rewind())
}

// audit checks the database's own structure, and starts a new one if it is broken.
func (s *Scrubber) audit() (setAside string, err error) {
	s.auditing.Lock()
	defer s.auditing.Unlock()
	vanished, err := s.Store.Audit()
	if vanished && err == nil {
		s.Log.Warn("records have vanished from the database; learning them again from the other seats")
		err = s.Store.Rewind()
	} else if errors.Is(err, datastore.ErrDamaged) {
		setAside, err = s.Store.SetAside(err)
		vanished = true
	}
	if vanished {
		s.views.Reset()
	}
	return setAside, err
}

func (s *Scrubber) damageLoop(ctx context.Context) {
	// An error that no audit explains must not keep the node auditing.
	for rest := time.Duration(0); wake.Sleep(ctx, rest); {
		select {
		case cause := <-s.Store.Damaged():
			s.Log.Debug("checking the database after an error", "error", cause)
			start := time.Now()
			_, err := s.audit()
			rest = max(s.Limits.MinBackoff/4, 4*time.Since(start))
			s.warn("could not check the database after an error", err)
		case <-ctx.Done():
		}
	}
}

func (s *Scrubber) loop(ctx context.Context) {
	throttle, early := newThrottle(s.Settings.ScrubRate), s.Seat.Needs.Scrub
	for suspect := false; ctx.Err() == nil; {
		state, err := s.Store.ScrubState()
		s.last.Store(state.Last)
		// A date in the future is from a clock that was wrong, and must not put scrubs off.
		if now := s.Now().Unix(); err == nil && (state.Since == 0 || state.Since > now) {
			state.Since, state.Last = now, min(state.Last, now)
			s.Store.SetScrubState(state)
		}
		due := time.Unix(state.Since, 0).Add(s.Settings.ScrubInterval)
		if soon := time.Unix(state.Last, 0).Add(minScrubGap); suspect && soon.Before(due) {
			due = soon
		}
		if wait := due.Sub(s.Now()); err == nil && wait > 0 && state.After == nil {
			start := time.Now()
			early.Wait(ctx, wait)
			suspect = suspect || time.Since(start) < wait
			continue
		}
		if err == nil {
			_, _, err = s.scrub(ctx, throttle, &state)
		}
		select {
		case <-early: // about what this scrub found
		default:
		}
		s.warn("the scrub failed, and will be tried again", err)
		suspect = false
		if err != nil {
			wake.Sleep(ctx, s.Limits.MaxBackoff)
		}
		wake.Sleep(ctx, s.Limits.MinBackoff)
	}
}
