package status

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/units"
)

const (
	// A node is nearly full when less than one part in so many of its capacity is free.
	nearlyFull = 10
	// A lie is a concern for this long.
	lieMemory = time.Hour
	// A health's line has room for so many concerns.
	maxConcernsInLine = 6
)

// observation is all that a health is judged from.
type observation struct {
	*swarm.Descriptor
	self    sign.PublicKey
	reports health.Reports
	// unusable says why the node cannot use the swarm whatever the seats do, and trouble why
	// it cannot store.
	unusable, trouble error
	// unrecoverable counts the stripes that the node has tried for and cannot get.
	unrecoverable     int
	liars, duplicates []string
}

// Health says how the swarm is.
func (s *Source) Health() api.Health {
	reports := s.parts.Client.Survey(context.Background())
	d := s.parts.Client.Members.Current()
	return s.observe(d, s.parts.Members.Shown(d, reports)).health()
}

func (s *Source) observe(d *swarm.Descriptor, reports health.Reports) observation {
	p := s.parts
	o := observation{
		Descriptor: d, self: p.Client.Self(), reports: reports, trouble: p.Store.Trouble(),
		unrecoverable: len(p.Repair.Healer.Unrecoverable()), duplicates: s.duplicates(d),
	}
	_, o.unusable = p.Client.Formed()
	for _, m := range d.Members() {
		if p.Client.Peers.Of(m.Node).LiedWithin(lieMemory) {
			o.liars = append(o.liars, m.Name)
		}
	}
	return o
}

// Glance returns a text that changes with most changes of health. It calls no other node.
func (s *Source) Glance() string {
	p := s.parts
	d := p.Client.Members.Current()
	text := fmt.Appendf(nil, "%d %t %t ", d.Epoch(), p.Store.Trouble() == nil, p.Store.Totals().Missing == 0)
	for i, m := range d.Members() {
		if peer := p.Client.Peers.Of(m.Node); peer.Doubtful() && peer.Quiet(time.Second) || peer.LiedWithin(lieMemory) {
			text = fmt.Appendf(text, "%d,", i)
		}
	}
	return string(text)
}

func (o observation) health() api.Health {
	h := api.Health{
		State: api.Healthy, Margin: o.reports.Weakest(o.Descriptor, health.Any), FullMargin: health.FullMargin(o.Descriptor),
		Concerns: append([]api.Concern{}, slices.Concat(o.swarmConcerns(), o.nodeConcerns(), o.benchConcerns())...),
	}
	kinds := api.ConcernKinds()
	slices.SortStableFunc(h.Concerns, func(a, b api.Concern) int {
		return cmp.Or(slices.Index(kinds, a.Kind)-slices.Index(kinds, b.Kind), strings.Compare(a.Node, b.Node))
	})
	has := func(kind string) bool {
		return slices.ContainsFunc(h.Concerns, func(c api.Concern) bool { return c.Kind == kind })
	}
	parts := []string{describeMargin(h.Margin)}
	if has(api.ConcernUnavailable) {
		h.State, parts = api.Unavailable, nil
	} else if !o.reports.Whole(o.Descriptor) || has(api.ConcernLostStripes) {
		h.State = api.Degraded
	}
	for _, c := range h.Concerns[:min(len(h.Concerns), maxConcernsInLine)] {
		parts = append(parts, c.Text)
	}
	if more := len(h.Concerns) - maxConcernsInLine; more > 0 {
		parts = append(parts, fmt.Sprint("and ", more, " more"))
	}
	h.Text = h.State + ": " + strings.Join(parts, "; ")
	return h
}

func describeMargin(seats int) string {
	switch {
	case seats < 0:
		return "data is at risk, since a group has more faults than it can take"
	case seats == 0:
		return "cannot lose another seat"
	case seats == 1:
		return "can lose 1 more seat"
	}
	return fmt.Sprintf("can lose %d more seats", seats)
}

func (o observation) swarmConcerns() (concerns []api.Concern) {
	switch {
	case o.unusable != nil:
		concerns = append(concerns, api.Concern{Kind: api.ConcernUnavailable, Text: o.unusable.Error()})
	case o.reports.WeakestOf(o.Descriptor, o.Active(), health.Absent) < 0:
		concerns = append(concerns, api.Concern{Kind: api.ConcernUnavailable, Text: "too few seats can be reached to read and write"})
	case o.reports.Weakest(o.Descriptor, health.Absent) < 0:
		concerns = append(concerns, api.Concern{Kind: api.ConcernUnavailable, Text: "too few seats of an older generation can be reached to read what is not converted"})
	}
	var witnesses []string
	for _, m := range o.Members() {
		if r := o.reports[m.Node]; len(r.Stuck) > 0 || r.Forgotten > 0 || m.Node == o.self && o.unrecoverable > 0 {
			witnesses = append(witnesses, m.Name)
		}
	}
	if slices.Sort(witnesses); len(witnesses) > 0 {
		concerns = append(concerns, api.Concern{
			Kind: api.ConcernLostStripes, Text: "some stripes are lost unless a disk that held them returns (see avidp2p status on " + witnesses[0] + ")",
		})
	}
	if _, present := o.reports[o.AdminNode()]; !present && o.unusable == nil && o.movesWait() {
		name := o.Name(o.AdminNode())
		concerns = append(concerns, api.Concern{Kind: api.ConcernAdminAbsent, Node: name, Text: "seats cannot move until the admin's node, " + name + ", is back"})
	}
	return concerns
}

// movesWait reports whether a seat is on its way, or a spare node could take one from a faulty node.
func (o observation) movesWait() bool {
	if o.Newest().Stage.Growing() || slices.ContainsFunc(o.Members(), func(m swarm.Member) bool { return m.Leaving }) {
		return true
	}
	placeable := o.Placeable()
	for g := range o.GroupIDs() {
		spare := func(node sign.PublicKey) bool {
			r, answered := o.reports[node]
			return answered && !r.Failing && !r.Full && !slices.Contains(o.Group(g).Seats, node)
		}
		lasting := func(f health.Fault) bool { return health.Absent(f) || f == health.FailingAudits || f == health.Full }
		if len(o.Group(g).Learners) > 0 || len(o.reports.Faulty(o.Descriptor, g, lasting)) > 0 && slices.ContainsFunc(placeable, spare) {
			return true
		}
	}
	return false
}

func (o observation) nodeConcerns() (concerns []api.Concern) {
	add := func(kind, name, text string) {
		concerns = append(concerns, api.Concern{Kind: kind, Node: name, Text: name + text})
	}
	faults := faultsOf(o.Descriptor, o.reports)
	for _, m := range o.Members() {
		r := o.reports[m.Node]
		if m.Role != swarm.RoleStorage {
			r = health.Report{}
		}
		if m.Node == o.self && o.trouble != nil { // which a gateway without seats has too
			r.Full, r.Failing = fault.NoSpace.Is(o.trouble), !fault.NoSpace.Is(o.trouble)
		}
		switch f := faults[m.Name]; {
		case f == health.Silent:
			add(api.ConcernDown, m.Name, " is down")
		case r.Failing:
			add(api.ConcernFailingDisk, m.Name, " has a failing disk")
		case f == health.FailingAudits:
			add(api.ConcernFailingAudits, m.Name, " is failing audits")
		case f == health.Rebuilding && r.Missing > 0:
			add(api.ConcernRebuilding, m.Name, " is rebuilding")
		case f == health.Rebuilding:
			add(api.ConcernRebuilding, m.Name, " is catching up")
		}
		if free := r.Capacity - r.Used; r.Full && !r.Failing {
			add(api.ConcernFull, m.Name, " is full")
		} else if !r.Failing && free < r.Capacity/nearlyFull {
			add(api.ConcernNearlyFull, m.Name, " is nearly full, with "+units.FormatSize(max(free, 0))+" left")
		}
	}
	for _, name := range o.liars {
		add(api.ConcernLiar, name, " was caught lying: it sent data that fails verification")
	}
	for _, name := range o.duplicates {
		add(api.ConcernDuplicate, name, " is running twice")
	}
	return concerns
}

// benchConcerns tells how far the admin's node has got with the nodes that it is replacing.
func (o observation) benchConcerns() (concerns []api.Concern) {
	seats, _ := o.Load()
	moving := map[sign.PublicKey]bool{}
	for g := range o.GroupIDs() {
		for _, l := range o.Group(g).Learners {
			moving[o.Group(g).Seats[l.Seat]] = true
		}
	}
	for _, b := range o.reports[o.AdminNode()].Bench {
		switch m, member := o.Member(b.Node); {
		case !member:
		case moving[b.Node]:
			concerns = append(concerns, api.Concern{Kind: api.ConcernReplacing, Node: m.Name, Text: m.Name + " is being replaced"})
		case seats[b.Node] == 0 && b.Replaced:
			concerns = append(concerns, api.Concern{Kind: api.ConcernReplaced, Node: m.Name, Text: m.Name + " has been replaced"})
		}
	}
	return concerns
}
