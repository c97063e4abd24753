package moves

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Risk is why a silent node cannot be given up yet. Its zero value is no risk.
type Risk struct {
	// Others are the faulty holders of one of the node's groups, besides the node.
	Others []sign.PublicKey
	Group  swarm.GroupID
	// Copyable is true if no group has too many faults but for nodes that have all the
	// shares that they can get. Successors can then copy the seats before they take them.
	Copyable bool
}

// RiskOfRemoving judges the removal of a silent storage node, as a user asks for it.
//
// A stripe can be rebuilt from the other seats only while its group has at most t
// faults. Beyond that, the node's disk may be what saves it. That holds too where the
// node is only a former holder, and its successor is among the faults.
//
// A leaving node that has no seat left is in nobody's way, so it is held to the
// stricter rule by which it is released unasked.
func (p *Planner) RiskOfRemoving(s Survey, node sign.PublicKey) Risk {
	seats, _ := s.Load()
	strict := seats[node] == 0 && s.leaving(node)
	risk := Risk{Copyable: seats[node] > 0}
	for g := range s.GroupIDs() {
		least := 0
		if strict {
			least = s.Thresholds(g).Faults
		}
		if !s.holds(node, g) && !p.history[node].mayHaveShares(g) || s.margin(g, health.Any) >= least {
			continue
		}
		beyond := s.margin(g, health.Passing) < 0
		if risk.Others == nil || beyond && risk.Copyable {
			risk.Group = g
			risk.Others = slices.DeleteFunc(s.Reports.Faulty(s.Descriptor, g, health.Any), func(other sign.PublicKey) bool { return other == node })
		}
		risk.Copyable = risk.Copyable && !beyond
	}
	if risk.Others == nil {
		return Risk{}
	}
	return risk
}

// mayEvict reports whether a silent node's seats may go to nodes that have yet to
// rebuild them. Each such seat is a fault before and after. But its new holder has to
// rebuild from the other seats, and with more than t faults they may not have enough.
func (s Survey) mayEvict(node sign.PublicKey) bool {
	for g := range s.GroupIDs() {
		if s.holds(node, g) && s.margin(g, health.Any) < 0 {
			return false
		}
	}
	return true
}

// drained reports whether a node says that it has nothing left to hand over. It drops
// shares only once their new holder has them, so that is proof. But storage that has
// not opened (epoch 0) or cannot be read looks empty too, whatever it holds.
func (s Survey) drained(node sign.PublicKey) bool {
	report, answered := s.Reports[node]
	return answered && !report.Failing && report.Epoch >= s.Epoch() && report.Stripes == 0 && len(report.Former) == 0
}

// leavers returns the leaving nodes that can be released, and the silent ones whose
// seats can be given away. One that cannot say what it holds is released when every
// group that it may have shares of is whole, since none then needs them.
func (p *Planner) leavers(s Survey, now time.Time) (released, dead []sign.PublicKey) {
	seats, learning := s.Load()
	for _, m := range s.Members() {
		switch node, past := m.Node, p.history[m.Node]; {
		case !m.Leaving:
		case seats[node] > 0:
			if past.silent.lasted(p.Dead, now) && s.mayEvict(node) {
				dead = append(dead, node)
			}
		case learning[node] > 0:
		case s.drained(node), past.unaccounted.lasted(p.Dead, now) && p.RiskOfRemoving(s, node).Others == nil:
			released = append(released, node)
		}
	}
	return released, dead
}

// Evict gives a leaving node's seats to others at once, and reports whether none is
// left. That takes a second epoch where a successor is a learner for another seat.
func (s Survey) Evict(r *swarm.Draft, node sign.PublicKey) (done bool) {
	staying := slices.DeleteFunc(s.Placeable(), func(other sign.PublicKey) bool { return other == node })
	r.PlanAmong(s.pools(slices.Clone(staying)), slices.DeleteFunc(staying, func(other sign.PublicKey) bool { return !s.unfit(other) }), func(g swarm.GroupID, l swarm.Learner) bool {
		return s.Group(g).Seats[l.Seat] == node && s.unfit(l.Node)
	})
	s.vet(r, nil, false)
	done = true
	for g, group := range r.Groups {
		if seat := slices.Index(group.Seats, node); seat >= 0 && !r.Switch(swarm.GroupID(g), seat) {
			done = false
		}
	}
	return done
}

// Release ends the storage of a node that holds no seat. The admin's own node
// stays a member, or nobody could change the swarm again.
func Release(r *swarm.Draft, node sign.PublicKey) {
	i := slices.IndexFunc(r.Members, func(m swarm.Member) bool { return m.Node == node })
	if i < 0 || node != r.AdminNode {
		r.RemoveMember(node)
		return
	}
	r.Members[i].Role, r.Members[i].Leaving, r.Members[i].Capacity = swarm.RoleWriter, false, 0
}
