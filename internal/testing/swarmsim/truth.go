package swarmsim

import (
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/memstore"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// everything is more than any listing of a simulated disk holds.
const everything = 1 << 20

// truth is what the members' disks have synced, at one instant. Its methods need
// the world's lock.
type truth struct {
	*world
	*swarm.Descriptor
	disks []*disk
	// unpinned holds the honest writers' pins that have a tombstone on some disk.
	unpinned map[avid.PinID]bool
}

// disk is what one machine has synced.
type disk struct {
	*machine
	*datastore.Store
	swarm    sign.SwarmID
	holdings map[kzgfree.CID]avid.Holding
}

func (m *machine) inspect(d *swarm.Descriptor) *disk {
	return &disk{m, must(memstore.Inspect(m.disk, m.storeOptions(d))), d.ID(), map[kzgfree.CID]avid.Holding{}}
}

// must is for what cannot fail unless the simulator is wrong.
func must[T any](value T, err error) T {
	if err != nil {
		panic(fmt.Errorf("swarmsim: %w", err))
	}
	return value
}

func (w *world) truth() *truth {
	t := &truth{world: w, Descriptor: w.epoch(), unpinned: map[avid.PinID]bool{}}
	for _, m := range w.machines {
		if _, member := t.Member(m.self); member {
			t.disks = append(t.disks, m.inspect(t.Descriptor))
		}
	}
	for _, p := range w.ledger.pins {
		t.unpinned[p.id] = p.gone != 0 || t.purged(p) || slices.ContainsFunc(t.disks, func(d *disk) bool { return d.liar == nil && d.unpinned(p.id) })
	}
	return t
}

func (t *truth) close() {
	for _, d := range t.disks {
		_ = d.Close() // it has written nothing
	}
}

func (t *truth) diskOf(node sign.PublicKey) *disk {
	return t.disks[slices.IndexFunc(t.disks, func(d *disk) bool { return d.self == node })]
}

func (d *disk) unpinned(pin avid.PinID) bool { return len(must(d.Tombstones([]avid.PinID{pin}))) > 0 }

func (d *disk) sealed(pin avid.PinID) bool { return must(d.Sealed(pin)) }

// holding returns what the disk has of a stripe, without any line that is damaged.
func (d *disk) holding(g swarm.GroupID, cid kzgfree.CID) avid.Holding {
	h, known := d.holdings[cid]
	if !known {
		if h = must(d.Holding(g, cid)); h.Header != nil && d.loss != nil && d.loss.hidden {
			h.Row = h.Row && d.gives(g, cid, avid.Ask{Part: avid.ColumnInfo})
			h.Column = h.Column && d.gives(g, cid, avid.Ask{Part: avid.RowInfo})
		}
		d.holdings[cid] = h
	}
	return h
}

// gives reports whether the disk can answer an ask with verified bytes.
func (d *disk) gives(g swarm.GroupID, cid kzgfree.CID, ask avid.Ask) bool {
	place := d.Seatings()[g].Place
	ask.Seat = place.Seat
	answer, data, err := d.Answer(place, cid, ask)
	data.Release()
	return err == nil && answer == avid.Have
}

// heads returns the claims and values that the disk has in a group.
func (d *disk) heads(g swarm.GroupID) (heads []record.Signed[record.Head]) {
	for _, entry := range must(d.Journal([]wire.Cursor{{Group: g}}, everything)).Entries {
		if entry.Head != nil {
			heads = append(heads, must(record.Load[record.Head](d.swarm, entry.Head)))
		}
	}
	return heads
}

// covers reports whether some heads hold a claim or a value, or a later one of its kind.
func covers(heads []record.Signed[record.Head], wanted record.Signed[record.Head]) bool {
	want := wanted.Body()
	return slices.ContainsFunc(heads, func(h record.Signed[record.Head]) bool {
		has := h.Body()
		return h.Writer() == wanted.Writer() && string(has.Name) == string(want.Name) && (has.Sequence == 0) == (want.Sequence == 0) && !want.After(has)
	})
}

// rows returns how many rows of a stripe the honest members' disks can yield, and how
// many it takes. A row counts if a disk has it, or if enough of its elements exist.
func (t *truth) rows(s storedStripe) (have, need int) {
	g, cid, thresholds := s.group, s.cid, t.Thresholds(s.group)
	var rows avid.Seats
	var sources []*disk
	need = thresholds.Quorum
	for _, d := range t.disks {
		if h := d.holding(g, cid); h.Header != nil && d.liar == nil {
			if sources, need = append(sources, d), h.Header.Needed(); h.Row {
				rows.Add(d.Seatings()[g].Seat)
			}
		}
		if rows.Len() >= need {
			return rows.Len(), need
		}
	}
	for row := range thresholds.All().Without(rows).Each() {
		var left, right avid.Seats
		for _, d := range sources {
			if d.gives(g, cid, avid.Ask{Part: avid.RowInfo, For: row}) {
				left.Add(d.Seatings()[g].Seat)
			}
			if d.gives(g, cid, avid.Ask{Part: avid.RightInfo, For: row}) {
				right.Add(d.Seatings()[g].Seat)
			}
		}
		if left.Len()+right.Len() >= need {
			rows.Add(row)
		}
	}
	return rows.Len(), need
}

// lives reports whether a pin is sealed on an honest disk, and unpinned on none.
func (t *truth) lives(p *pin) bool {
	return !t.unpinned[p.id] && slices.ContainsFunc(t.disks, func(d *disk) bool { return d.liar == nil && d.sealed(p.id) })
}

// missing returns the acknowledged stripes of a group of which a disk lacks its share.
func (t *truth) missing(d *disk, g swarm.GroupID) (stripes []storedStripe) {
	placed := d.Seatings()[g].Seat == slices.Index(t.Group(g).Seats, d.self)
	for _, p := range t.ledger.pins {
		for _, s := range p.stored {
			if !t.unpinned[p.id] && s.group == g && (!placed || !d.holding(g, s.cid).Whole()) {
				stripes = append(stripes, s)
			}
		}
	}
	return stripes
}

// keepsRecords reports whether a group's seals and heads are in use, or have yet to be handed down.
func (t *truth) keepsRecords(g swarm.GroupID) bool {
	return t.GenerationOf(g).Stage != swarm.Preparing && !t.Superseded(g)
}

// lack names something acknowledged that the holder of a seat has yet to learn.
func (t *truth) lack(d *disk, g swarm.GroupID) string {
	if stripes := t.missing(d, g); len(stripes) > 0 {
		return fmt.Sprintf("%s lacks its share of %s in group %d", d.name, short(stripes[0].cid), g)
	}
	for _, p := range t.ledger.pins {
		switch {
		case !t.keepsRecords(g) || !t.Covers(g, p.gateway.writer):
		case p.gone != 0 && d.sealed(p.id):
			return fmt.Sprintf("%s has not learnt that %s is unpinned", d.name, short(p.id))
		case p.sealed && p.sealedIn <= t.GenerationOf(g).ID && !t.unpinned[p.id] && !d.sealedIn(g, p.id):
			return fmt.Sprintf("%s lacks the seal of %s", d.name, short(p.id))
		}
	}
	return ""
}

// rebuilt reports whether the holder of a seat has all that the seat is counted on for.
func (t *truth) rebuilt(d *disk, g swarm.GroupID) bool {
	if !d.Seatings()[g].Informed || t.lack(d, g) != "" || len(must(d.Missing(g, nil, 1))) > 0 {
		return false
	}
	if t.GenerationOf(g).Stage == swarm.Inheriting && !d.Seatings()[g].Inherited {
		return false
	}
	own := d.heads(g)
	for _, node := range t.Group(g).Seats {
		other := t.diskOf(node)
		for _, id := range must(other.Instances(g, nil, everything)) { // the hostile writer's too
			if h := d.holding(g, id.CID); !h.Whole() && !h.Invalid && !d.unpinned(id.Pin) && must(other.Instance(g, id)).State.Done {
				return false
			}
		}
		for _, head := range other.heads(g) {
			if t.keepsRecords(g) && head.Writer() != t.machines[hostileMachine].writer && !covers(own, head) {
				return false
			}
		}
	}
	return true
}

// endLosses takes a lost disk off the t once its seats are rebuilt, wherever they now
// are. A write that began before the loss may still count on it.
func (t *truth) endLosses() {
	for _, m := range t.machines {
		if m.loss == nil || m.loss.hidden || t.ledger.writingSince(m.loss.at) {
			continue
		}
		rebuilt := true
		for _, seat := range m.loss.seats {
			rebuilt = rebuilt && (t.Retired(seat.Group) || t.rebuilt(t.diskOf(t.Group(seat.Group).Seats[seat.Index]), seat.Group))
		}
		for g := range t.groupsOf(m) {
			rebuilt = rebuilt && t.rebuilt(t.diskOf(m.self), g)
		}
		if rebuilt {
			m.loss = nil
			m.note("what its disk lost is rebuilt")
		}
	}
}

// groupsOf yields the groups in which a machine holds a seat.
func (t *truth) groupsOf(m *machine) func(func(swarm.GroupID) bool) {
	return func(yield func(swarm.GroupID) bool) {
		for g := range t.GroupIDs() {
			if slices.Contains(t.Group(g).Seats, m.self) && !yield(g) {
				return
			}
		}
	}
}
