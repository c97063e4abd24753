package health

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Each stage of a generation has all of its seats catch up afresh, at the same moment, although
// none has lost anything. By FaultOf alone, a routine growth would thus put all data at risk three
// times. So for RenewalGrace, what is shown counts a seat as sound if it was before the stage began,
// and lacks no share. A seat that is down, failing, convicted or full gets no grace, and nor does
// any decision: those go by the plain reports.
const RenewalGrace = 20 * time.Second

// Renewal is the latest change of stages, as one node has seen it. The zero value is none.
type Renewal struct {
	before *swarm.Descriptor
	at     time.Time
}

// After takes the node's step from one epoch to another. Changes in quick succession count as one.
func (n Renewal) After(prev, next *swarm.Descriptor, now time.Time) Renewal {
	switch {
	case prev == nil || slices.Equal(prev.Generations(), next.Generations()):
		return n
	case n.recent(now):
		return Renewal{n.before, now}
	}
	return Renewal{prev, now}
}

func (n Renewal) recent(now time.Time) bool { return n.before != nil && now.Sub(n.at) < RenewalGrace }

// Shown returns the reports as they count for a margin that is shown to people.
func (r Reports) Shown(d *swarm.Descriptor, renewal Renewal, now time.Time) Reports {
	shown, newest := make(Reports, len(r)), d.Newest()
	for node, report := range r {
		// An epoch takes a moment to reach every node.
		unaware := renewal.recent(now) && report.Epoch >= renewal.before.Epoch() && report.Epoch < d.Epoch()
		if unaware {
			report.Epoch = d.Epoch()
		}
		report.Filled = slices.Concat(report.Filled, report.Renewing)
		// A generation that has only just begun has nothing that a seat could lack.
		if newest.Stage == swarm.Preparing || unaware && newest.ID > renewal.before.Active().ID && report.Missing == 0 {
			report.Filled = slices.AppendSeq(report.Filled, newest.GroupIDs())
		}
		// A node that is ahead of d may know a Closed generation to be retired.
		for _, gen := range d.Generations() {
			if gen.Stage == swarm.Closed && report.Epoch > d.Epoch() {
				report.Filled = slices.AppendSeq(report.Filled, gen.GroupIDs())
			}
		}
		slices.Sort(report.Filled)
		shown[node] = report
	}
	return shown
}

// WeakestOf returns the least Margin of one generation's groups.
func (r Reports) WeakestOf(d *swarm.Descriptor, gen swarm.Generation, counts func(Fault) bool) int {
	least := gen.Seats
	for g := range gen.GroupIDs() {
		least = min(least, r.Margin(d, g, counts))
	}
	return least
}

// FullMargin returns what Weakest is without any fault: the t of the oldest generation.
func FullMargin(d *swarm.Descriptor) int { return d.Generations()[0].Thresholds().Faults }

// Whole reports whether every group that may hold something has all of its margin. Weakest does
// not tell that: a fault in a later generation may leave it as strong as the oldest.
func (r Reports) Whole(d *swarm.Descriptor) bool {
	return !slices.ContainsFunc(d.Generations(), func(gen swarm.Generation) bool {
		return gen.Stage != swarm.Preparing && r.WeakestOf(d, gen, Any) < gen.Thresholds().Faults
	})
}
