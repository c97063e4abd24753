package health

import (
	"slices"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// MaxNamed bounds each of a report's lists of other nodes.
const MaxNamed = 32

// Convict marks the nodes that t+1 seats of one of their groups find failing audits. Call it
// once the reports are gathered. Of so many accusers one is honest. They must share a group,
// because t bounds the liars in a group, and not those in the swarm.
//
// A node could escape audits by telling its fellow seats of a fault that it hides from everyone
// else. So if it admits none here, and t+1 seats find it evasive or failing, it counts as
// rebuilding. That is no more than it has said itself. An honest node whose long fault has just
// ended is marked too, until its fellows have audited it, which takes about a minute.
func (r Reports) Convict(d *swarm.Descriptor) {
	for g := range d.GroupIDs() {
		seats, enough := d.Group(g).Seats, d.Thresholds(g).OneHonest
		accusers := r.witnessesIn(seats, accused)
		for node, witnesses := range r.witnessesIn(seats, suspected) {
			if report, answered := r[node]; answered && len(witnesses) >= enough {
				report.twoFaced = report.twoFaced || r.invitesAudits(d, node)
				report.convicted = report.convicted || len(accusers[node]) >= enough
				r[node] = report
			}
		}
	}
}

func accused(by Report) []sign.PublicKey   { return by.Accused }
func suspected(by Report) []sign.PublicKey { return slices.Concat(by.Accused, by.Evasive) }

// invitesAudits reports whether a node admits no fault for which any of its seats is spared audits.
func (r Reports) invitesAudits(d *swarm.Descriptor, node sign.PublicKey) bool {
	for g := range d.GroupIDs() {
		if group := d.Group(g); slices.Contains(group.Seats, node) && !r.FaultOf(node, g, group.View).Audited() {
			return false
		}
	}
	return true
}

// TwoFaced reports whether Convict has found that the report's node evades audits.
func (r Report) TwoFaced() bool { return r.twoFaced }

// Convicted reports whether Convict has marked the report's node.
func (r Report) Convicted() bool { return r.convicted }

// Accusations returns, for each node that some seats find failing audits, those seats. They are
// the ones of the node's group that has most of them.
func (r Reports) Accusations(d *swarm.Descriptor) map[sign.PublicKey][]sign.PublicKey {
	most := map[sign.PublicKey][]sign.PublicKey{}
	for g := range d.GroupIDs() {
		for node, found := range r.witnessesIn(d.Group(g).Seats, accused) {
			if len(found) > len(most[node]) {
				most[node] = found
			}
		}
	}
	return most
}

func (r Reports) witnessesIn(seats []sign.PublicKey, named func(Report) []sign.PublicKey) map[sign.PublicKey][]sign.PublicKey {
	accusers := map[sign.PublicKey][]sign.PublicKey{}
	for _, accuser := range seats {
		for _, node := range named(r[accuser]) {
			if node != accuser && slices.Contains(seats, node) && !slices.Contains(accusers[node], accuser) {
				accusers[node] = append(accusers[node], accuser)
			}
		}
	}
	return accusers
}

// Gone reports whether t+1 seats of one of a node's groups say that it does not answer them.
// Its silence is then more than a bad line between it and whoever asks.
func (r Reports) Gone(d *swarm.Descriptor, node sign.PublicKey) bool {
	for g := range d.GroupIDs() {
		seats := d.Group(g).Seats
		witnesses := slices.DeleteFunc(slices.Clone(seats), func(other sign.PublicKey) bool { return !slices.Contains(r[other].Unheard, node) })
		if slices.Contains(seats, node) && len(witnesses) >= d.Thresholds(g).OneHonest {
			return true
		}
	}
	return false
}

// GivenUp reports whether a node is silent, and has been at fault for so long that the admin's node
// gives its seats to others.
func (r Reports) GivenUp(d *swarm.Descriptor, node sign.PublicKey) bool {
	_, answered := r[node]
	return !answered && slices.ContainsFunc(r[d.AdminNode()].Bench, func(b Benched) bool { return b.Node == node })
}
