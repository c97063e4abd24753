package swarmsim

import (
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// checkPromises fails unless each acknowledged put still has a pin, and can be read
// from the shares that exist.
func (t *truth) checkPromises() {
	t.checkPrunes()
	t.checkUploads()
	for _, p := range t.ledger.bindingPromises() {
		what := fmt.Sprintf("%s, acknowledged as pin %s", short(p.pin.subject.root), short(p.pin.id))
		if p.retained() && !t.lives(p.pin) {
			t.fail("a retained pin is gone", "%s, is retained for another %v", what, time.Until(p.pin.retainUntil))
		}
		holder := t.holder(p.pin)
		if holder == nil {
			t.fail("an acknowledged pin is gone", "no pin is left of %s", what)
			return
		}
		for _, s := range holder.stored {
			if have, need := t.rows(s); have < need {
				t.fail("an acknowledged pin has too few shares", "the members' disks yield %d of the %d rows needed of stripe %s of %s", have, need, short(s.cid), what)
			}
		}
	}
}

// holder returns the pin whose stripes keep a promise: its own while it or a twin lives, and else
// a copy that has taken its place.
func (t *truth) holder(promised *pin) *pin {
	for i, heir := range t.ledger.heirs(promised.subject) {
		at := slices.IndexFunc(t.ledger.pins, func(p *pin) bool { return p.subject == heir && t.lives(p) })
		if at >= 0 && i == 0 {
			return promised
		} else if at >= 0 {
			return t.ledger.pins[at]
		}
	}
	return nil
}

// catchUpTime is how long a sound seat may lack something while at most t are faulty.
// It needs the lock.
func (w *world) catchUpTime() time.Duration {
	limit := 30*time.Second + w.retryTime()
	if w.RebuildRate > 0 {
		for _, p := range w.ledger.pins {
			limit += time.Duration(len(p.tried)) * 2 * maxObject * time.Second / time.Duration(w.RebuildRate)
		}
		limit += time.Duration(w.hostile.stripes) * 2 * maxJunk * time.Second / time.Duration(w.RebuildRate)
	}
	return limit
}

// settleTime allows for several moves in a row, each of which has to catch up.
func (w *world) settleTime() time.Duration { return time.Duration(2+w.mostSeats()/2) * w.catchUpTime() }

// checkCatchingUp fails if a seat has lacked a share for too long, with nothing in its way.
func (t *truth) checkCatchingUp() {
	for _, d := range t.disks {
		lacks := map[kzgfree.CID]time.Time{}
		for g := range t.groupsOf(d.machine) {
			for _, s := range t.missing(d, g) {
				since, known := d.lacks[s.cid]
				if !known {
					since = time.Now()
				}
				lacks[s.cid] = since
				if limit := t.catchUpTime(); lasted(since, limit) && lasted(d.wellSince, limit) && lasted(t.calmSince, limit) && !d.hidesDamage() {
					t.fail("a seat does not catch up", "%s has lacked its share of %s for %v, with at most t faults", d.name, short(s.cid), limit)
				}
			}
		}
		d.lacks = lacks
	}
}

func (m *machine) hidesDamage() bool { return m.loss != nil && m.loss.hidden }

// lagging names something that a sound seat lacks.
func (t *truth) lagging() string {
	if !t.announced() {
		return ""
	}
	for _, d := range t.disks {
		if d.off == 0 && d.liar == nil && d.process == nil {
			return d.name + " does not run"
		}
		if !d.well() {
			continue
		}
		for g := range t.groupsOf(d.machine) {
			if lack := t.lack(d, g); lack != "" {
				return lack
			} else if r := t.reports[d.index]; !d.Seatings()[g].Informed || !slices.Contains(r.Filled, g) && !slices.Contains(r.Stuck, g) {
				return fmt.Sprintf("%s has not caught up in group %d, and reports %+v", d.name, g, r)
			}
		}
	}
	return ""
}

// unmoved names a move that has yet to end.
func (w *world) unmoved(t *truth) string {
	next := t.Draft()
	next.Plan()
	_, learning := t.Load()
	if len(learning) > 0 || next.Changed() || slices.ContainsFunc(t.Members(), func(m swarm.Member) bool { return m.Leaving }) {
		return "the swarm is at " + describe(t.Descriptor)
	}
	return ""
}

// unready names a member that does not say that it is ready.
func (w *world) unready(t *truth) string { return t.unreadyBut(false) }

// unreadyButForJunk excuses a node that is stuck, if the hostile writer may have left
// a stripe that nobody can recover. That takes a lost disk, and other help.
func (w *world) unreadyButForJunk(t *truth) string {
	return t.unreadyBut(w.hostile.stripes > 0 && w.hostile.helped && w.hostile.losses > 0)
}

func (t *truth) unreadyBut(stuck bool) string {
	for _, d := range t.disks {
		if d.process == nil {
			return d.name + " does not run"
		}
		if r := t.reports[d.index]; r.Epoch != t.Epoch() || r.State != api.Ready && (!stuck || len(r.Stuck) == 0) {
			return fmt.Sprintf("in epoch %d, %s reports %+v", t.Epoch(), d.name, r)
		}
	}
	return ""
}

// leftover names something on a disk that no pin accounts for.
func (t *truth) leftover() string {
	wanted := map[avid.PinID]bool{}
	for _, p := range t.ledger.pins {
		wanted[p.id] = !t.unpinned[p.id] && (t.lives(p) || t.ledger.drafted(p) || time.Now().Before(p.retainUntil))
		for _, d := range t.disks {
			if t.unpinned[p.id] && d.sealed(p.id) {
				return fmt.Sprintf("%s has the seal of %s, which is unpinned", d.name, short(p.id))
			}
		}
	}
	for _, d := range t.disks {
		for g := range d.Seatings() {
			if !slices.Contains(t.Group(g).Seats, d.self) {
				return fmt.Sprintf("%s keeps the data of group %d, in which it has no seat", d.name, g)
			}
			if t.Superseded(g) {
				seals := slices.DeleteFunc(d.journal(g), func(e wire.Entry) bool { return e.Seal == nil })
				if heads := d.heads(g); len(seals)+len(heads) > 0 {
					return fmt.Sprintf("%s keeps %d seals and %d heads in group %d, which has handed them down", d.name, len(seals), len(heads), g)
				}
			}
			pinned := map[kzgfree.CID]bool{}
			for _, id := range must(d.Instances(g, nil, everything)) {
				if pinned[id.CID] = true; !wanted[id.Pin] && !t.excused(d, id.Pin) {
					return fmt.Sprintf("%s keeps %s under %s, which is no pin", d.name, short(id.CID), short(id.Pin))
				}
			}
			for _, cid := range must(d.Stripes(g, nil, everything)) {
				if !pinned[cid] {
					return fmt.Sprintf("%s keeps %s under no pin at all", d.name, short(cid))
				}
			}
		}
	}
	return ""
}
