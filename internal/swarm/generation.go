package swarm

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// GrowLevel is the format level from which a swarm can have several generations.
	GrowLevel = 2
	// MaxAllGroups bounds the groups of all generations together, and so the gossip topics
	// that one node may have to follow.
	MaxAllGroups = 2 * MaxGroups
	// MaxGroupID leaves the numbers above it to journals that are no group's own.
	MaxGroupID = 0x7ffe
)

// GenerationID counts a swarm's generations from 0. None is used twice.
type GenerationID uint8

// Number is what users call the generation. The first is 1.
func (id GenerationID) Number() int { return int(id) + 1 }

// Stage says what a generation may be used for. The numbers are stored.
type Stage uint8

// A new generation is Preparing, then Inheriting, then Opened. Once it has a successor and
// holds nothing it is Closed, and then retired: the descriptor no longer lists it.
const (
	// Opened takes stripes that are coded for its seats.
	Opened Stage = iota
	// Preparing takes nothing yet. Its seats copy the seals and heads of the generation before.
	Preparing
	// Inheriting is active, and the generation before is frozen: it takes no seal or head. A
	// seat serves those only once it has heard from k frozen ones.
	Inheriting
	// Closed takes no stripes, so that its seats can say for good that they have none.
	Closed
)

func (s Stage) String() string {
	return [...]string{Opened: "open", Preparing: "preparing", Inheriting: "inheriting", Closed: "closed"}[s]
}

// Growing reports whether the generation has yet to get the seals and heads of the one before.
func (s Stage) Growing() bool { return s == Preparing || s == Inheriting }

// Generation is a set of groups with one number of seats. Each has more seats than the one
// before, so a stripe's header says which it belongs to.
type Generation struct {
	ID    GenerationID
	Seats int
	Stage Stage

	groups int
}

func (gen Generation) first() GroupID { return GroupID(int(gen.ID) * gen.groups) }

// GroupIDs yields its groups in order.
func (gen Generation) GroupIDs() iter.Seq[GroupID] { return groupsOf([]Generation{gen}) }

// GroupOf returns its group for a CID's digest or a writer's key.
func (gen Generation) GroupOf(hash [32]byte) GroupID {
	return gen.first() + GroupID(binary.BigEndian.Uint64(hash[:])%uint64(gen.groups))
}

// Thresholds returns those of each of its groups.
func (gen Generation) Thresholds() avid.Thresholds { return avid.ThresholdsOf(gen.Seats) }

// in returns its part of a list that has a place for every group id.
func (gen Generation) in(groups []Group) []Group { return groups[gen.first():][:gen.groups] }

func groupsOf(generations []Generation) iter.Seq[GroupID] {
	return func(yield func(GroupID) bool) {
		for _, gen := range generations {
			for i := range GroupID(gen.groups) {
				if !yield(gen.first() + i) {
					return
				}
			}
		}
	}
}

// Generations returns those that are not retired, oldest first. Do not change the slice.
func (d *Descriptor) Generations() []Generation { return d.generations }

// Newest returns the last generation, which may be Preparing.
func (d *Descriptor) Newest() Generation { return d.generations[len(d.generations)-1] }

// Active returns the generation that takes new objects, and keeps all seals and heads.
func (d *Descriptor) Active() Generation {
	if d.Newest().Stage == Preparing {
		return d.generations[len(d.generations)-2]
	}
	return d.Newest()
}

// Generation looks one up. For one that d does not list, it has no seats and is Closed.
func (d *Descriptor) Generation(id GenerationID) Generation {
	if i := slices.IndexFunc(d.generations, func(gen Generation) bool { return gen.ID == id }); i >= 0 {
		return d.generations[i]
	}
	return Generation{ID: id, Stage: Closed, groups: d.Groups()}
}

// GenerationOf is Generation for the one that a group belongs to.
func (d *Descriptor) GenerationOf(g GroupID) Generation {
	return d.Generation(GenerationID(min(int(g)/d.Groups(), encoding.MaxSeats)))
}

// GenerationFor returns the generation that has so many seats.
func (d *Descriptor) GenerationFor(seats int) (Generation, bool) {
	if i := slices.IndexFunc(d.generations, func(gen Generation) bool { return gen.Seats == seats }); i >= 0 {
		return d.generations[i], true
	}
	return Generation{}, false
}

// GroupIDs yields the groups of all generations, in order.
func (d *Descriptor) GroupIDs() iter.Seq[GroupID] { return groupsOf(d.generations) }

// GroupOf returns a stripe's group, or false if no generation has its number of seats.
func (d *Descriptor) GroupOf(header *kzgfree.Header) (GroupID, bool) {
	gen, ok := d.GenerationFor(header.Seats())
	if !ok {
		return 0, false
	}
	return gen.GroupOf(header.CID()), true
}

// Covers reports whether a CID or a writer's key falls into a group, within that group's generation.
func (d *Descriptor) Covers(g GroupID, hash [32]byte) bool {
	return d.GenerationOf(g).GroupOf(hash) == g
}

// Home returns the group that keeps a writer's seals and heads.
func (d *Descriptor) Home(writer sign.PublicKey) GroupID { return d.Active().GroupOf(writer) }

// Thresholds returns those of a group.
func (d *Descriptor) Thresholds(g GroupID) avid.Thresholds { return d.GenerationOf(g).Thresholds() }

// Elder returns the group whose seals and heads a group has yet to get.
func (d *Descriptor) Elder(g GroupID) (GroupID, bool) {
	return g - GroupID(d.Groups()), d.GenerationOf(g).Stage.Growing()
}

// Heir is the reverse of Elder.
func (d *Descriptor) Heir(g GroupID) (GroupID, bool) {
	heir := g + GroupID(d.Groups())
	return heir, d.GenerationOf(heir).Stage.Growing()
}

// Superseded reports whether a group's seals and heads are all at k seats of a later generation.
func (d *Descriptor) Superseded(g GroupID) bool {
	_, needed := d.Heir(g)
	return d.GenerationOf(g).ID < d.Active().ID && !needed
}

// Retired reports whether a group belonged to a generation that has been retired.
func (d *Descriptor) Retired(g GroupID) bool {
	gen := d.GenerationOf(g)
	return gen.Seats == 0 && gen.ID < d.Newest().ID
}

// Outgrows reports whether d has taken a step that other has not, and that cannot be taken back:
// it has a further generation, has brought the newest further, or has retired one.
func (d *Descriptor) Outgrows(other *Descriptor) bool {
	ours, theirs := d.Newest(), other.Newest()
	return ours.ID > theirs.ID ||
		ours.ID == theirs.ID && ours.Stage != theirs.Stage && theirs.Stage.Growing() && ours.Stage != Preparing ||
		slices.ContainsFunc(other.generations, func(gen Generation) bool { return d.Retired(gen.first()) })
}

// Grow adds a generation, and seats it on those of the placeable members that are chosen.
func (r *Draft) Grow(seats int, chosen func(sign.PublicKey) bool) error {
	last := r.generations[len(r.generations)-1]
	next := Generation{ID: last.ID + 1, Seats: seats, Stage: Preparing, groups: last.groups}
	nodes := r.placeable(chosen)
	switch {
	case r.Level < GrowLevel:
		return fault.Conflict.Errorf("a swarm can grow from format level %d on: first run `avidp2p swarm upgrade`", GrowLevel)
	case seats <= last.Seats || seats > encoding.MaxSeats:
		return fault.Malformed.Errorf("the swarm has %d seats, so it can grow to between %d and %d, not to %d", last.Seats, last.Seats+1, encoding.MaxSeats, seats)
	case last.Stage.Growing():
		return fault.Conflict.Errorf("the swarm is still growing to %d seats; `avidp2p swarm ls` shows what that waits for", last.Seats)
	case len(nodes) < seats:
		return fault.Conflict.Errorf("%d seats need %d storage nodes, and the swarm has %d: add more with `avidp2p swarm invite`", seats, seats, len(nodes))
	case (len(r.generations)+1)*last.groups > MaxAllGroups:
		return fault.Conflict.Errorf("a swarm of %d groups has room for %d generations: first empty the oldest with `avidp2p pin convert --all`", last.groups, len(r.generations))
	case (next.ID.Number())*last.groups > MaxGroupID:
		return fault.Conflict.Errorf("a swarm of %d groups cannot grow more than %d times", last.groups, last.ID)
	}
	r.generations, r.Groups = append(r.generations, next), append(r.Groups, make([]Group, last.groups)...)
	r.planGeneration(next, nodes, nil, nil)
	return nil
}

// SetStage moves a generation on.
func (r *Draft) SetStage(id GenerationID, stage Stage) {
	r.generations[slices.IndexFunc(r.generations, func(gen Generation) bool { return gen.ID == id })].Stage = stage
}

// Retire takes a generation out of the swarm. Its seats then delete what they have of it.
func (r *Draft) Retire(id GenerationID) {
	r.generations = slices.DeleteFunc(r.generations, func(gen Generation) bool { return gen.ID == id })
	clear(r.prev.Generation(id).in(r.Groups))
}

// renews reports whether a generation's groups get new Views, though their seats stay. That ends
// the requests that were made for its last stage, and has its seats catch up afresh. A
// generation is frozen in this way: its View changes in the epoch in which its heir becomes active.
func (r *Draft) renews(gen Generation) bool {
	newest := r.generations[len(r.generations)-1]
	moved := func(gen Generation) bool { return r.prev.Generation(gen.ID) != gen }
	return moved(gen) || gen.ID+1 == newest.ID && newest.Stage.Growing() && moved(newest)
}

// checkGenerations checks what one descriptor says of them.
func checkGenerations(generations []Generation, level int) error {
	newest := generations[len(generations)-1]
	if newest.ID > 0 && level < GrowLevel {
		return fmt.Errorf("only format level %d has generations", GrowLevel)
	}
	if len(generations)*newest.groups > MaxAllGroups || newest.ID.Number()*newest.groups > MaxGroupID || int(newest.ID) >= encoding.MaxSeats {
		return errors.New("it has too many generations")
	}
	for i, gen := range generations {
		switch {
		case gen.Seats < encoding.MinSeats || gen.Seats > encoding.MaxSeats:
			return fmt.Errorf("a group has %d to %d seats, not %d", encoding.MinSeats, encoding.MaxSeats, gen.Seats)
		case i > 0 && (gen.ID <= generations[i-1].ID || gen.Seats <= generations[i-1].Seats):
			return errors.New("each generation must have more seats than the one before")
		case gen.Stage > Closed, gen.Stage == Closed && gen == newest,
			gen.Stage.Growing() && (gen != newest || i == 0 || generations[i-1].ID+1 != gen.ID || generations[i-1].Stage != Opened):
			return fmt.Errorf("generation %d is at an impossible stage", gen.ID.Number())
		}
	}
	return nil
}

// checkGrowth refuses a later descriptor that takes back or changes a generation.
func (d *Descriptor) checkGrowth(next *Descriptor) error {
	if d.Outgrows(next) {
		return errors.New("it takes back a step of the swarm's growth")
	}
	for _, gen := range next.generations {
		if was := d.Generation(gen.ID); was.Seats != gen.Seats && (gen.ID <= d.Newest().ID || gen.Seats <= d.Newest().Seats) {
			return errors.New("it changes the seats of a generation")
		}
	}
	return nil
}
