package swarmsim

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/swarm"
)

// showTime is how long a fault may take to show in a margin.
const showTime = 15 * time.Second

// status asks a node for its margin, by both ways, and holds it against the true one.
func (a *actor) status() {
	p := a.anyProcess(func(m *machine) bool { return m.liar == nil })
	if p == nil {
		return
	}
	d := p.members.Current()
	_, member := d.Member(p.self)
	began := time.Now()
	margin, by := 0, "status"
	if a.chance(0.5) {
		status := p.node.Status()
		margin = status.Tolerates
		a.locked(func() { a.checkConvictions(p, status) })
	} else if overview, err := p.members.Overview(p.ctx); err == nil {
		margin, by = overview.Margin, "swarm ls"
	} else {
		return
	}
	a.locked(func() {
		if !member || p.ctx.Err() != nil || d.Epoch() != a.epoch().Epoch() {
			return
		}
		t := a.truth()
		defer t.close()
		a.reached("work: status")
		for g := range d.GroupIDs() {
			if !t.guards(g) {
				continue
			}
			var faulty []string
			for _, node := range d.Group(g).Seats {
				holder := t.diskOf(node)
				if fault := t.shownFault(holder, g, time.Since(began)+showTime); fault != "" {
					faulty = append(faulty, holder.name+": "+fault)
					a.reached("margin: " + fault)
				}
			}
			if margin > d.Thresholds(g).Faults-len(faulty) {
				a.fail("a margin exceeds the true one", "%s on %s says %d, but group %d cannot rely on %q", by, p.name, margin, g, faulty)
			}
		}
	})
}

// guards reports whether anything depends on a group: records, or an acknowledged stripe.
func (t *truth) guards(g swarm.GroupID) bool {
	return t.keepsRecords(g) || slices.ContainsFunc(t.ledger.pins, func(p *pin) bool {
		return !t.unpinned[p.id] && slices.ContainsFunc(p.stored, func(s storedStripe) bool { return s.group == g })
	})
}

// shownFault says why a seat has been unreliable for so long, if that can be seen from
// outside. A node cannot know of hidden damage, or of a write that it has
// missed while it ran. It can know of one from before it started or got its seat.
func (t *truth) shownFault(d *disk, g swarm.GroupID, long time.Duration) string {
	switch {
	case lasted(d.downSince, long):
		return "down"
	case d.liar != nil:
	case lasted(d.badDiskSince, long):
		return "bad disk"
	case d.process == nil || d.hidesDamage():
	case slices.ContainsFunc(t.missing(d, g), func(s storedStripe) bool {
		return lasted(d.lacks[s.cid], long) && (s.at.Before(d.process.started) || s.epoch < t.reseated[g])
	}):
		return "lacking shares"
	}
	return ""
}

// statusLater asks once a fault that begins now has had time to show.
func (a *actor) statusLater() {
	if pause(a.storm, showTime+time.Second) {
		a.status()
	}
}
