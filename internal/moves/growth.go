package moves

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Grow adds a generation to a draft, on nodes that can be relied on now.
func (s Survey) Grow(r *swarm.Draft, seats int) error {
	fit := func(node sign.PublicKey) bool { return !s.unfit(node) && !s.benched(node) }
	var unfit []string
	for _, node := range slices.DeleteFunc(s.Placeable(), fit) {
		unfit = append(unfit, s.Name(node))
	}
	if all := len(s.Placeable()); seats > s.Newest().Seats && seats <= all && seats > all-len(unfit) {
		return fault.Unavailable.Errorf("%d seats need %d sound storage nodes, and %s cannot be relied on now (see avidp2p swarm ls)", seats, seats, fault.List(unfit))
	}
	return r.Grow(seats, fit)
}

// changing reports whether some generation is between two lasting stages.
func (s Survey) changing() bool {
	return slices.ContainsFunc(s.Generations(), func(gen swarm.Generation) bool { return gen.Stage != swarm.Opened })
}

// advance moves each generation on by at most one stage, and reports whether it has opened one again.
func (p *Planner) advance(s Survey, r *swarm.Draft, now time.Time) (reopened bool) {
	p.reopening.forgive(p.Batch, now)
	newest := s.Newest()
	switch {
	// Enough old seats must know of the new generation before it takes stripes. Else they could
	// all tell a reader that has missed the epoch that there is no such stripe.
	case newest.Stage == swarm.Preparing && s.caughtUp(newest) && s.caughtUp(s.Active()):
		r.SetStage(newest.ID, swarm.Inheriting)
	// A seat that has caught up at this stage has inherited.
	case newest.Stage == swarm.Inheriting && s.caughtUp(newest):
		r.SetStage(newest.ID, swarm.Opened)
	}
	for _, gen := range s.Generations() {
		if gen.ID == newest.ID || gen.ID+1 == newest.ID && newest.Stage.Growing() {
			continue
		}
		switch closed := gen.Stage == swarm.Closed; {
		case closed && len(s.Holders(gen)) > 0:
			r.SetStage(gen.ID, swarm.Opened)
			reopened = true
		case !s.empty(gen):
		case closed:
			r.Retire(gen.ID)
		case !p.reopening.waits(sign.PublicKey{}, now):
			r.SetStage(gen.ID, swarm.Closed)
		}
	}
	return reopened
}

// caughtUp reports whether k seats of each group have caught up since the generation's stage began.
func (s Survey) caughtUp(gen swarm.Generation) bool {
	return s.Reports.WeakestOf(s.Descriptor, gen, health.Passing) >= 0
}

// Holders returns the members that say that they have something in a generation before the active
// one. Even one keeps it from being retired: its shares may be the last of a stripe.
func (s Survey) Holders(gen swarm.Generation) (nodes []sign.PublicKey) {
	for _, m := range s.Members() {
		if slices.Contains(s.Reports[m.Node].Holds, gen.ID) {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// empty reports whether a generation holds nothing. That is proof once it is Closed.
//
// A stripe is acknowledged only when k seats are done with it, each before it knew of the closing.
// Here k seats that know of it say that they have nothing. An honest seat would be among both.
//
// That reasoning fails if more than t seats have lost their databases. Those that were set aside,
// and the old disks of a group that has started blank, could still be salvaged, but only into a
// generation that is there.
func (s Survey) empty(gen swarm.Generation) bool {
	for g := range gen.GroupIDs() {
		if len(s.setAside(g)) > gen.Thresholds().Faults || s.blank(g) {
			return false
		}
	}
	return s.caughtUp(gen) && len(s.Holders(gen)) == 0
}

// setAside returns the holders of a group that have a database which was set aside.
func (s Survey) setAside(g swarm.GroupID) []sign.PublicKey {
	return slices.DeleteFunc(slices.Clone(s.Group(g).Seats), func(node sign.PublicKey) bool { return !s.Reports[node].SetAside })
}

// blank reports whether all of a group's seats that have caught up did so on empty disks. They
// would have nothing whatever the group had stored.
func (s Survey) blank(g swarm.GroupID) bool {
	witnesses := slices.DeleteFunc(slices.Clone(s.Group(g).Seats), func(node sign.PublicKey) bool { return health.Passing(s.faultOf(node, g)) })
	return len(witnesses) > 0 && !slices.ContainsFunc(witnesses, func(node sign.PublicKey) bool { return !s.Reports[node].Blank })
}
