package writer

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// abandoned unpins the uploads that were never sealed, and finishes unpins that were cut short.
type abandoned struct {
	pins  *pins
	disk  Disk
	tasks *task.Group
	log   *slog.Logger
	wake  wake.Signal
	// drafts puts off the unpinning of uploads that may yet be resumed.
	drafts *drafts
	// passing is held for a pass, so that gc can wait for one.
	passing task.Lock

	mu      sync.Mutex
	orphans map[avid.PinID]orphan
	// open holds the uploads of this run that are under way.
	open map[avid.PinID]swarm.GenerationID
}

type orphan struct {
	grant record.Grant
	pin   avid.PinID
	// maybeSealed spares the pin if its seal is found. It is set after a crash, which may
	// have come between a seal and the note of it.
	maybeSealed bool
	// parked is set once it has turned out to be unsealed, and to be kept by a draft.
	parked bool
	// version is the pin's seal, if that has left and a prune may count on it.
	version *rules.Seal
}

func startAbandoned(p *pins, disk Disk, tasks *task.Group, log *slog.Logger) *abandoned {
	a := &abandoned{
		pins: p, disk: disk, tasks: tasks, log: log, wake: wake.New(), passing: task.NewLock(),
		orphans: map[avid.PinID]orphan{}, open: map[avid.PinID]swarm.GenerationID{},
	}
	a.drafts = newDrafts(disk, p.now, a.wake)
	a.find()
	p.client.Network().OnConnect(func(peer sign.PublicKey) {
		if _, member := p.client.Members.Current().Member(peer); member {
			a.wake.Send()
		}
	})
	tasks.Go(func(ctx context.Context) {
		for wait := wake.Forever; a.wake.Wait(ctx, wait); {
			if wait = abandonRetry; a.pass(ctx) {
				wait = wake.Forever
			}
		}
	})
	return a
}

func (a *abandoned) begin(pin avid.PinID, in swarm.GenerationID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.open[pin] = in
}

func (a *abandoned) writing() []swarm.GenerationID {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.Compact(slices.Sorted(maps.Values(a.open)))
}

// end forgets a pin that is sealed or unpinned.
func (a *abandoned) end(pin avid.PinID) {
	a.disk.CloseUpload(pin)
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.open, pin)
	delete(a.orphans, pin)
}

func (a *abandoned) add(o orphan) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.open, o.pin)
	a.orphans[o.pin] = o
	a.wake.Send()
}

func (a *abandoned) finishUnpin(unpin rules.Tombstone) {
	a.add(orphan{grant: unpin.Body().Grant, pin: record.PinOf(unpin)})
}

func (a *abandoned) find() {
	a.tasks.Warn("could not list interrupted uploads", a.drafts.load())
	grants, err := a.disk.Uploads()
	a.tasks.Warn("could not list unfinished uploads", err)
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, grant := range grants {
		pin := record.PinOf(grant)
		_, open := a.open[pin]
		if _, known := a.orphans[pin]; grant.Writer() == a.pins.writer && !open && !known {
			a.orphans[pin] = orphan{grant: grant.Body(), pin: pin, maybeSealed: true}
			a.wake.Send()
		}
	}
}

// pass tries each orphan once, and reports whether none is left.
func (a *abandoned) pass(ctx context.Context) bool {
	if a.passing.LockWithin(ctx) != nil {
		return false
	}
	defer a.passing.Unlock()
	noDrafts := a.drafts.expire()
	for _, o := range a.due() {
		err := a.settle(ctx, o)
		if err == nil {
			a.end(o.pin)
			continue
		}
		if errors.Is(err, errKept) {
			a.park(o)
			continue
		}
		a.log.Debug("an unfinished upload is not unpinned yet", "error", err)
		if fault.Unavailable.Is(err) || ctx.Err() != nil {
			break
		}
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	return noDrafts && len(a.orphans) == 0
}

func (a *abandoned) due() (orphans []orphan) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, o := range a.orphans {
		if rules.CheckEnded(o.grant, a.pins.now()) == nil && (!o.parked || !a.drafts.keeps(o.pin)) {
			orphans = append(orphans, o)
		}
	}
	return orphans
}

func (a *abandoned) settle(ctx context.Context, o orphan) error {
	// Looking for the seal would not do, since it may still be on its way. Only one that the
	// seats refuse is given up.
	if o.version != nil {
		if err := a.pins.keepSeal(ctx, *o.version); err == nil || fault.Unavailable.Is(err) || ctx.Err() != nil {
			return err
		}
	}
	// This comes before the look for a seal, so that a Secure either is seen or fails.
	unpin, err := a.pins.prepareUnpin(ctx, o.grant)
	if err != nil {
		return err
	}
	if o.maybeSealed {
		// An acknowledged seal is at k seats, so it is found. One that is found may be
		// at fewer, so it is sent again.
		seal, err := a.pins.findSeal(ctx, o.pin)
		if err == nil {
			if err = a.pins.keepSeal(ctx, seal); fault.Conflict.Is(err) { // its number has ended, and the journals spread it
				return nil
			}
			return err
		} else if !fault.NotFound.Is(err) {
			return err
		}
	}
	// This comes last, since a seal that has reached some seats must not wait to be completed.
	if a.drafts.keeps(o.pin) {
		return errKept
	}
	if o.maybeSealed && o.grant.Number != 0 { // see Confirm
		if sealed, err := a.pins.sealedBehindFence(ctx, o.grant, o.pin); err != nil || sealed {
			return cmp.Or(err, errSealed)
		}
	}
	return a.pins.sendUnpin(ctx, unpin)
}

var (
	errKept   = errors.New("a draft keeps it")
	errSealed = errors.New("its seal has just turned up")
)

func (a *abandoned) park(o orphan) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if now, ok := a.orphans[o.pin]; ok {
		now.parked = true
		a.orphans[o.pin] = now
	}
}
