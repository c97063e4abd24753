package swarmsim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// converter is an actor that moves pins and catalogs to the active generation.
type converter struct{ *actor }

// keepConverting works through each machine that serves clients, until the storm ends. The two
// gateways so convert the same pins, at times at once.
func (a converter) keepConverting() {
	for _, m := range a.machines[:hostileMachine] {
		a.start(working, as(func(a converter) {
			for wait := a.upTo(a.roundTrips(8)); pause(a.storm, wait); wait = 2*time.Second + a.upTo(a.Storm/2) {
				if p := m.running(); p != nil {
					grower(a).work("s3", "versions")
					_ = errors.Join(a.convertPins(p, a.someOptions(), a.someClient()), a.convertCatalogs(p))
				}
			}
		}))
	}
}

func (a converter) someOptions() object.ConvertOptions {
	o := object.ConvertOptions{All: true, Keep: a.chance(0.08)}
	if a.chance(0.1) {
		o.Class = pick(a.rand, []encoding.Class{encoding.Standard, encoding.Compact})
	}
	return o
}

func (a converter) someClient() (who client) {
	if a.has("crash at a step") && a.storm.Err() == nil && a.chance(0.2) {
		who.leaveAt, who.dies = pick(a.rand, steps), true
	}
	return who
}

func (a converter) convertPins(p *process, o object.ConvertOptions, who client) error {
	began := a.moment()
	who.converts = true
	o.Progress = a.interfere(p)
	err := a.request(p, "convert", fmt.Sprintf("to class %d, keep %v,", o.Class, o.Keep), who, func(ctx context.Context) error {
		var failures error
		o.Report = func(c object.Conversion) {
			p.note("  pin %s is %s: %s under %s", short(c.Old.ID), c.State, short(c.New.Root), short(c.New.ID))
			if c.State == api.ConvertGone && c.New.IsCopy() {
				a.locked(func() { a.ledger.byID[c.New.ID].needless = 0 }) // the user has been told
				a.tally.add("converted: gone, but for its copy")
			}
			if failures = errors.Join(failures, c.Err); c.Err == nil && c.State != api.ConvertGone && p.ctx.Err() == nil {
				a.locked(func() { a.noteConversion(c, began) })
			}
		}
		return errors.Join(p.objects.Convert(ctx, o), failures)
	})
	a.locked(func() {
		for _, made := range a.ledger.pins {
			if err == nil && made.gateway == p.machine && made.needless > began && made.gone == 0 && made.retainUntil.IsZero() {
				a.fail("a conversion brings a removed pin back", "%s was gone before its copy %s was sealed, and the user is not told", short(made.original.id), short(made.id))
			}
		}
	})
	return err
}

// interfere has the owner unpin some of the pins while they are being converted.
func (a converter) interfere(p *process) func(api.ConvertProgress) {
	var struck atomic.Bool
	unlucky, after := 1+a.rand.IntN(6), a.upTo(a.roundTrips(4))
	return func(at api.ConvertProgress) {
		if at.Number != unlucky || struck.Swap(true) || !a.has("unpin") || a.storm.Err() != nil {
			return
		}
		id := must(avid.ParsePinID(at.Pin.Pin))
		a.start(working, func(a *actor) {
			pause(a.storm, after)
			_ = a.request(p, "unpin", short(id), client{unpins: true}, func(ctx context.Context) error { return second(p.objects.PinRemoveID(ctx, id)) })
		})
	}
}

// noteConversion promises of a copy what was promised of its original. It needs the lock.
func (w *world) noteConversion(c object.Conversion, began moment) {
	l := &w.ledger
	old, made := l.byID[c.Old.ID], l.byID[c.New.ID]
	if c.New.Name != c.Old.Name || !c.New.Created.Equal(c.Old.Created) || c.New.RetainUntil.Before(c.Old.RetainUntil) && time.Until(c.Old.RetainUntil) > time.Minute {
		w.fail("a conversion changes a pin", "%+v has become %+v", c.Old, c.New)
	}
	w.tally.add("converted: " + c.State)
	original := slices.IndexFunc(l.promises, func(p *promise) bool { return p.pin.subject == old.first().subject })
	if known := slices.ContainsFunc(l.promises, func(p *promise) bool { return p.pin == made }); original >= 0 && made.sealed && !known {
		l.promises = append(l.promises, &promise{made, began, l.promises[original].content})
	}
}

// convertCatalogs converts those that the process has open.
func (a converter) convertCatalogs(p *process) (err error) {
	var c *catalog.Catalog
	var archive *s3.Archive
	if a.locked(func() { c, archive = p.catalog, p.archive }); c != nil {
		err = a.request(p, "convert keys", "", a.someClient(), catalog.NewConverter(c, 0).Convert)
	}
	if archive != nil {
		err = errors.Join(err, a.request(p, "convert versions", "", a.someClient(), archive.Convert))
	}
	return err
}

// evacuateCatalog loads the writer's catalog afresh, if it has one that no thief has been at.
func (a converter) evacuateCatalog(p *process) error {
	var exists bool
	a.locked(func() {
		exists = !a.stolen(p.writer) && slices.ContainsFunc(a.ledger.pins, func(made *pin) bool {
			return made.subject.writer == p.writer && made.subject.space == catalog.Space
		})
	})
	var collect func(context.Context) error
	switch {
	case !exists:
		return nil
	case isGateway(p.machine):
		collect = service(a).takeOver(p).Collect
	default:
		_, archive := archivist(a).open(true)
		collect = archive.Collect
	}
	return errors.Join(collect(p.ctx), a.convertCatalogs(p), collect(p.ctx))
}

// evacuate follows a storm, once all is calm. Nothing of the honest writers' may then stay behind
// in an older generation, but what is retained.
func (a converter) evacuate() {
	began := time.Now()
	a.finish(as(func(a converter) {
		for _, m := range []*machine{a.machines[adminMachine], a.machines[firstGateway]} {
			a.insist("a conversion", func() error {
				p := m.running()
				if p == nil {
					return errDied
				}
				return errors.Join(a.convertPins(p, object.ConvertOptions{All: true}, client{}), a.evacuateCatalog(p), a.unpinChurn(p))
			})
		}
		grower(a).stalkRetirement()
	}))
	a.await("a request never ends", func() time.Duration { return requestTime }, a.awaiting(working, passing))
	a.await("a conversion leaves something behind", a.settleTime, func(t *truth) string {
		for _, p := range t.ledger.pins {
			old := slices.IndexFunc(p.stored, func(s storedStripe) bool { return t.GenerationOf(s.group).ID < t.Active().ID })
			converts := p.subject.space == "" || p.subject.space == catalog.Space && !t.stolen(p.subject.writer)
			if old >= 0 && p.sealed && t.lives(p) && converts && p.retainUntil.Before(began.Add(-2*time.Second)) {
				return fmt.Sprintf("pin %s of %s, in the space %q, has a stripe in group %d", short(p.id), p.gateway.name, p.subject.space, p.stored[old].group)
			}
		}
		return ""
	})
}

// unpinChurn removes the pins that are no objects, and that nothing converts.
func (a converter) unpinChurn(p *process) error {
	page, err := p.store.Pins(p.ctx, stripe.Query{Space: churnSpace})
	for _, pin := range page.Pins {
		if time.Since(pin.RetainUntil) > 2*time.Second {
			err = errors.Join(err, ignoreNotFound(p.store.Unpin(p.ctx, pin.ID)))
		}
	}
	return err
}
