package moves

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A node that has been at fault for ReplaceAfter is benched: it stays a member, gets no seats,
// and gives up those that others can take. The times below are in terms of ReplaceAfter.
const (
	// A sound hour makes up for so many at fault. A node that is off each night never adds up
	// to a replacement, and one that shows itself for a minute a day does.
	amends = 4
	// A node that is rebuilding, and getting on with it, has so many times as long.
	rebuildPatience = 8
	// A node that was replaced must be sound for an eighth before it is used again, and four
	// times as long with each strike. So one that comes and goes soon moves nothing.
	firstProbationPart, maxStrikes = 8, 6
	// A node without seats cannot be audited, and looks sound whatever is wrong with it. So
	// failing or evading audits counts as this many strikes: 32 days by default.
	auditStrikes = 5
	// A strike is forgiven after so many of sound service.
	strikeLife = 30
)

// Record is what the admin's node keeps of a node's faults. It outlives a restart, and its
// times grow only while the admin's node is there to see. The zero value is a clean record.
type Record struct {
	// AtFault is the time at fault that has not been made up for.
	AtFault time.Duration `cbor:"at_fault"`
	// Sound is the time since the last fault, or since a strike was last forgiven.
	Sound   time.Duration `cbor:"sound"`
	Strikes int           `cbor:"strikes"`
	Benched bool          `cbor:"benched"`
	// Seats is how many the node held when it was benched. Replaced is set once one has a successor.
	Seats    int  `cbor:"seats"`
	Replaced bool `cbor:"replaced"`
}

// Records holds those that are not clean.
type Records map[sign.PublicKey]Record

// blame is what one survey shows of a node.
type blame uint8

const (
	unknown blame = iota // the fault may be the admin's own
	blameless
	recovering
	atFault
)

// cutOff reports whether the admin's node hears no more than half of those that hold seats.
func (s Survey) cutOff() bool {
	seats, _ := s.Load()
	heard := 0
	for node := range seats {
		if !s.Silent(node) {
			heard++
		}
	}
	return 2*heard <= len(seats)
}

// blame never goes by the admin's own line alone: a holder that is silent must be so for t+1
// of its fellow seats too. A Stuck node is not blamed, since its successor would be as stuck.
func (s Survey) blame(node sign.PublicKey, seats int, stalled bool) blame {
	faults := s.Faults(node)
	has := func(f health.Fault) bool { return slices.Contains(faults, f) }
	switch {
	case has(health.Silent) && seats > 0 && !s.Reports.Gone(s.Descriptor, node):
		return unknown
	case has(health.Silent), has(health.Failing), has(health.FailingAudits):
		return atFault
	case has(health.Full) && s.crowded():
		return blameless
	case has(health.Full):
		return atFault
	case !has(health.Rebuilding):
		return blameless
	case !s.couldRebuild(node):
		return unknown
	case stalled:
		return atFault
	}
	return recovering
}

// crowded reports whether too few nodes have room to do without the full ones. A node that joins
// must then take some seats from each. Taking all of one would leave the others full.
func (s Survey) crowded() bool {
	return len(slices.DeleteFunc(s.Placeable(), s.unfit)) < s.Newest().Seats
}

// couldRebuild reports whether a node lags in a group whose other seats give it no excuse.
func (s Survey) couldRebuild(node sign.PublicKey) bool {
	for g := range s.GroupIDs() {
		if s.holds(node, g) && s.faultOf(node, g) == health.Rebuilding && s.margin(g, health.Passing) >= 0 {
			return true
		}
	}
	return false
}

// keepRecords adds the time since the last survey to the records. Time counts only between two
// surveys that are close together and agree, so none does that the admin's node has slept through.
func (p *Planner) keepRecords(s Survey, now time.Time) {
	elapsed, before := now.Sub(p.surveyed), p.blamed
	if elapsed > p.MaxGap || elapsed < 0 {
		elapsed = 0
	}
	p.surveyed, p.blamed = now, map[sign.PublicKey]blame{}
	maps.DeleteFunc(p.records, func(node sign.PublicKey, _ Record) bool {
		m, _ := s.Member(node)
		return m.Role != swarm.RoleStorage || p.ReplaceAfter == 0
	})
	if p.ReplaceAfter == 0 || s.cutOff() {
		return
	}
	seats, _ := s.Load()
	succeeded := s.succeeded()
	for _, node := range s.Placeable() {
		b, r := s.blame(node, seats[node], p.history[node].unchanged.lasted(p.Dead, now)), p.records[node]
		p.blamed[node] = b
		if r.Benched && !r.Replaced && (succeeded[node] || seats[node] < r.Seats) {
			r.Replaced, r.Strikes = true, min(r.Strikes+1, maxStrikes)
			if report := s.Reports[node]; report.Convicted() || report.TwoFaced() {
				r.Strikes = max(r.Strikes, auditStrikes)
			}
		}
		if b == before[node] || b >= recovering && before[node] >= recovering {
			r = p.age(r, min(b, before[node]), elapsed)
		}
		switch {
		case b == atFault:
			r.Sound = 0
			fallthrough
		case b == recovering:
			if !r.Benched && r.AtFault >= p.ReplaceAfter {
				r.Benched, r.Seats = true, seats[node]
			}
		case b == blameless && r.Benched && r.Sound >= p.probation(r):
			r = Record{AtFault: r.AtFault, Strikes: r.Strikes}
		}
		if p.records[node] = r; r.AtFault == 0 && r.Strikes == 0 && !r.Benched {
			delete(p.records, node)
		}
	}
}

// age returns a record after the node has been blamed in one way for some time.
func (p *Planner) age(r Record, b blame, elapsed time.Duration) Record {
	switch b {
	case unknown:
	case atFault:
		r.AtFault += elapsed
	case recovering:
		r.AtFault += elapsed / rebuildPatience
	case blameless:
		r.AtFault, r.Sound = r.AtFault-amends*elapsed, r.Sound+elapsed
		if !r.Benched && r.Strikes > 0 && r.Sound/strikeLife >= p.ReplaceAfter {
			r.Strikes, r.Sound = r.Strikes-1, 0
		}
	}
	r.AtFault = min(max(r.AtFault, 0), p.ReplaceAfter)
	return r
}

// probation returns how long a benched node must be sound. One that has lost nothing need not wait.
func (p *Planner) probation(r Record) time.Duration {
	if !r.Replaced {
		return 0
	}
	doublings := 2 * (min(max(r.Strikes, 1), maxStrikes) - 1)
	return min(p.ReplaceAfter/firstProbationPart, math.MaxInt64>>doublings) << doublings
}

// succeeded returns the holders of the seats that have a learner.
func (s Survey) succeeded() map[sign.PublicKey]bool {
	holders := map[sign.PublicKey]bool{}
	for g := range s.GroupIDs() {
		for _, l := range s.Group(g).Learners {
			holders[s.Group(g).Seats[l.Seat]] = true
		}
	}
	return holders
}

// due reports whether a benched node is still at fault, so that its seats should go.
func (p *Planner) due(node sign.PublicKey) bool {
	return p.blamed[node] >= recovering && p.records[node].Benched && p.records[node].AtFault >= p.ReplaceAfter
}

// Bench returns the benched nodes. A report has room for only so many, so those that have
// been silent for longest come last.
func (p *Planner) Bench() (bench []health.Benched) {
	for node, r := range p.records {
		if r.Benched {
			wait := max(p.probation(r)-r.Sound, 0).Seconds()
			bench = append(bench, health.Benched{Node: node, Replaced: r.Replaced, Wait: uint32(min(math.Ceil(wait), math.MaxUint32))})
		}
	}
	heard := func(b health.Benched) time.Time { return cmp.Or(p.history[b.Node].silent.since, p.surveyed) }
	slices.SortFunc(bench, func(a, b health.Benched) int {
		return cmp.Or(heard(b).Compare(heard(a)), slices.Compare(a.Node[:], b.Node[:]))
	})
	return bench
}

// Records returns a copy of the records, for the disk.
func (p *Planner) Records() Records { return maps.Clone(p.records) }

// Restore takes over the records of an earlier planner.
func (p *Planner) Restore(records Records) { maps.Copy(p.records, records) }

// Pardon clears a node's record, on the admin's word that it has been repaired.
func (p *Planner) Pardon(node sign.PublicKey) { delete(p.records, node) }
