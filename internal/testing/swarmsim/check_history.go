package swarmsim

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// recordCharge is what any record counts against a quota.
const recordCharge = 512

func (t *truth) hasMachine(writer sign.PublicKey) bool {
	return slices.ContainsFunc(t.disks, func(d *disk) bool { return d.writer == writer })
}

// purged reports whether the admin's order has come into force for a pin.
func (t *truth) purged(p *pin) bool {
	return t.IsPurged(p.gateway.writer) && !time.Now().Before(p.retainUntil)
}

// checkUploads fails if an upload has been unpinned while its gateway is still at it. One that
// shares its number with another may be.
func (t *truth) checkUploads() {
	for _, p := range t.ledger.pins {
		if !t.unpinned[p.id] || p.life.Err() != nil || p.aborted || !p.sealBegan.IsZero() || p.twinned || p.gateway.writer == t.ledger.forfeited {
			continue
		}
		if !slices.ContainsFunc(t.ledger.pins, func(other *pin) bool { return other != p && numberOf(other.id) == numberOf(p.id) }) {
			t.fail("an upload that is under way is unpinned", "%s on %s", short(p.id), p.gateway.name)
		}
	}
}

func numberOf(pin avid.PinID) avid.PinID {
	series, number := record.Position(pin)
	return series.At(number)
}

func (d *disk) journal(g swarm.GroupID) []wire.Entry {
	return must(d.Journal([]wire.Cursor{{Group: g}}, everything)).Entries
}

// joints returns the numbers of a writer's series at which a tombstone touches the one before,
// while neither has the number of a sealed pin.
func (d *disk) joints(writer sign.PublicKey, home swarm.GroupID) map[avid.PinID]bool {
	var sealed []avid.PinID
	for _, entry := range d.journal(home) {
		if entry.Seal != nil {
			sealed = append(sealed, numberOf(record.PinOf(must(record.Load[record.Seal](d.swarm, entry.Seal)))))
		}
	}
	runs := map[string]record.Run{}
	for _, entry := range d.journal(wire.TombstoneLog) {
		unpin := must(record.Load[record.Tombstone](d.swarm, entry.Tombstone))
		if run := record.RunOf(unpin); unpin.Writer() == writer && run.First != 0 && !slices.ContainsFunc(sealed, run.Holds) {
			runs[string(entry.Tombstone)] = run
		}
	}
	sorted, joints := slices.SortedFunc(maps.Values(runs), func(a, b record.Run) int { return cmp.Compare(a.First, b.First) }), map[avid.PinID]bool{}
	for i, run := range sorted {
		if slices.ContainsFunc(sorted[:i], func(before record.Run) bool { return before.Series == run.Series && before.Last+1 >= run.First }) {
			joints[run.Series.At(run.First)] = true
		}
	}
	return joints
}

// unmerged names history that costs more than it must: two tombstones that all of a writer's seats
// have and one run could replace, or anything of a purged writer's that is not retained.
func (t *truth) unmerged() string {
	for _, m := range t.machines {
		home, shared := t.Home(m.writer), map[avid.PinID]int{}
		for _, node := range t.Group(home).Seats {
			for joint := range t.diskOf(node).joints(m.writer, home) {
				if shared[joint]++; shared[joint] == t.Seats() && t.hasMachine(m.writer) && !t.IsPurged(m.writer) {
					_, number := record.Position(joint)
					return fmt.Sprintf("the tombstones of %s are not merged at number %d", m.name, number)
				}
			}
		}
		retains := slices.ContainsFunc(t.ledger.pins, func(p *pin) bool { return p.gateway == m && !t.purged(p) })
		for _, d := range t.disks {
			if used := must(d.Usage(m.writer)); used > 0 && t.IsPurged(m.writer) && !retains {
				return fmt.Sprintf("%s keeps %d bytes of %s, which is purged", d.name, used, m.name)
			}
		}
	}
	return ""
}

// checkQuotas fails unless each disk charges each writer for what it holds of it: a stripe's
// bytes once, and each further record.
func (t *truth) checkQuotas() {
	for _, d := range t.disks {
		owed, heads := map[sign.PublicKey]int64{}, map[string]bool{}
		for _, entry := range d.journal(wire.TombstoneLog) {
			unpin := must(record.Load[record.Tombstone](d.swarm, entry.Tombstone))
			if owed[unpin.Writer()] += recordCharge; unpin.Body().IsRun() {
				t.tally.add("history: a run")
			}
		}
		for g := range d.Seatings() {
			paid := map[sign.PublicKey]map[kzgfree.CID]bool{}
			for _, id := range must(d.Instances(g, nil, everything)) {
				stored := must(d.Instance(g, id))
				if stored.Unpinned { // and about to be deleted
					return
				}
				writer, charge := stored.Grant.Writer(), recordCharge
				if paid[writer] == nil {
					paid[writer] = map[kzgfree.CID]bool{}
				}
				if !paid[writer][id.CID] {
					charge = max(charge, stored.Holding.Header.Length())
				}
				paid[writer][id.CID], owed[writer] = true, owed[writer]+int64(charge)
			}
			for _, entry := range d.journal(g) {
				if entry.Seal != nil {
					owed[must(record.Load[record.Seal](d.swarm, entry.Seal)).Writer()] += recordCharge
				}
			}
			for _, head := range d.heads(g) {
				if name := head.Writer().String() + string(head.Body().Name); !heads[name] {
					heads[name], owed[head.Writer()] = true, owed[head.Writer()]+recordCharge
				}
			}
		}
		for _, m := range t.machines {
			if charged := must(d.Usage(m.writer)); charged != owed[m.writer] {
				t.fail("a quota is miscounted", "%s charges %s %d bytes for %d", d.name, m.name, charged, owed[m.writer])
			}
		}
	}
}

// excused reports whether a disk may keep the stripes of an upload that is no pin.
func (t *truth) excused(d *disk, id avid.PinID) bool {
	p := t.ledger.byID[id]
	return p != nil && !t.unpinned[id] && t.stranded(p, must(d.History().GrantOf(id)).Body())
}

// stranded reports whether no machine can prove that an orphaned upload was never sealed: the
// writer has none left, the grant has no number, or too few seats remember so far back.
func (t *truth) stranded(p *pin, grant record.Grant) bool {
	home := t.Home(p.gateway.writer)
	var answers []rules.SealAnswer
	for _, node := range t.Group(home).Seats {
		answers = append(answers, rules.SealAnswer{Since: t.diskOf(node).Seatings()[home].Occupied})
	}
	_, memory := rules.SealSearch(answers, t.Thresholds(home))
	// A growth is no reason to forget, and nor is a single lost disk.
	forgotten := grant.Begun < memory && (len(t.Growths) == 0 || t.growth.upheavals > 1 || t.has("clock"))
	return p.orphaned && (grant.Number == 0 || forgotten || !t.hasMachine(p.gateway.writer))
}
