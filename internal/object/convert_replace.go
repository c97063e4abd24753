package object

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A conversion seals a copy of a pin, and then removes that pin. Meanwhile the user may remove either,
// a prune may count on either, and another machine may convert it too. Three rules make that safe.
//
// First, a conversion removes a pin only on the strength of a copy that k seats have, and that comes
// later in stripe.Compare. So does a put that replaces its twins, and so does a prune. Following the
// removers cannot lead in a circle, and so ends at a pin that stays.
//
// Second, it seals only after a last look has found the old pin. If that is removed between the look
// and the seal, the copy stays, and the user is told. To take it back would be a guess: someone may
// have seen it and counted on it.
//
// Third, the user cannot remove a copy while the pin that it replaces is there, since the conversion
// may be removing that one. That pin goes last of all that the copy stands for. See checkUnneeded.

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
	case r.ready && has(others, stripe.Pin{ID: r.source.Copy.Replaces}) && !r.source.RetainUntil.IsZero() && r.source.ID == r.group[len(r.group)-1].ID:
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

	// Hours may have passed, in which the pin may have been removed or converted.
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

// settle follows a copy's seal. Of two copies that were made at once, the later in the order stays.
func (r *replacement) settle(ctx context.Context, made stripe.Pin) error {
	newer, wanted, err := r.look(ctx, made.Root)
	at := slices.IndexFunc(newer, func(p stripe.Pin) bool { return p.ID == made.ID })
	switch {
	case err != nil:
		return errOldStays(made, err)
	case at < 0: // it has been removed already, so it can stand in for nothing
		return errOvertaken
	case made.RetainUntil.IsZero() && at < len(newer)-1:
		return r.giveWay(ctx, made, newer[len(newer)-1])
	case !wanted && len(newer) == 1:
		r.report(Conversion{Old: r.asked, New: newer[at], Seats: r.code.Seats(), State: api.ConvertGone})
		return nil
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

// giveWay removes a copy in favour of a later one of the same stripes.
func (r *replacement) giveWay(ctx context.Context, made, later stripe.Pin) error {
	if r.s.store.Confirm(ctx, later.ID) == nil {
		_ = r.s.store.Unpin(ctx, made.ID) // else the next try does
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
	left := older
	if remove {
		if err := r.awaitReaders(final, older); err != nil {
			return err
		}
		if _, err := r.s.store.Pin(ctx, final.ID); err != nil {
			return r.unlessGone(ctx, errOldStays(final, err), final)
		}
		left = nil
		r.s.replaced.Add(1)
		// The oldest first, so that each one left still has its successor, but the replaced pin last.
		replaced := func(p stripe.Pin) bool { return p.ID == final.Copy.Replaces }
		for _, old := range append(slices.DeleteFunc(slices.Clone(older), replaced), filter(older, replaced)...) {
			err := r.s.store.Unpin(ctx, old.ID)
			if fault.Retained.Is(err) {
				left = append(left, old)
			} else if err != nil && !fault.NotFound.Is(err) {
				return errOldStays(final, err)
			}
		}
	}
	origin := final.Origin()
	r.families[origin] = filter(r.families[origin], func(p stripe.Pin) bool { return !has(older, p) || has(left, p) })
	r.conclude(final, older)
	return nil
}

// checkUnneeded refuses the removal of a copy that a conversion may be counting on.
func (s *Service) checkUnneeded(ctx context.Context, pin stripe.Pin) error {
	if pin.Copy.Replaces == (avid.PinID{}) {
		return nil
	}
	old, err := s.store.Pin(ctx, pin.Copy.Replaces)
	switch {
	case fault.NotFound.Is(err):
		return nil
	case err != nil:
		return err
	case pin.RetainUntil.After(s.now()):
		return fault.Retained.Errorf("pin %s is retained until %s", pin.ID, pin.RetainUntil.UTC().Format(time.RFC3339))
	}
	return errNeeded(pin, old)
}

// checkNoEarlierTwin is checkUnneeded for two copies that were sealed at once, when only one is to go.
func (s *Service) checkNoEarlierTwin(ctx context.Context, pin stripe.Pin) error {
	if !pin.IsCopy() || !pin.RetainUntil.IsZero() {
		return nil
	}
	twins, err := s.pinsOf(ctx, "", pin.Root)
	for _, twin := range twins {
		if twin.Origin() == pin.Origin() && stripe.Compare(twin, pin) < 0 {
			return errNeeded(pin, twin)
		}
	}
	return err
}

func errNeeded(pin, old stripe.Pin) error {
	return fault.Conflict.Errorf("pin %s is taking the place of pin %s, which a conversion may remove at any moment; "+
		"remove that one first, or finish with `avidp2p pin convert %s`", pin.ID, old.ID, pin.ID)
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
