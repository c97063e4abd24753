package health

import (
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// MaxNamed bounds each of a report's lists of other nodes.
const MaxNamed = 32

// Convict marks the nodes that t+1 seats of one of their groups find failing audits. Call it
// once the reports are gathered. Of so many accusers one is honest. They must share a group,
// because t bounds the liars in a group, and not those in the swarm.
func (r Reports) Convict(d *swarm.Descriptor) {
	accused := map[sign.PublicKey]bool{}
	for _, report := range r {
		for _, node := range report.Accused {
			accused[node] = true
		}
	}
	for node := range accused {
		if report, answered := r[node]; answered {
			report.convicted = len(r.Accusers(d, node)) >= avid.ThresholdsOf(d.Seats()).OneHonest
			r[node] = report
		}
	}
}

// Convicted reports whether Convict has marked the report's node.
func (r Report) Convicted() bool { return r.convicted }

// Accusers returns the seats that find a node failing audits, in the one of its groups that has most.
func (r Reports) Accusers(d *swarm.Descriptor, node sign.PublicKey) []sign.PublicKey {
	return r.witnesses(d, node, func(other Report) []sign.PublicKey { return other.Accused })
}

// Gone reports whether t+1 seats of one of a node's groups say that it does not answer them.
// Its silence is then more than a bad line between it and whoever asks.
func (r Reports) Gone(d *swarm.Descriptor, node sign.PublicKey) bool {
	return len(r.witnesses(d, node, func(other Report) []sign.PublicKey { return other.Unheard })) >= avid.ThresholdsOf(d.Seats()).OneHonest
}

func (r Reports) witnesses(d *swarm.Descriptor, node sign.PublicKey, named func(Report) []sign.PublicKey) (most []sign.PublicKey) {
	for g := range swarm.GroupID(d.Groups()) {
		seats := d.Group(g).Seats
		if !slices.Contains(seats, node) {
			continue
		}
		found := slices.DeleteFunc(slices.Clone(seats), func(other sign.PublicKey) bool { return other == node || !slices.Contains(named(r[other]), node) })
		if len(found) > len(most) {
			most = found
		}
	}
	return most
}
