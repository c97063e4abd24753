package moves

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Timing holds the delays of the rules. None of them matters for safety.
type Timing struct {
	Batch    time.Duration // after the members change, in case more changes follow
	Dead     time.Duration // of silence or failing, after which a node is not waited for
	Describe time.Duration // between epochs that nodes cause by describing themselves
	// ReplaceAfter is the time at fault after which a node is benched, or 0 for never.
	ReplaceAfter time.Duration
	// MaxGap is the longest time between two surveys while the admin's node runs.
	MaxGap time.Duration
}

// stalledAfter is how many times Dead a learner may be silent or make no progress.
// Replacing it throws its work away, so a reboot must not be enough.
const stalledAfter = 20

// A learner that claims progress has lateAfter times Dead, and the time that its seats take at
// slowestFill bytes a second.
const lateAfter, slowestFill = 120, 128 << 10

// Planner decides the admin's next epoch from one survey after another. A new one
// can take over at any time. It is not safe for concurrent use.
type Planner struct {
	Timing
	history              map[sign.PublicKey]history
	describing, dropping pacer
	// reopening paces the closing of generations, under the zero key.
	reopening pacer

	records  Records
	blamed   map[sign.PublicKey]blame // by the last survey
	surveyed time.Time

	pool      []sign.PublicKey
	regrouped time.Time // when pool last changed
	described time.Time // when nodes' own words last caused an epoch
	// idle is the last input for which a plan changed nothing. Plans are costly.
	idle planInput
}

type planInput struct {
	epoch       *swarm.Descriptor
	pool, avoid []sign.PublicKey
	vacancies   []health.Seat
	dropped     int
}

func (a planInput) equal(b planInput) bool {
	return a.epoch == b.epoch && a.dropped == b.dropped && slices.Equal(a.pool, b.pool) && slices.Equal(a.avoid, b.avoid) && slices.Equal(a.vacancies, b.vacancies)
}

// NewPlanner returns a planner that has seen no survey.
func NewPlanner(t Timing) *Planner {
	return &Planner{Timing: t, describing: pacer{}, dropping: pacer{}, reopening: pacer{}, records: Records{}}
}

// Step is the next epoch, which may change nothing.
type Step struct {
	Draft *swarm.Draft
	// Busy is true if there is reason to look again soon.
	Busy bool
	// Evicted are silent nodes whose seats go to nodes that have yet to rebuild them.
	Evicted []sign.PublicKey
	// Dropped are learners that are no longer waited for.
	Dropped   []sign.PublicKey
	described []sign.PublicKey
	reopened  bool
}

// Next returns the step that follows a survey.
func (p *Planner) Next(s Survey, now time.Time) Step {
	p.observe(s, now)
	p.keepRecords(s, now)
	s.Bench = p.Bench()
	p.describing.forgive(p.Describe, now)
	p.dropping.forgive(p.Describe, now)
	step := Step{Draft: s.Draft()}
	step.described = p.describe(s, step.Draft, now)
	step.Dropped, step.Busy = p.plan(s, step.Draft, now)
	released, dead := p.leavers(s, now)
	step.Evicted = s.switchSeats(step.Draft, dead)
	for _, node := range released {
		Release(step.Draft, node)
	}
	step.reopened = p.advance(s, step.Draft, now)
	step.Busy = step.Busy || s.moving() || s.changing()
	return step
}

// Issued notes that a step has become an epoch.
func (p *Planner) Issued(step Step, now time.Time) {
	if len(step.described) > 0 {
		p.described = now
	}
	p.describing.charge(step.described, p.Describe, now)
	p.dropping.charge(step.Dropped, p.Describe, now)
	if step.reopened {
		p.reopening.charge([]sign.PublicKey{{}}, p.Batch, now)
	}
	for _, node := range step.Dropped {
		if h := p.history[node]; h.late(lateAfter * p.Dead) {
			h.overdue++
			p.history[node] = h
		}
	}
}

// describe takes over what nodes say of themselves: name, zone and capacity. It
// returns those whose word changed the draft.
func (p *Planner) describe(s Survey, r *swarm.Draft, now time.Time) (nodes []sign.PublicKey) {
	// With no more nodes than seats, each holds a seat in every group anyway.
	choice := len(s.Placeable()) > s.Generations()[0].Seats
	capacityOf := func(m swarm.Member) int64 {
		if report := s.Reports[m.Node]; choice && !report.Failing { // such a disk may show any size
			return report.Capacity
		}
		return 0
	}
	// A new node is weighed at once, before its seats are planned.
	unweighed := func(m swarm.Member) bool { return m.Capacity == 0 && m.Drifted(capacityOf(m)) }
	if now.Sub(p.described) < p.Describe && !slices.ContainsFunc(s.Members(), unweighed) {
		return nil
	}
	capacities := make(map[sign.PublicKey]int64)
	for _, m := range s.Members() {
		label, answered := s.Labels[m.Node]
		if !answered || p.describing.waits(m.Node, now) && !unweighed(m) {
			continue
		}
		capacities[m.Node] = capacityOf(m)
		wanted := m
		if wanted.Zone = label.Zone; !called(m.Name, label.Name) {
			wanted.Name = label.Name
		}
		if wanted != m && r.SetMember(wanted) != m || m.Drifted(capacityOf(m)) {
			nodes = append(nodes, m.Node)
		}
	}
	r.Weigh(capacities)
	return nodes
}

// called reports whether listed is the name that a node wants, perhaps numbered.
// It keeps its number when the namesake leaves, lest a user remove the wrong one.
func called(listed, wanted string) bool {
	i := strings.LastIndex(listed, "-")
	_, err := strconv.ParseUint(listed[i+1:], 10, 16)
	return wanted == "" || listed == wanted || i > 0 && err == nil && listed[:i] == wanted
}

// plan updates the learners, or reports that it is waiting to.
func (p *Planner) plan(s Survey, r *swarm.Draft, now time.Time) (dropped []sign.PublicKey, waiting bool) {
	nodes := s.pool(s.Placeable(), s.Newest().Seats)
	if !slices.Equal(nodes, p.pool) {
		p.pool, p.regrouped = nodes, now
	}
	input, hopeless := p.obstructions(s, now)
	if input.equal(p.idle) && !r.Changed() {
		return nil, false
	}
	// Nodes tend to come and go in batches, and one plan for all moves the least.
	if now.Sub(p.regrouped) < p.Batch {
		return nil, true
	}
	before := slices.Clone(r.Groups)
	r.PlanAmong(s.pools(s.Placeable()), input.avoid, func(g swarm.GroupID, l swarm.Learner) bool { return slices.Contains(hopeless[g], l) })
	// A node that joins while there are just enough live ones has come to replace
	// a dead one. What it copied from the others would be thrown away.
	live := slices.DeleteFunc(slices.Clone(nodes), s.Silent)
	early := len(live) <= s.Newest().Seats && len(live) < len(nodes) && !s.draining()
	if s.vet(r, input.vacancies, early && len(input.vacancies) > 0); !r.Changed() {
		p.idle = input
		return nil, false
	}
	if early && len(input.vacancies) == 0 {
		r.Groups = before
		return nil, true
	}
	for g, learners := range hopeless {
		for _, l := range learners {
			if !slices.Contains(r.Groups[g].Learners, l) && !slices.Contains(dropped, l.Node) {
				dropped = append(dropped, l.Node)
			}
		}
	}
	return dropped, false
}

// obstructions returns the nodes that should get no further seats, and each group's
// learners that should be replaced.
func (p *Planner) obstructions(s Survey, now time.Time) (planInput, map[swarm.GroupID][]swarm.Learner) {
	input, hopeless := planInput{epoch: s.Descriptor, pool: s.pool(s.Placeable(), s.Generations()[0].Seats), vacancies: s.vacancies(p.due)}, map[swarm.GroupID][]swarm.Learner{}
	replaced := make(map[sign.PublicKey]bool)
	for g := range s.GroupIDs() {
		for _, l := range s.Group(g).Learners {
			if p.hopeless(s, g, l, now) {
				hopeless[g], replaced[l.Node] = append(hopeless[g], l), true
				input.dropped++
			}
		}
	}
	draining, cramped := s.draining() || len(input.vacancies) > 0, s.cramped(p.pool, input.vacancies)
	for _, node := range p.pool {
		// A learner that was dropped must not take the drain back from its replacements.
		_, dropped := p.dropping[node]
		if s.unfit(node) || replaced[node] || p.dropping.waits(node, now) || dropped && draining || slices.Contains(cramped, node) {
			input.avoid = append(input.avoid, node)
		}
	}
	return input, hopeless
}

// hopeless reports whether a learner should make way. One that is merely silent, stalled
// or late does so only where it holds up a leaving or a benched node. None does in a group
// with too many faults: no other could do better there, and what it has copied may be needed.
func (p *Planner) hopeless(s Survey, g swarm.GroupID, l swarm.Learner, now time.Time) bool {
	past, holder := p.history[l.Node], s.Group(g).Seats[l.Seat]
	slow := past.stalled.lasted(stalledAfter*p.Dead, now) || past.late(lateAfter*p.Dead)
	stalled := slow && health.Passing(s.learnerFault(l.Node, g)) && (s.leaving(holder) || p.due(holder))
	return (stalled || past.cannotStore.lasted(p.Dead, now)) && s.margin(g, health.Passing) >= 0
}
