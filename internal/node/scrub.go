package node

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

type scrubber struct {
	early wake.Signal // damage has been found, and seldom comes alone
	last  atomic.Int64
	// auditing keeps two reports of the same damage from setting two databases aside.
	auditing sync.Mutex
}

// verify checks a stripe on disk, and sets off the repair of what is damaged.
func (n *Node) verify(at datastore.Place, cid kzgfree.CID) (datastore.Verdict, error) {
	verdict, err := n.store.Verify(at, cid)
	if err == nil && verdict.Damaged {
		n.log.Warn("a share is damaged on disk; fetching it again", "cid", cid)
		n.stripeChanged(cid)
		n.healer.wake.Send()
		n.scrubber.early.Send()
	}
	return verdict, err
}

// Scrub checks every share now, and waits for the repairs that can be made.
func (n *Node) Scrub(ctx context.Context) (api.Scrub, error) {
	result, damaged, err := n.scrub(ctx, newThrottle(0), nil)
	if err != nil {
		return result, err
	}
	if !n.current().caughtUp() { // the database is new, or has lost records
		if err := n.awaitReady(ctx); err != nil {
			return result, err
		}
	}
	n.healer.retryAll()
	n.heal(ctx)
	v := n.current()
	for _, cid := range damaged {
		if holding, err := n.store.Holding(v.GroupOf(cid), cid); err == nil && (holding.Whole() || holding.Invalid) {
			result.Repaired++
		}
	}
	return result, ctx.Err()
}

// awaitReady waits for as long as the node is getting there.
func (n *Node) awaitReady(ctx context.Context) error {
	totals, progress := n.store.Totals(), time.Now()
	for n.state(n.current()) != api.Ready && time.Since(progress) < maxBackoff && wake.Sleep(ctx, tickTime) {
		if now := n.store.Totals(); now != totals {
			totals, progress = now, time.Now()
		}
	}
	return ctx.Err()
}

// scrub checks the database and then each share. With resume it starts there, and
// records how far it gets.
func (n *Node) scrub(ctx context.Context, throttle *rate.Limiter, resume *datastore.ScrubState) (result api.Scrub, damaged []kzgfree.CID, err error) {
	if result.SetAside, err = n.audit(); err != nil || result.SetAside != "" {
		return result, nil, err
	}
	var at datastore.ScrubState
	if resume != nil {
		at = *resume
	}
	for ; at.Group < swarm.GroupID(n.current().Groups()); at.Group, at.After = at.Group+1, nil {
		for more := true; more; {
			seating := n.store.Seatings()[at.Group]
			page, err := n.store.Stripes(at.Group, at.After, wire.MaxBatch)
			if err != nil {
				return result, nil, err
			}
			for _, cid := range page {
				verdict, err := n.verify(seating.Place, cid)
				if err != nil && !fault.Stale.Is(err) { // the seat has just moved away
					return result, nil, err
				}
				if result.Checked, result.Bytes, at.After = result.Checked+1, result.Bytes+verdict.Bytes, &cid; verdict.Damaged {
					result.Damaged, damaged = result.Damaged+1, append(damaged, cid)
				}
				if err := spend(ctx, throttle, int(verdict.Bytes)); err != nil {
					return result, nil, err
				}
			}
			if more = len(page) == wire.MaxBatch; resume != nil && len(page) > 0 {
				n.store.SetScrubState(at)
			}
		}
	}
	now := time.Now().Unix()
	n.scrubber.last.Store(now)
	// Records can vanish from a damaged database without a trace. The peers remember.
	return result, damaged, errors.Join(n.store.SetScrubState(datastore.ScrubState{Last: now, Since: now}).Wait(), n.store.Rewind())
}

// audit checks the database's own structure, and starts a new one if it is broken.
func (n *Node) audit() (setAside string, err error) {
	n.scrubber.auditing.Lock()
	defer n.scrubber.auditing.Unlock()
	vanished, err := n.store.Audit()
	if vanished && err == nil {
		n.log.Warn("records have vanished from the database; learning them again from the other seats")
		err = n.store.Rewind()
	} else if errors.Is(err, datastore.ErrDamaged) {
		setAside, err = n.store.SetAside(err)
		vanished = true
	}
	if vanished {
		n.place(true)
	}
	return setAside, err
}

func (n *Node) damageLoop() {
	// An error that no audit explains must not keep the node auditing.
	for rest := time.Duration(0); wake.Sleep(n.ctx, rest); {
		select {
		case cause := <-n.store.Damaged():
			n.log.Debug("checking the database after an error", "error", cause)
			start := time.Now()
			_, err := n.audit()
			rest = max(minBackoff/4, 4*time.Since(start))
			n.warn("could not check the database after an error", err)
		case <-n.ctx.Done():
		}
	}
}

func (n *Node) scrubLoop() {
	throttle := newThrottle(n.settings.ScrubRate)
	for suspect := false; n.ctx.Err() == nil; {
		state, err := n.store.ScrubState()
		n.scrubber.last.Store(state.Last)
		if err == nil && state.Since == 0 {
			state.Since = time.Now().Unix()
			n.store.SetScrubState(state)
		}
		due := time.Unix(state.Since, 0).Add(n.settings.ScrubInterval)
		if early := time.Unix(state.Last, 0).Add(minScrubGap); suspect && early.Before(due) {
			due = early
		}
		if wait := time.Until(due); err == nil && wait > 0 && state.After == nil {
			start := time.Now()
			n.scrubber.early.Wait(n.ctx, wait)
			suspect = suspect || time.Since(start) < wait
			continue
		}
		if err == nil {
			_, _, err = n.scrub(n.ctx, throttle, &state)
		}
		select {
		case <-n.scrubber.early: // about what this scrub found
		default:
		}
		n.warn("the scrub failed, and will be tried again", err)
		suspect = false
		if err != nil {
			wake.Sleep(n.ctx, maxBackoff)
		}
		wake.Sleep(n.ctx, minBackoff)
	}
}
