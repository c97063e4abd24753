// Package moves holds the admin's rules: where seats should go, when a seat may
// change hands, and when a node may leave. It does no I/O and reads no clock, and it
// judges every seat by package health.
//
// The invariant: unless a user forces it, no change takes a group beyond t faults, and
// no node stops being a member while its disk may hold shares that a group cannot do
// without. A node that has lost its seats is still asked for shares while it is a member.
package moves

import (
	"slices"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Survey is what the members that are up say of themselves, set against one epoch.
type Survey struct {
	*swarm.Descriptor
	Reports health.Reports
	Labels  map[sign.PublicKey]Label
	// Bench holds the nodes that get no seats, because they have been at fault for too long.
	Bench []health.Benched
}

// Label is the name and zone in a node's settings. An empty name keeps the listed one.
type Label struct{ Name, Zone string }

// Silent reports whether the node gave no report.
func (s Survey) Silent(node sign.PublicKey) bool {
	_, answered := s.Reports[node]
	return !answered
}

// Faults returns what keeps a storage node from being relied on, the worst first.
func (s Survey) Faults(node sign.PublicKey) []health.Fault {
	var faults []health.Fault
	if s.Silent(node) {
		return []health.Fault{health.Silent}
	}
	for g := range s.GroupIDs() {
		if s.holds(node, g) {
			faults = append(faults, s.faultOf(node, g))
		}
	}
	// These two also matter in a node that has no seat, or some other fault.
	if s.Reports[node].Failing {
		faults = append(faults, health.Failing)
	}
	if s.Reports[node].Full {
		faults = append(faults, health.Full)
	}
	slices.Sort(faults)
	return slices.DeleteFunc(slices.Compact(faults), func(f health.Fault) bool { return !health.Any(f) })
}

// Settled reports whether no seat is moving or due to move, and no member is leaving.
func (s Survey) Settled() bool {
	if s.Forming() || s.moving() || s.Newest().Stage.Growing() {
		return false
	}
	// A node that is only silent is still due its part of the seats.
	r, pool := s.Draft(), s.pool(s.Placeable(), s.Newest().Seats)
	vacancies := s.vacancies(func(node sign.PublicKey) bool { return s.benched(node) && s.unfit(node) })
	avoid := slices.DeleteFunc(slices.Clone(pool), func(node sign.PublicKey) bool { return !s.cannotStore(node) })
	r.PlanAmong(s.pools(s.Placeable()), append(avoid, s.cramped(pool, vacancies)...), nil)
	s.vet(r, vacancies, false)
	return !r.Changed()
}

func among(nodes []sign.PublicKey) func(sign.PublicKey) bool {
	return func(node sign.PublicKey) bool { return slices.Contains(nodes, node) }
}

func (s Survey) moving() bool {
	_, learning := s.Load()
	return len(learning) > 0 || slices.ContainsFunc(s.Members(), func(m swarm.Member) bool { return m.Leaving })
}

// draining reports whether a leaving node still holds a seat.
func (s Survey) draining() bool {
	seats, _ := s.Load()
	return slices.ContainsFunc(s.Members(), func(m swarm.Member) bool { return m.Leaving && seats[m.Node] > 0 })
}

func (s Survey) leaving(node sign.PublicKey) bool {
	m, _ := s.Member(node)
	return m.Leaving
}

func (s Survey) holds(node sign.PublicKey, g swarm.GroupID) bool {
	return slices.Contains(s.Group(g).Seats, node)
}

func (s Survey) faultOf(holder sign.PublicKey, g swarm.GroupID) health.Fault {
	return s.Reports.FaultOf(holder, g, s.Group(g).View)
}

// learnerFault takes only a report on this very epoch, since no other is sure to be
// about the seat that the node is learning now.
func (s Survey) learnerFault(learner sign.PublicKey, g swarm.GroupID) health.Fault {
	return s.Reports.FaultOf(learner, g, s.Epoch())
}

func (s Survey) margin(g swarm.GroupID, counts func(health.Fault) bool) int {
	return s.Reports.Margin(s.Descriptor, g, counts)
}

func (s Survey) cannotStore(node sign.PublicKey) bool {
	r := s.Reports[node]
	return r.Failing || r.Full || r.Convicted()
}

// unfit reports whether the node would be a poor choice for a further seat.
func (s Survey) unfit(node sign.PublicKey) bool { return s.Silent(node) || s.cannotStore(node) }
