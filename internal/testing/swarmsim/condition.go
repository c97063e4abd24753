package swarmsim

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/health"
)

// condition is what is wrong with a machine. The world's lock guards it.
type condition struct {
	// hampered counts the faults of its line.
	hampered int
	// badDisk is set while its disk fails or is full.
	badDisk bool
	liar    *liar
	loss    *loss
	// removing counts the commands under way that may give its disk up.
	removing int

	// hindered is set once its line has had a fault, and blemished once audits could rightly fail it.
	hindered, blemished bool

	// Each is zero unless the machine has been so ever since.
	downSince, badDiskSince, wellSince time.Time
}

// loss is data that a disk no longer has. It counts among the t until it is rebuilt.
type loss struct {
	at    moment
	seats []health.Seat
	// hidden is set for damage, until a scrub has shown it to the node.
	hidden bool
}

// well reports whether nothing keeps the machine from catching up.
func (m *machine) well() bool {
	return m.process != nil && m.hampered == 0 && !m.badDisk && m.liar == nil
}

// spent reports whether the machine counts among the t whose data may be gone.
func (m *machine) spent() bool { return m.liar != nil || m.loss != nil || m.removing > 0 }

func (w *world) count(matches func(*machine) bool) (count int) {
	for _, m := range w.machines {
		if matches(m) {
			count++
		}
	}
	return count
}

// tolerated returns the t of the smallest generation that any member still goes by.
func (w *world) tolerated() int {
	seats := w.epoch().Generations()[0].Seats
	for _, m := range w.machines {
		if !m.retired && m.known != nil {
			seats = min(seats, m.known.Generations()[0].Seats)
		}
	}
	return encoding.Faults(seats)
}

// roams reports whether a machine's fault counts in every group, since it may yet get a seat in any.
func (m *machine) roams() bool { return m.liar != nil || m.removing > 0 }

// withinBudget reports whether no group has more faulty machines than its own t, and the swarm
// no more than that of its active generation.
func (w *world) withinBudget(faulty, roams func(*machine) bool) bool {
	d := w.epoch()
	for g := range d.GroupIDs() {
		concerned := func(m *machine) bool {
			return roams(m) || m.sat[g] || m.loss != nil && slices.ContainsFunc(m.loss.seats, func(s health.Seat) bool { return s.Group == g })
		}
		if w.count(func(m *machine) bool { return faulty(m) && concerned(m) }) > d.Thresholds(g).Faults {
			return false
		}
	}
	return w.count(roams) <= w.tolerated() && w.count(faulty) <= d.Active().Thresholds().Faults
}

// affords reports whether a machine may lose data. Outages may go beyond t, since they lose
// nothing, but losses and lies never do.
func (w *world) affords(m *machine) bool {
	return w.withinBudget(func(other *machine) bool { return other == m || other.spent() }, (*machine).roams)
}

// affordsAnywhere is affords for a fault that roams.
func (w *world) affordsAnywhere(m *machine) bool {
	return w.withinBudget(func(other *machine) bool { return other == m || other.spent() }, func(other *machine) bool { return other == m || other.roams() })
}

// lose notes that a machine's disk has lost data. If it is leaving or has left, any seat
// may have been its own.
func (w *world) lose(m *machine, hidden bool) {
	l := &loss{at: w.ledger.now(), hidden: hidden}
	if m.loss != nil {
		l.seats, l.hidden = m.loss.seats, hidden || m.loss.hidden
	}
	d := w.epoch()
	for g := range d.GroupIDs() {
		for seat, holder := range d.Group(g).Seats {
			if listed, member := d.Member(m.self); holder == m.self || !member || listed.Leaving {
				l.seats = append(l.seats, health.Seat{Group: g, Index: seat})
			}
		}
	}
	m.loss = l
	w.growth.upheavals++
	w.hostile.noteLoss(hidden)
}

// reassess keeps the times up to date that say how long each condition has held.
func (w *world) reassess() {
	keep := func(since *time.Time, holds bool) {
		if !holds {
			*since = time.Time{}
		} else if since.IsZero() {
			*since = time.Now()
		}
	}
	for _, m := range w.machines {
		m.hindered = m.hindered || m.hampered > 0
		m.blemished = m.blemished || m.hindered || m.badDisk || m.liar != nil || m.loss != nil
		keep(&m.downSince, m.process == nil)
		keep(&m.badDiskSince, m.badDisk)
		keep(&m.wellSince, m.well())
	}
	w.roughened = w.roughened || w.rough > 0
	faulty := func(m *machine) bool { return m.spent() || !m.retired && !m.well() }
	keep(&w.calmSince, w.rough == 0 && w.announced() && w.withinBudget(faulty, (*machine).roams))
}

// announced reports whether a sound node has the latest epoch. The admin's node may
// have gone down with it, and the others then rightly go by the one before.
func (w *world) announced() bool {
	d := w.epoch()
	return w.count(func(m *machine) bool { return m.well() && m.process.members.Current().Epoch() == d.Epoch() }) > 0
}

// lasted reports whether a condition has held for so long.
func lasted(since time.Time, d time.Duration) bool { return !since.IsZero() && time.Since(since) >= d }
