package moves

import (
	"maps"
	"math"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// spell is when a condition began, or zero while it does not hold.
type spell struct{ since time.Time }

func (s *spell) note(holds bool, now time.Time) {
	if !holds {
		s.since = time.Time{}
	} else if s.since.IsZero() {
		s.since = now
	}
}

func (s spell) lasted(d time.Duration, now time.Time) bool {
	return !s.since.IsZero() && now.Sub(s.since) >= d
}

// history is what the surveys so far have shown of a storage node. Its zero value
// is the cautious one, so the admin can lose it at any time.
type history struct {
	silent spell
	// unaccounted lasts while the node cannot tell which shares it has.
	unaccounted spell
	cannotStore spell
	// stalled lasts while the node has a seat to fill and its figures stay the same.
	stalled spell
	lesson  lesson
	// overdue counts the times that the node was dropped as a learner for taking too long.
	overdue int
	// unchanged lasts while they stay the same.
	unchanged spell
	figures   [4]int64
	// groups holds every group that the node may have shares of. It is nil if that is
	// not known, and then the node may have shares of any.
	groups map[swarm.GroupID]bool
}

// lesson lasts while a node is a learner of any seat. Its figures are its own word, and a liar can
// keep them moving for ever. So it also has a deadline, which goes by what the other seats hold.
type lesson struct {
	// sizes has the estimated bytes of each seat that it has had to fill.
	sizes map[swarm.GroupID]int64
	// spent is the time for which it has had a seat left to fill, and no excuse.
	spent    time.Duration
	behindAt time.Time // of the last survey, if that found it so
}

func (l *lesson) note(behind bool, now time.Time) {
	if behind && !l.behindAt.IsZero() {
		l.spent += max(now.Sub(l.behindAt), 0)
	}
	if l.behindAt = now; !behind {
		l.behindAt = time.Time{}
	}
}

// late doubles the time allowed whenever the node has run out of it. So a move ends even
// if all learners are honest, and slower than slowestFill.
func (h history) late(least time.Duration) bool {
	allowed := least.Seconds()
	for _, size := range h.lesson.sizes {
		allowed += float64(size) / slowestFill
	}
	return h.lesson.spent.Seconds() > math.Ldexp(allowed, h.overdue)
}

func (p *Planner) observeLessons(s Survey, now time.Time) {
	sizes, behind := map[sign.PublicKey]map[swarm.GroupID]int64{}, map[sign.PublicKey]bool{}
	space := sync.OnceValue(s.space)
	for g := range s.GroupIDs() {
		for _, l := range s.Group(g).Learners {
			if sizes[l.Node] == nil {
				sizes[l.Node] = map[swarm.GroupID]int64{}
				maps.Copy(sizes[l.Node], p.history[l.Node].lesson.sizes)
			}
			sizes[l.Node][g] = max(space().ofSeat[g], 0)
			behind[l.Node] = behind[l.Node] || health.Passing(s.learnerFault(l.Node, g)) && s.margin(g, health.Passing) >= 0
		}
	}
	for node, h := range p.history {
		h.lesson.note(behind[node], now)
		if h.lesson.sizes = sizes[node]; sizes[node] == nil {
			h.lesson = lesson{}
		}
		p.history[node] = h
	}
}

func (h history) mayHaveShares(g swarm.GroupID) bool { return h.groups == nil || h.groups[g] }

func (p *Planner) observe(s Survey, now time.Time) {
	learning := make(map[sign.PublicKey]bool)
	for g := range s.GroupIDs() {
		for _, l := range s.Group(g).Learners {
			learning[l.Node] = learning[l.Node] || health.Passing(s.learnerFault(l.Node, g))
		}
	}
	next := make(map[sign.PublicKey]history)
	for _, m := range s.Members() {
		if m.Role != swarm.RoleStorage {
			continue
		}
		h := p.history[m.Node]
		report, answered := s.Reports[m.Node]
		h.silent.note(!answered, now)
		h.unaccounted.note(report.Epoch == 0 || report.Failing, now)
		h.cannotStore.note(s.cannotStore(m.Node), now)
		figures := h.figures
		if answered {
			h.figures = [...]int64{report.Stripes, report.Used, report.Missing, int64(len(report.Filled))}
		}
		h.unchanged.note(figures == h.figures, now)
		h.stalled.note(learning[m.Node] && figures == h.figures, now)
		// At level 1 a node may leave out Former though it has such shares.
		if s.Level() > 1 && report.Epoch == s.Epoch() && !report.Failing && len(report.Former) == 0 {
			h.groups = make(map[swarm.GroupID]bool)
		}
		next[m.Node] = h
	}
	for g := range s.GroupIDs() {
		for _, node := range s.Group(g).Seats {
			if groups := next[node].groups; groups != nil {
				groups[g] = true
			}
		}
	}
	p.history = next
	p.observeLessons(s, now)
}

// maxDoublings makes the longest pause 1,024 times the first: 17 hours for a minute.
const maxDoublings = 10

// pacer bounds the epochs that a node can cause by changing its story. After each, the
// node has to wait twice as long as before.
type pacer map[sign.PublicKey]pause

type pause struct {
	doublings int
	until     time.Time
}

func (p pacer) waits(node sign.PublicKey, now time.Time) bool { return now.Before(p[node].until) }

func (p pacer) charge(nodes []sign.PublicKey, first time.Duration, now time.Time) {
	for _, node := range nodes {
		before := p[node].doublings
		p[node] = pause{min(before+1, maxDoublings), now.Add(first << before)}
	}
}

// forgive forgets nodes that have caused nothing for twice the longest pause.
func (p pacer) forgive(first time.Duration, now time.Time) {
	maps.DeleteFunc(p, func(_ sign.PublicKey, last pause) bool { return now.Sub(last.until) > first<<(maxDoublings+1) })
}
