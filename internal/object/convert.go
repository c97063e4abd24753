package object

import (
	"context"
	"errors"
	"slices"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A conversion starts again so often if others change its pins meanwhile.
const convertTries = 4

// ConvertOptions says which of the user's pins to store again, and how. Any of its functions may be nil.
type ConvertOptions struct {
	// Refs holds pins' ids and CIDs, also ones that a conversion has replaced. All stands for every pin.
	Refs []string
	All  bool
	// Class and Gamma default to each pin's own. See CodeFor.
	Class encoding.Class
	Gamma float64
	// Keep leaves the old pins.
	Keep bool

	// Progress is called as a pin is begun and as its copy grows, from several goroutines at a time.
	Progress func(api.ConvertProgress)
	// Moved is called when one object has taken another's place, before the old pin is removed.
	// Its error keeps that pin.
	Moved func(from, to kzgfree.CID) error
	// Report is told what has become of each pin.
	Report func(Conversion)
}

// Conversion is what has become of a pin.
type Conversion struct {
	// Ref is set in the place of Old if it names no pin.
	Ref      string
	Old, New stripe.Pin
	// Seats is the n of the new one.
	Seats int
	// State is one of api's. Err is set for api.ConvertFailed.
	State string
	Err   error
}

// converter is one call of Convert.
type converter struct {
	ConvertOptions
	s *Service
	// families holds the user's pins as they were last listed, by their origin, and each in order.
	// Their names are as the seats have them.
	families map[avid.PinID][]stripe.Pin
	reported map[avid.PinID]bool
	copies   *copiedBlobs
	// at is the progress of the pin in hand, with no bytes.
	at api.ConvertProgress
}

// Convert stores pins again in the active generation, or in another class, one at a time and the
// oldest first. A pin that fails is reported, and the others go on. Its own error means that it has
// stopped. Called again, it goes on from where it was.
func (s *Service) Convert(ctx context.Context, o ConvertOptions) error {
	if o.All == (len(o.Refs) > 0) {
		return fault.Malformed.Errorf("name the pins to convert, or ask for all of them, but not both")
	}
	c := &converter{ConvertOptions: o, s: s, reported: map[avid.PinID]bool{}, copies: newCopiedBlobs()}
	// The listing comes first, since a node that has missed an epoch learns of it there.
	all, err := c.list(ctx)
	if err == nil {
		err = c.checkReady()
	}
	if err != nil {
		return err
	}
	chosen := c.choose(all)
	for i, pin := range chosen {
		if c.reported[pin.ID] {
			continue
		}
		c.at = api.ConvertProgress{Pin: DescribePin(s.named(pin)), Number: i + 1, Count: len(chosen)}
		if err = c.convert(ctx, pin); err == nil {
			continue
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		c.report(Conversion{Old: pin, State: api.ConvertFailed, Err: err})
		if fault.Unavailable.Is(err) { // each of the others would wait as long, to say the same
			if err := s.probe(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *converter) checkReady() error {
	store := c.s.store
	if store.Level() < stripe.CopyLevel {
		return fault.Forbidden.Errorf("converting a pin needs format level %d: have the admin run `avidp2p swarm upgrade`", stripe.CopyLevel)
	}
	if seats := store.Growing(); seats != 0 {
		return fault.Unavailable.Errorf("the swarm is growing to %d seats, which take no data yet; convert once `avidp2p swarm ls` shows them as active", seats)
	}
	if c.Gamma != 0 { // which works for every pin or for none
		_, err := c.s.Code(c.Class, c.Gamma)
		return err
	}
	return nil
}

// list returns all of the user's pins in order, and sorts them into families.
func (c *converter) list(ctx context.Context) ([]stripe.Pin, error) {
	all, err := c.s.allPins(ctx, stripe.Query{})
	if err != nil {
		return nil, err
	}
	sortVersions(all)
	c.families = map[avid.PinID][]stripe.Pin{}
	for _, pin := range all {
		c.families[pin.Origin()] = append(c.families[pin.Origin()], pin)
	}
	return all, nil
}

func (c *converter) choose(all []stripe.Pin) (chosen []stripe.Pin) {
	if c.All {
		return all
	}
	for _, ref := range c.Refs {
		pins, err := pinsMeant(all, ref)
		if chosen = append(chosen, pins...); err != nil {
			c.report(Conversion{Ref: ref, State: api.ConvertFailed, Err: err})
		}
	}
	sortVersions(chosen)
	return slices.CompactFunc(chosen, func(a, b stripe.Pin) bool { return a.ID == b.ID })
}

// pinsMeant returns the pins that have an id or a CID, or else those that have taken their place.
func pinsMeant(all []stripe.Pin, ref string) ([]stripe.Pin, error) {
	var is, was func(stripe.Pin) bool
	if id, err := avid.ParsePinID(ref); err == nil {
		is = func(p stripe.Pin) bool { return p.ID == id }
		was = func(p stripe.Pin) bool { return p.IsCopy() && (p.Copy.Replaces == id || p.Copy.Origin == id) }
	} else if root, err := kzgfree.ParseCID(ref); err == nil {
		is = func(p stripe.Pin) bool { return p.Root == root }
		was = func(p stripe.Pin) bool { return p.IsCopy() && p.Copy.From == root }
	} else {
		return nil, err
	}
	for _, meant := range []func(stripe.Pin) bool{is, was} {
		if pins := filter(all, meant); len(pins) > 0 {
			return pins, nil
		}
	}
	return nil, fault.NotFound.Errorf("this writer has no pin of %s; `avidp2p pin ls` lists its pins, and `avidp2p pin add` makes one", ref)
}

func filter(pins []stripe.Pin, keep func(stripe.Pin) bool) (kept []stripe.Pin) {
	for _, pin := range pins {
		if keep(pin) {
			kept = append(kept, pin)
		}
	}
	return kept
}

func (c *converter) convert(ctx context.Context, pin stripe.Pin) error {
	c.progress(0)
	if err := c.s.converting.LockWithin(ctx); err != nil {
		return err
	}
	defer c.s.converting.Unlock()
	r := &replacement{converter: c, asked: pin, interrupted: ctx.Done()}
	err := r.try(ctx)
	for try := 1; errors.Is(err, errOvertaken) && try < convertTries; try++ {
		if _, err = c.list(ctx); err == nil {
			err = r.try(ctx)
		}
	}
	// As with a put, only what may go better next time leaves anything behind.
	if err == nil || ctx.Err() == nil && !fault.Unavailable.Is(err) && !errors.Is(err, errOvertaken) {
		r.discardDrafts()
	}
	if fault.Quota.Is(err) || fault.NoSpace.Is(err) {
		return fault.KindOf(err).Errorf("converting needs room for this object twice over, until its old pin is removed: %w", err)
	}
	return err
}

func (c *converter) progress(bytes int64) {
	if at := c.at; c.Progress != nil {
		at.Bytes = min(bytes, at.Pin.Size)
		c.Progress(at)
	}
}

func (c *converter) report(result Conversion) {
	c.reported[result.Old.ID] = true
	if result.Old, result.New = c.s.named(result.Old), c.s.named(result.New); c.Report != nil {
		c.Report(result)
	}
}
