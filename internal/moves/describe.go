package moves

import (
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/risk"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A line names at most so many nodes.
const maxNamesInLine = 5

// DescribeGenerations says how far each is, and what its next stage waits for, but not what it
// holds. The margins go by shown.
func (s Survey) DescribeGenerations(shown health.Reports) (all []api.Generation) {
	for _, gen := range s.Generations() {
		out := api.Generation{
			Number: gen.ID.Number(), Seats: gen.Seats, Stage: gen.Stage.String(), Active: gen == s.Active(),
			Tolerates: gen.Thresholds().Faults, Writers: []api.GenerationUse{}, Next: []string{},
		}
		if !s.Forming() {
			out.Margin = shown.WeakestOf(s.Descriptor, gen, health.Any)
		}
		if next := s.nextFor(gen); next != "" {
			out.Next = append(out.Next, next)
		}
		all = append(all, out)
	}
	return all
}

// nextFor says, for people, what keeps advance from moving a generation on.
func (s Survey) nextFor(gen swarm.Generation) string {
	const copying = "Its seats are copying the list of pins from the generation before. "
	switch newest := s.Newest(); {
	case gen.Stage == swarm.Preparing:
		return copying + s.awaitedNodes("It then takes new data by itself.", s.Active(), gen)
	case gen.Stage == swarm.Inheriting:
		return copying + s.awaitedNodes("That ends by itself.", s.Generation(gen.ID-1), gen)
	case gen == s.Active(), gen.ID+1 == newest.ID && newest.Stage.Growing():
		return ""
	}
	if holders := s.Holders(gen); len(holders) > 0 {
		return "It stays for as long as there are stripes or uploads of it on " + s.few(holders) +
			". If that lasts, run `avidp2p gc` there and on each writer's machine. A node that names some even then can be removed."
	}
	for g := range gen.GroupIDs() {
		if damaged := s.setAside(g); len(damaged) > gen.Thresholds().Faults {
			return "It looks empty, but a damaged database was set aside on " + s.few(damaged) +
				". Run `avidp2p salvage` on those, and then delete them."
		}
		if s.blank(g) {
			return fmt.Sprintf("It looks empty, but the seats of a group (%s) have started on empty disks. Run `avidp2p salvage` on their old data. "+
				"It is kept for that for %d days.", s.few(s.Group(g).Seats), health.BlankGrace/(24*time.Hour))
		}
	}
	return "Its seats hold nothing. " + s.awaitedNodes("It is retired by itself, once no writer has an upload under way there.", gen)
}

// awaitedNodes names the nodes without which some generations cannot catch up, or the admin's if that is
// silent. If there are none, it returns otherwise.
func (s Survey) awaitedNodes(otherwise string, generations ...swarm.Generation) string {
	var absent, behind []sign.PublicKey
	for _, gen := range generations {
		for g := range gen.GroupIDs() {
			if s.margin(g, health.Passing) < 0 {
				absent = append(absent, s.Reports.Faulty(s.Descriptor, g, health.Absent)...)
				behind = append(behind, s.Reports.Faulty(s.Descriptor, g, health.Passing)...)
			}
		}
	}
	switch {
	case s.Silent(s.AdminNode()):
		return "It waits for the admin's node, " + s.Name(s.AdminNode()) + ": start that."
	case len(absent) > 0:
		return "It waits for nodes that are down or failing: start, repair or remove " + s.few(absent) + "."
	case len(behind) > 0:
		return "It waits for " + s.few(behind) + " to catch up."
	}
	return otherwise
}

func (s Survey) few(nodes []sign.PublicKey) string {
	var names []string
	for _, node := range nodes {
		names = append(names, s.Name(node))
	}
	slices.Sort(names)
	if names = slices.Compact(names); len(names) > maxNamesInLine {
		names = append(names[:maxNamesInLine-1], fmt.Sprint(len(names)-maxNamesInLine+1, " more"))
	}
	return fault.List(names)
}

// MoreSeats returns a number of seats that Grow would find the nodes for, and that tolerates more
// failures than the newest generation, or else 0.
func (s Survey) MoreSeats() int {
	if s.Forming() || s.Newest().Stage.Growing() {
		return 0
	}
	unusable := func(node sign.PublicKey) bool { return s.unfit(node) || s.benched(node) }
	return risk.MoreSeats(len(slices.DeleteFunc(s.Placeable(), unusable)), s.Newest().Seats)
}
