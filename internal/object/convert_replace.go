package object

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A conversion seals a copy of a pin, and then removes that pin. Meanwhile the user may remove it,
// and another machine may convert it too. Three rules make that safe.
//
// First, a conversion looks once more after its seal, and takes its copy back if the old pins have
// all gone. Else a pin that was removed would return. It cannot tell who removed them, so nobody
// may have counted on its copy. Hence a conversion removes pins only on the strength of a copy that
// it has sealed itself, and never takes that back once it has removed one. After a crash it seals
// a further copy of the same stripes. Only a retained copy, which is never taken back, can be
// counted on by others.
//
// Second, it removes only pins that come before that copy in stripe.Compare. So does a put that
// replaces its twins, and so does a prune. Following the removers cannot lead in a circle, and so
// ends at a pin that stays.
//
// Third, a user who sees both pins may remove one, and count on the other. So a copy is taken back
// for want of the old pins only if they were found gone within a moment of its seal. After a stall
// it stays, as it does after a crash, and the old pins go only if a further look finds the copy.

var errOvertaken = fault.Conflict.Errorf("another machine keeps changing this pin; convert it again when that has finished")

// replacement is the conversion of one pin, and of those that go with it.
type replacement struct {
	*converter
	asked stripe.Pin
	// family and the plan are those of the latest try.
	family []stripe.Pin
	convertPlan
	// owner makes the pins, and drafts holds those that it may have for them.
	owner  stripe.Store
	drafts []stripe.DraftID
	// unseenUntil is the time, by the wall clock, until which no user is taken to know of the copy.
	unseenUntil time.Time
	// interrupted closes when the caller gives up, which after the seal ends only the wait for readers.
	interrupted <-chan struct{}
}

// try is errOvertaken if the family is no longer as it was listed.
func (r *replacement) try(ctx context.Context) (err error) {
	r.family = r.families[r.asked.Origin()]
	pin := successor(r.family, r.asked)
	if !has(r.family, pin) {
		if len(r.family) == 0 || stripe.Compare(r.family[len(r.family)-1], pin) < 0 {
			r.report(Conversion{Old: r.asked, State: api.ConvertGone})
			return nil
		}
		pin = r.family[len(r.family)-1]
	}
	if r.convertPlan, err = r.plan(ctx, r.family, pin); err != nil {
		return r.unlessGone(ctx, err, pin)
	}
	if err := r.chooseOwner(ctx); err != nil {
		return r.unlessGone(ctx, err, r.source)
	}
	now, err := r.now(ctx)
	if err != nil {
		return err
	}
	others := filter(r.group, func(p stripe.Pin) bool { return p.ID != r.source.ID })
	switch due := filter(others, func(p stripe.Pin) bool { return !p.RetainUntil.After(now) }); {
	case r.ready && (r.Keep || len(others) == 0):
		r.conclude(r.source, others)
		return nil
	case r.ready && len(due) == 0:
		return r.finish(ctx, r.source, others, false)
	case r.ready && !r.source.RetainUntil.IsZero() && r.source.ID == r.group[len(r.group)-1].ID:
		if err := r.s.store.Confirm(ctx, r.source.ID); err != nil {
			return r.unlessGone(ctx, err, r.source)
		}
		return r.finish(ctx, r.source, others, true)
	}
	made, err := r.sealCopy(ctx)
	if err != nil {
		return err
	}
	r.discardDrafts() // now, since once the old pin has gone nothing leads to them
	return r.settle(context.WithoutCancel(ctx), made)
}

// now asks the seats, unless no pin's retention depends on it.
func (r *replacement) now(ctx context.Context) (time.Time, error) {
	if !slices.ContainsFunc(r.group, func(p stripe.Pin) bool { return !p.RetainUntil.IsZero() }) {
		return r.s.now(), nil
	}
	return r.s.store.Time(ctx)
}

// unlessGone returns errOvertaken in the place of a failure that the removal of a pin explains.
func (r *replacement) unlessGone(ctx context.Context, err error, pin stripe.Pin) error {
	if _, gone := r.s.store.Pin(ctx, pin.ID); fault.NotFound.Is(gone) {
		return errOvertaken
	}
	return err
}

// chooseOwner leaves a pin under its writer key, so that the same machines go on seeing it.
func (r *replacement) chooseOwner(ctx context.Context) (err error) {
	owner := r.s.store
	if r.source.Former {
		if owner, err = r.s.store.For(ctx, r.source.ID); err != nil {
			return err
		}
	}
	r.owner = owner
	for _, pin := range r.group {
		r.drafts = append(r.drafts, convertDraft(pin.Root, r.code))
	}
	return nil
}

func convertDraft(root kzgfree.CID, code encoding.Code) stripe.DraftID {
	return blake3.Sum256(fmt.Appendf(nil, "convert %v %v %d %d", root, code.Class(), code.Seats(), code.Needed()))
}

func (r *replacement) discardDrafts() {
	for _, id := range r.drafts {
		_ = r.owner.DiscardDraft(id) // the store tries again by itself
	}
}

// sealCopy stores the source's object in the plan's code, and seals it as the family's last pin.
func (r *replacement) sealCopy(ctx context.Context) (stripe.Pin, error) {
	up, err := r.owner.Begin(ctx, time.Time{})
	if err != nil {
		return stripe.Pin{}, err
	}
	defer up.Abort()
	label := r.source.Label
	if r.ready {
		err = r.s.add(ctx, up, label.Root)
	} else {
		label, err = r.store(ctx, up)
	}
	if err != nil {
		return stripe.Pin{}, r.unlessGone(ctx, err, r.source)
	}
	label.Name, label.Copy = r.source.Name, r.copyOf(label.Root)

	// Hours may have passed. Looking now keeps a crash from leaving a copy of what was removed
	// meanwhile, and spares a second retained copy, which could not be taken back.
	switch rivals, wanted, err := r.look(ctx, label.Root); {
	case err != nil:
		return stripe.Pin{}, err
	case !wanted || len(rivals) > 0:
		return stripe.Pin{}, errOvertaken
	}
	now, err := r.now(ctx)
	if err != nil {
		return stripe.Pin{}, err
	}
	r.unseenUntil = r.s.now().Round(0).Add(takeBackTime) // the monotonic clock stops while a machine sleeps
	if until := r.source.RetainUntil; until.After(now) {
		return r.s.retain(ctx, r.owner, label, until)
	}
	return up.Seal(ctx, label)
}

func (r *replacement) store(ctx context.Context, up stripe.Upload) (stripe.Label, error) {
	var stored atomic.Int64
	log, err := r.s.openRecodeLog(r.owner, convertDraft(r.source.Root, r.code), up, r.copies, func(bytes int64) { r.progress(stored.Add(bytes)) })
	if err != nil {
		return stripe.Label{}, err
	}
	return r.s.recode(ctx, up, r.source.Root, RecodeOptions{Code: r.code}, log)
}

func (r *replacement) copyOf(root kzgfree.CID) stripe.Copy {
	of := record.Copy{Origin: r.source.Origin(), Number: r.family[len(r.family)-1].Copy.Number + 1, From: r.source.Root}
	if root == r.source.Root {
		of.From = r.source.Copy.From
	}
	if !r.Keep {
		of.Replaces = r.source.ID
	}
	return stripe.Copy{Copy: of, Created: r.source.Created, FirstPut: r.source.FirstPut}
}

// look returns the family's pins of a root that have been sealed since the listing, and whether
// any pin of the group is left.
func (r *replacement) look(ctx context.Context, root kzgfree.CID) (newer []stripe.Pin, wanted bool, _ error) {
	pins, err := r.s.allPins(ctx, stripe.Query{Root: &root})
	if err != nil {
		return nil, false, err
	}
	newer = filter(pins, func(p stripe.Pin) bool { return p.Origin() == r.source.Origin() && !has(r.family, p) })
	sortVersions(newer)
	for _, pin := range r.group {
		if _, err := r.s.store.Pin(ctx, pin.ID); !fault.NotFound.Is(err) {
			return newer, err == nil, err
		}
	}
	return newer, false, nil
}

// settle decides whether a sealed copy stays. Of two that were made at once, the later in the order does.
func (r *replacement) settle(ctx context.Context, made stripe.Pin) error {
	newer, wanted, err := r.look(ctx, made.Root)
	at := slices.IndexFunc(newer, func(p stripe.Pin) bool { return p.ID == made.ID })
	switch {
	case err != nil:
		return errOldStays(made, err)
	case at < 0: // it has been removed already, so it can stand in for nothing
		return errOvertaken
	case made.RetainUntil.IsZero() && !wanted:
		return r.takeBackIfUnseen(ctx, made)
	case made.RetainUntil.IsZero() && at < len(newer)-1:
		return r.takeBack(ctx, made)
	}
	made = newer[at] // which says under whose key it is
	r.families[made.Origin()] = append(slices.Clone(r.family), made)
	if r.Keep {
		r.conclude(made, r.group)
	} else if err := r.finish(ctx, made, r.group, true); err != nil {
		return err
	}
	for _, rival := range newer[:at] {
		_ = r.s.store.Unpin(ctx, rival.ID) // else the next conversion does
	}
	return nil
}

func (r *replacement) mayBeSeen() bool { return r.s.now().After(r.unseenUntil) }

func (r *replacement) takeBackIfUnseen(ctx context.Context, made stripe.Pin) error {
	if r.mayBeSeen() {
		return errOvertaken
	}
	return r.takeBack(ctx, made)
}

func (r *replacement) takeBack(ctx context.Context, made stripe.Pin) error {
	if err := r.s.store.Unpin(ctx, made.ID); err != nil && !fault.NotFound.Is(err) {
		return fmt.Errorf("the pin was removed or converted meanwhile, and its copy %s could not be taken back: %w", made.ID, err)
	}
	return errOvertaken
}

// finish lets a pin take the place of older ones. With remove, it unpins those that are not retained.
func (r *replacement) finish(ctx context.Context, final stripe.Pin, older []stripe.Pin, remove bool) error {
	for _, old := range older {
		if r.Moved != nil && old.Root != final.Root {
			if err := r.Moved(old.Root, final.Root); err != nil {
				return errOldStays(final, err)
			}
		}
	}
	left, found := older, false
	if remove {
		if err := r.awaitReaders(final, older); err != nil {
			return err
		}
		if r.mayBeSeen() {
			if _, err := r.s.store.Pin(ctx, final.ID); err != nil {
				return r.unlessGone(ctx, errOldStays(final, err), final)
			}
		}
		left = nil
		r.s.replaced.Add(1)
		for _, old := range older { // the oldest first, so that each one left still has its successor
			err := r.s.store.Unpin(ctx, old.ID)
			if fault.Retained.Is(err) {
				left = append(left, old)
			} else if err != nil && !fault.NotFound.Is(err) {
				return errOldStays(final, err)
			}
			found = found || !fault.NotFound.Is(err)
		}
		if !found && final.RetainUntil.IsZero() { // they have gone since the last look, and not by this hand
			return r.takeBackIfUnseen(ctx, final)
		}
	}
	origin := final.Origin()
	r.families[origin] = filter(r.families[origin], func(p stripe.Pin) bool { return !has(older, p) || has(left, p) })
	r.conclude(final, older)
	return nil
}

func errOldStays(made stripe.Pin, err error) error {
	return fmt.Errorf("it is stored as %s, but its old pin may still be there; convert it again: %w", made.Root, err)
}

// conclude reports the pins for which final now stands.
func (r *replacement) conclude(final stripe.Pin, older []stripe.Pin) {
	if r.asked.ID != final.ID && !has(older, r.asked) { // another machine has replaced it
		older = append([]stripe.Pin{r.asked}, older...)
	}
	moved := filter(older, func(p stripe.Pin) bool { return p.Root != final.Root })
	if len(moved) == 0 {
		r.report(Conversion{Old: r.asked, New: final, Seats: r.code.Seats(), State: api.ConvertUnchanged})
	}
	for _, old := range moved {
		result := Conversion{Old: old, New: final, Seats: r.code.Seats(), State: api.ConvertRetained}
		if !has(r.families[final.Origin()], old) {
			result.State = api.ConvertDone
		} else if r.Keep {
			result.State = api.ConvertKept
		}
		r.report(result)
	}
	for _, pin := range append(slices.Clone(older), final) {
		r.reported[pin.ID] = true
	}
}
