package repair

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// elders returns the seats whose seals and heads an assignment has to copy, while the swarm grows.
func elders(v *seat.View, a *seat.Assignment) []sign.PublicKey {
	if g, growing := v.Elder(a.Group); growing {
		return v.Group(g).Seats
	}
	return nil
}

// passElder notes that an elder's legacy has been read to the end, with nothing owed, and returns
// the writes that follow from it. An Assignment lasts for one stage, so what was read before the
// elders were frozen does not count afterwards.
func (p *Progress) passElder(v *seat.View, a *seat.Assignment, seating datastore.Seating, elder sign.PublicKey, since int64) []*datastore.Write {
	seats := elders(v, a)
	c := p.update(a, func(c *catchUp) { c.legacy = c.legacy.With(slices.Index(seats, elder), len(seats), since) })
	if a.Generation.Stage != swarm.Inheriting || !c.legacy.Complete || p.views.Inherited(a) || p.views.Current().Assigned[a.Group] != a {
		return nil
	}
	return []*datastore.Write{p.Store.Growth().SetInherited(seating, c.legacy.Since)}
}

// inherited reports whether a seat has all of its elders' records that its stage calls for.
func (p *Progress) inherited(a *seat.Assignment) bool {
	if a.Generation.Stage == swarm.Preparing {
		return p.of(a).legacy.Complete
	}
	return p.views.Inherited(a)
}

// testifyOnGenerations says what stands against retiring the older ones. It looks after the
// report's epoch was read, so it misses nothing that was acknowledged under an earlier one.
func (p *Progress) testifyOnGenerations(v *seat.View, r *health.Report) {
	for _, gen := range v.Generations() {
		if gen.ID >= v.Active().ID {
			break
		}
		some, err := p.holds(gen)
		if some || err != nil {
			r.Holds = append(r.Holds, gen.ID)
		}
		for g := range gen.GroupIDs() {
			switch seating := p.Store.Seatings()[g]; {
			case !seating.Blank:
			case some: // the generation has outlived this node's disk
				p.Store.Growth().ClearBlank(seating)
			case time.Since(time.UnixMilli(seating.Occupied)) < health.BlankGrace:
				r.Blank = true
			}
		}
	}
	if len(v.Generations()) > 1 {
		folders, err := p.Store.SetAsideFolders()
		r.SetAside = err != nil || len(folders) > 0
	}
}

func (p *Progress) holds(gen swarm.Generation) (bool, error) {
	for g := range gen.GroupIDs() {
		if _, seated := p.Store.Seatings()[g]; seated {
			if some, err := p.Store.Instances(g, nil, 1); err != nil || len(some) > 0 {
				return err == nil, err
			}
		}
	}
	return false, nil
}
