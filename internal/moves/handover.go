package moves

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Obstacle says what a learner waits for before it takes its seat, or is empty if it
// can take the seat now.
//
// A new holder lacks the latest writes until it has caught up once more, so a switch
// makes its seat a fault for a while. The group must be able to afford that, with the
// faults that its other seats have.
func (s Survey) Obstacle(g swarm.GroupID, l swarm.Learner) string {
	switch f := s.learnerFault(l.Node, g); {
	case s.leaving(l.Node):
		return fmt.Sprintf("another node, since %s is leaving", s.Name(l.Node))
	case f != health.Failing && s.Reports[l.Node].Full:
		return s.awaited(l.Node, health.Full)
	case health.Passing(f):
		return s.awaited(l.Node, f)
	}
	holder := s.Group(g).Seats[l.Seat]
	f, report := s.faultOf(holder, g), s.Reports[holder]
	// Such a holder stays a fault however long it is waited for, and two of them would
	// wait for each other. Replacing it adds no fault, and it keeps its shares meanwhile.
	if f == health.Failing || f == health.FailingAudits || f == health.Rebuilding && report.Full && report.Missing > 0 {
		return ""
	}
	cost := 1
	if health.Passing(f) {
		cost = 0
	}
	if s.margin(g, health.Passing) >= cost {
		return ""
	}
	others := slices.DeleteFunc(s.Reports.Faulty(s.Descriptor, g, health.Passing), func(node sign.PublicKey) bool { return node == holder })
	worst := slices.MinFunc(others, func(a, b sign.PublicKey) int { return cmp.Compare(s.faultOf(a, g), s.faultOf(b, g)) })
	if f = s.faultOf(worst, g); f == health.Rebuilding && s.Reports[worst].Full {
		f = health.Full
	}
	return s.awaited(worst, f)
}

func (s Survey) awaited(node sign.PublicKey, f health.Fault) string {
	switch f {
	case health.Silent:
		return s.Name(node) + ", which is down, to return or be removed"
	case health.Failing:
		return s.Name(node) + ", which is failing, to be repaired or removed"
	case health.FailingAudits:
		return s.Name(node) + ", which is failing audits, to be repaired or removed"
	case health.Full:
		return s.Name(node) + ", which is full, to get room or be removed"
	}
	return s.Name(node) + " to catch up"
}

// switchSeats gives at most one seat in each group to its learner. That is one which
// is ready for it, or else one that is to rebuild the seat of a node in dead.
// It returns the nodes that lost a seat in the second way.
func (s Survey) switchSeats(r *swarm.Draft, dead []sign.PublicKey) (evicted []sign.PublicKey) {
	for g := range s.GroupIDs() {
		group, planned := s.Group(g), r.Groups[g].Learners
		ready := slices.IndexFunc(planned, func(l swarm.Learner) bool { return slices.Contains(group.Learners, l) && s.Obstacle(g, l) == "" })
		heir := slices.IndexFunc(planned, func(l swarm.Learner) bool {
			return slices.Contains(dead, group.Seats[l.Seat]) && !s.unfit(l.Node) && !s.leaving(l.Node)
		})
		if ready >= 0 {
			r.Switch(g, planned[ready].Seat)
		} else if heir >= 0 {
			if holder := group.Seats[planned[heir].Seat]; !slices.Contains(evicted, holder) {
				evicted = append(evicted, holder)
			}
			r.Switch(g, planned[heir].Seat)
		}
	}
	return evicted
}
