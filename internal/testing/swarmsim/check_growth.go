package swarmsim

import (
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// growthState is what the checker needs to follow records from one generation to the next. The
// world's lock guards it.
type growthState struct {
	// due counts the plan's Growths that the rounds so far have asked for.
	due int
	// sent holds the earliest record in which any seat was sent each value of a head.
	sent    map[headValue]record.Signed[record.Head]
	commits []commit
	// upheavals counts the lost disks and the seats that have moved.
	upheavals int
}

type headValue struct {
	writer sign.PublicKey
	name   string
	value  kzgfree.CID
}

// commit is a value of a head that was acknowledged by this generation, or by an earlier one.
type commit struct {
	head record.Signed[record.Head]
	in   swarm.GenerationID
}

// generationWith returns the one that has, had or will have so many seats. It needs the lock.
func (w *world) generationWith(seats int) swarm.Generation {
	return w.epoch().Generation(swarm.GenerationID(1 + slices.Index(w.Growths, seats)))
}

// noteHead keeps the record behind a commit, which stripe.Term does not show. It needs the lock.
func (w *world) noteHead(x *exchange) {
	if len(w.Growths) == 0 || x.method.Op != method.Head.Op {
		return
	}
	head := must(record.Load[record.Head](w.epoch().ID(), decode[wire.Keep](x.request).Record))
	key := headValue{head.Writer(), string(head.Body().Name), head.Body().Value}
	if first, known := w.growth.sent[key]; head.Body().Sequence > 0 && (!known || first.Body().After(head.Body())) {
		w.growth.sent[key] = head
	}
}

// noteCommit needs the lock.
func (p *process) noteCommit(name string, value kzgfree.CID) {
	if w := p.world; len(w.Growths) > 0 {
		in := p.members.Current().Active().ID
		w.growth.commits = append(w.growth.commits, commit{w.growth.sent[headValue{p.writer, name, value}], in})
		w.checkLateRecord(in)
	}
}

// checkLateRecord looks at once when a gateway that has missed a growth is told that its record is
// stored. A moment later, the new seats may have come by it. It needs the lock.
func (w *world) checkLateRecord(in swarm.GenerationID) {
	if w.ctx.Err() == nil && in < w.epoch().Active().ID {
		w.tally.add("growth: old seats acknowledge after the freeze is signed")
		t := w.truth()
		defer t.close()
		t.checkHeirs()
	}
}

// checkHeirs fails if a new seat that has inherited lacks something that the old seats acknowledged.
func (t *truth) checkHeirs() {
	for _, d := range t.disks {
		for g, seating := range d.Seatings() {
			if seating.Inherited && !seating.Dropping && t.GenerationOf(g).Stage == swarm.Inheriting {
				t.checkHeir(d, g)
			}
		}
	}
}

// checkServing holds a new seat to the same when it first answers for seals or heads, whatever its disk says of it.
func (p *process) checkServing(x *exchange) {
	var g swarm.GroupID
	switch {
	case len(p.world.Growths) == 0:
		return
	case x.method.Op == method.Head.Op:
		g = decode[wire.Keep](x.request).Route.Group
	case x.method.Op == method.Seals.Op:
		g = decode[wire.Seals](x.request).Route.Group
	default:
		return
	}
	p.world.locked(func() {
		d := p.world.epoch()
		if p.ctx.Err() == nil && !p.served[g] && d.GenerationOf(g).Stage == swarm.Inheriting && slices.Contains(d.Group(g).Seats, p.self) {
			p.served[g] = true
			p.world.tally.add("growth: an inheriting seat serves")
			t := p.world.truth()
			defer t.close()
			t.checkHeir(t.diskOf(p.self), g)
		}
	})
}

func (t *truth) checkHeir(d *disk, g swarm.GroupID) {
	const kind = "a new seat lacks an acknowledged record"
	if d.loss != nil {
		return
	}
	owed := func(writer sign.PublicKey, in swarm.GenerationID) bool {
		return in < t.GenerationOf(g).ID && t.Covers(g, writer)
	}
	for _, p := range t.ledger.pins {
		if p.sealed && owed(p.gateway.writer, p.sealedIn) && !t.unpinned[p.id] && !d.sealedIn(g, p.id) {
			t.fail(kind, "%s stands for group %d without the seal of %s", d.name, g, short(p.id))
		}
	}
	heads := d.heads(g)
	for _, c := range t.growth.commits {
		if owed(c.head.Writer(), c.in) && !t.stolen(c.head.Writer()) && !covers(heads, c.head) {
			t.fail(kind, "%s stands for group %d without the value %d of the head %q", d.name, g, c.head.Body().Sequence, c.head.Body().Name)
		}
	}
}

// sealedIn reports whether the disk has a pin's seal for one of its seats.
func (d *disk) sealedIn(g swarm.GroupID, pin avid.PinID) bool {
	return must(d.Growth().SealedIn(g, pin))
}

// checkRetirements fails if an acknowledged stripe has gone with its generation, even one whose
// upload is not sealed yet.
func (t *truth) checkRetirements() {
	for _, p := range t.ledger.pins {
		for _, s := range p.stored {
			if t.Retired(s.group) && !t.unpinned[p.id] {
				t.fail("a generation is retired with data", "group %d had acknowledged %s under %s", s.group, short(s.cid), short(p.id))
			}
		}
	}
}

// growing names a generation that has yet to open.
func (t *truth) growing() string {
	if t.Newest().Stage.Growing() {
		return "the swarm is at " + describe(t.Descriptor)
	}
	return ""
}

// setAside counts the holders of a group that keep a damaged database. More than t keep its generation.
func (t *truth) setAside(g swarm.GroupID) (count int) {
	for _, node := range t.Group(g).Seats {
		if len(must(t.diskOf(node).SetAsideFolders())) > 0 {
			count++
		}
	}
	return count
}

// unretired names an older generation of which no disk has a stripe, or that is closed although one has.
func (t *truth) unretired() string {
	for _, gen := range t.Generations() {
		holds, salvageable := gen.ID == t.Active().ID, false
		for g := range gen.GroupIDs() {
			salvageable = salvageable || t.setAside(g) > gen.Thresholds().Faults
			holds = holds || slices.ContainsFunc(t.disks, func(d *disk) bool { return len(must(d.Instances(g, nil, 1))) > 0 })
		}
		if !holds && !salvageable || holds && gen.Stage == swarm.Closed {
			return fmt.Sprintf("generation %d is %v, and holds stripes: %v", gen.ID.Number(), gen.Stage, holds)
		}
	}
	return ""
}
