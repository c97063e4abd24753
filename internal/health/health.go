// Package health is the one account of faults. FaultOf says whether a seat can be
// relied on, and Margin how many more seats a group can lose. Whatever shows the
// swarm's condition, or decides to move, evict or drop, asks these two. It does no I/O.
//
// The invariant: once a fault has had time to show, no margin exceeds the true one.
// A report is its node's own word, so a liar can pass for sound until audits show that
// it lacks shares. Until then it is one of the t that every other rule allows for.
package health

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// BlankGrace is how long old disks are waited for, once a group has lost all of its own.
const BlankGrace = 30 * 24 * time.Hour

// Report is what a node says of its own storage. A node of format level 1 leaves
// out the fields after Filled.
type Report struct {
	// Epoch is the one that the rest refers to. It is 0, and the rest means
	// nothing, until the node's storage has opened.
	Epoch uint64 `cbor:"epoch"`
	State string `cbor:"state"`
	// Capacity is the room for shares, used or not, in bytes.
	Capacity int64 `cbor:"capacity"`
	Used     int64 `cbor:"used"`
	Stripes  int64 `cbor:"stripes"`
	Missing  int64 `cbor:"missing"`
	// Filled lists, in order, the groups in which the node has caught up since the
	// group's View and has its shares, as holder or learner of its present seat.
	Filled []swarm.GroupID `cbor:"filled"`

	// Stuck lists, in order, the groups that would be Filled but for stripes that
	// cannot be recovered although every seat answers.
	Stuck []swarm.GroupID `cbor:"stuck,omitempty"`
	// Failing is set while the node's disk cannot be written or read.
	Failing bool `cbor:"failing,omitempty"`
	// Full is set while the node has no room for further shares.
	Full bool `cbor:"full,omitempty"`
	// Former lists the seats that the node has given up and still has shares of.
	Former []Seat `cbor:"former,omitempty"`
	// Informed is for how many seconds the node has known the past of all its seats, on
	// the disk that it has now.
	Informed int64 `cbor:"informed,omitempty"`
	// Forgotten counts the stripes that the node has shares of, and that too few other seats
	// remember for any of them to miss one. It is a lower bound.
	Forgotten int64 `cbor:"forgotten,omitempty"`
	// Accused lists the peers that fail the node's audits, and Unheard those that do not answer it.
	Accused []sign.PublicKey `cbor:"accused,omitempty"`
	Unheard []sign.PublicKey `cbor:"unheard,omitempty"`
	// Evasive lists the peers that have long excused themselves from the node's audits.
	Evasive []sign.PublicKey `cbor:"evasive,omitempty"`
	// Bench lists the nodes that the admin's node gives no seats. From any other it means nothing.
	Bench []Benched `cbor:"bench,omitempty"`
	// Holds lists the generations before the active one in which the node has stripes, or has
	// an upload under way.
	Holds []swarm.GenerationID `cbor:"holds,omitempty"`
	// Renewing lists the groups that are not Filled only because a generation has just changed its stage.
	Renewing []swarm.GroupID `cbor:"renewing,omitempty"`
	// SetAside is set if the swarm has several generations, and the node a database that was set aside.
	SetAside bool `cbor:"set_aside,omitempty"`
	// Blank is set if the node has started on an empty disk within BlankGrace, and has found nothing
	// of some older generation since.
	Blank bool `cbor:"blank,omitempty"`

	convicted, twoFaced bool
}

// Benched is a node that has been at fault for so long that it gets no seats.
type Benched struct {
	_    struct{} `cbor:",toarray"`
	Node sign.PublicKey
	// Replaced is set once some of its seats have gone to others, or are on their way.
	Replaced bool
	// Wait is for how many more seconds it must be sound before it is used again.
	Wait uint32
}

// Seat names a seat of the swarm.
type Seat struct {
	_     struct{} `cbor:",toarray"`
	Group swarm.GroupID
	Index int
}

// Reports holds the reports of the nodes that answered.
type Reports map[sign.PublicKey]Report

// Fault says why a seat cannot be relied on.
type Fault uint8

// The faults.
const (
	// Sound is no fault.
	Sound Fault = iota
	// Silent is a node that does not answer.
	Silent
	// Failing is a node whose disk does not work.
	Failing
	// FailingAudits is a node that cannot show shares which it should have, as t+1 seats find.
	FailingAudits
	// Rebuilding is a node that is catching up, or fetching shares that it lacks.
	Rebuilding
	// Stuck is a node that has every share that can be had, and still lacks some.
	Stuck
	// Full is a node that has its shares, and no room for more.
	Full
)

func (f Fault) String() string {
	return [...]string{
		Sound: "sound", Silent: "down", Failing: "failing", FailingAudits: "failing audits", Rebuilding: "rebuilding", Stuck: "lacking shares", Full: "full",
	}[f]
}

// Audited reports whether a seat with this fault is held to its word that it has all the shares that can be had.
func (f Fault) Audited() bool { return f == Sound || f == Stuck }

// Any counts every fault. A margin that is shown to a user, or that lets shares be
// given up for good, takes this.
func Any(f Fault) bool { return f != Sound }

// Passing counts the faults that waiting can end. A move that copies a seat's shares
// takes this: it loses nothing that a Stuck seat has, and it is the cure for a Full one.
func Passing(f Fault) bool { return f != Sound && f != Stuck && f != Full }

// Absent counts the seats that take no part in reads and writes.
func Absent(f Fault) bool { return f == Silent || f == Failing }

// FaultOf judges a holder or a learner of a group. Only a report on the epoch since,
// or on a later one, is about that seat.
func (r Reports) FaultOf(node sign.PublicKey, g swarm.GroupID, since uint64) Fault {
	report, answered := r[node]
	_, filled := slices.BinarySearch(report.Filled, g)
	_, stuck := slices.BinarySearch(report.Stuck, g)
	switch {
	case !answered:
		return Silent
	case report.Failing:
		return Failing
	case report.convicted:
		return FailingAudits
	case report.Epoch < since || !filled && !stuck || report.twoFaced:
		return Rebuilding
	case !filled:
		return Stuck
	case report.Full:
		return Full
	}
	return Sound
}

// Faulty returns the holders of a group's seats that have a fault that counts.
func (r Reports) Faulty(d *swarm.Descriptor, g swarm.GroupID, counts func(Fault) bool) []sign.PublicKey {
	group := d.Group(g)
	return slices.DeleteFunc(slices.Clone(group.Seats), func(node sign.PublicKey) bool { return !counts(r.FaultOf(node, g, group.View)) })
}

// Margin returns how many more seats a group can lose. Below zero, it has more faults
// than the protocol allows for.
func (r Reports) Margin(d *swarm.Descriptor, g swarm.GroupID, counts func(Fault) bool) int {
	return len(d.Group(g).Seats) - len(r.Faulty(d, g, counts)) - d.Thresholds(g).Quorum
}

// Weakest returns the least Margin of all groups that may hold something.
func (r Reports) Weakest(d *swarm.Descriptor, counts func(Fault) bool) int {
	least := d.Seats()
	for g := range d.GroupIDs() {
		if d.GenerationOf(g).Stage != swarm.Preparing {
			least = min(least, r.Margin(d, g, counts))
		}
	}
	return least
}

// Outlived reports whether the swarm has everything that a database held which was set aside
// so long ago. That all seats are sound does not show it: if all lost their databases, all
// have caught up with nothing. So each group must also have a quorum that has kept its own
// since before. Those seats knew of every stripe, and a seat that lacked one would not be sound.
func (r Reports) Outlived(d *swarm.Descriptor, ago time.Duration) bool {
	for g := range d.GroupIDs() {
		witnesses := 0
		for _, node := range d.Group(g).Seats {
			if r[node].Informed > int64(ago/time.Second)+1 {
				witnesses++
			}
		}
		lacking := func(f Fault) bool { return f != Sound && f != Full }
		if ago < 0 || witnesses < d.Thresholds(g).Quorum || len(r.Faulty(d, g, lacking)) > 0 {
			return false
		}
	}
	return true
}
