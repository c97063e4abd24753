package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newSwarmLs(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:     "ls",
		Aliases: []string{"list"},
		Short:   "Show who is up, how full, what is moving, and what may still fail",
		Example: "  avidp2p swarm ls",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Swarm, error) {
		return c.Swarm(ctx)
	}, showSwarm)
}

func showSwarm(out *output, s api.Swarm) error {
	access := "Private"
	if s.Public {
		access = "Public"
	}
	out.line("%s swarm %s, epoch %d", access, s.ID, s.Epoch)
	switch {
	case s.Forming:
		out.line("Forming: it needs %s (see `avidp2p swarm invite`)", count(s.Needed, "more storage node"))
	case len(s.Generations) > 1:
		out.line("%d generations of %s; the weakest: %s", len(s.Generations), count(s.Groups, "group"), swarmMargin(s.Margin, s.Available))
	default:
		out.line("%s of %d seats; the weakest: %s", count(s.Groups, "group"), s.Seats, swarmMargin(s.Margin, s.Available))
	}
	if s.Upgrade != nil {
		out.line("Upgrade: %s", describeUpgrade(s.Upgrade))
	}
	if s.MoreSeats > 0 {
		out.line("Can grow: %s", describeMoreSeats(s.MoreSeats, s.Upgrade))
	}
	if len(s.Generations) > 1 {
		showGenerations(out, s.Generations)
	}
	table := func(rows int, titles ...string) {
		if rows > 0 {
			out.row()
			out.row(titles...)
		}
	}
	table(len(s.Members), "NAME", "ROLE", "STATE", "ZONE", "SEATS", "USED", "PEER")
	for _, m := range s.Members {
		out.row(memberCells(m)...)
	}
	if notes := memberNotes(s); len(notes) > 0 {
		out.row()
		for _, note := range notes {
			out.row(note)
		}
	}
	table(len(s.Moves), "MOVING", "FROM", "TO", "WAITING FOR")
	for _, m := range s.Moves {
		out.row(fmt.Sprintf("group %d, seat %d", m.Group, m.Seat), m.From, m.To, m.Waiting)
	}
	table(len(s.Offers), "OFFER", "ZONE", "CAPACITY", "SEEN", "PEER")
	for _, o := range s.Offers {
		out.row(o.Name, cmp.Or(o.Zone, "-"), units.FormatSize(o.Capacity), when(o.Seen), o.PeerID)
	}
	table(len(s.Invites), "INVITE", "ROLE", "EXPIRES")
	for _, i := range s.Invites {
		out.row(i.ID, i.Role, when(i.Expires))
	}
	return nil
}

// swarmMargin tells a group that has too many faults, but still works, from one that does not.
func swarmMargin(seats int, available bool) string {
	if available && seats < 0 {
		return "at risk: " + count(-seats, "seat") + " short of a safe quorum"
	}
	return margin(seats)
}

// conditions never calls a node with a fault ready, whatever the node says.
func conditions(m api.Member) []string {
	if len(m.Faults) == 0 {
		return []string{m.State}
	}
	words := slices.Clone(m.Faults)
	if i := slices.Index(words, api.Rebuilding); i >= 0 && m.Missing == 0 {
		words[i] = api.Syncing
	}
	return words
}

func memberCells(m api.Member) []string {
	name, role, state := m.Name, []string{m.Role}, conditions(m)
	if m.Self {
		name += " (this)"
	}
	if m.Admin {
		role = append(role, "admin")
	}
	if m.Missing > 0 {
		state = append(state, fmt.Sprint(m.Missing, " missing"))
	}
	if m.Leaving {
		state = append(state, "leaving")
	}
	if m.Benched && m.Replaced && m.Seats == 0 {
		state = append(state, "replaced")
	}
	if m.Duplicate {
		state = append(state, "runs twice")
	}
	seats, used := fmt.Sprint(m.Seats), "-"
	if m.Learning > 0 {
		seats += fmt.Sprint("+", m.Learning)
	}
	if m.Up && m.Capacity > 0 && m.Role == api.RoleStorage {
		used = units.FormatSize(m.Used) + " of " + units.FormatSize(m.Capacity)
	}
	return []string{name, strings.Join(role, ", "), strings.Join(state, ", "), cmp.Or(m.Zone, "-"), seats, used, m.PeerID}
}

// accusersNeeded returns how many seats of a group make a fault of their accusation. Those that
// are enough for an older generation, and have made none, must be of a later one.
func accusersNeeded(s api.Swarm, m api.Member) int {
	needed := s.Tolerates + 1
	for _, gen := range s.Generations {
		if len(m.Accusers) >= needed && !slices.Contains(m.Faults, health.FailingAudits.String()) {
			needed = gen.Tolerates + 1
		}
	}
	return needed
}

// memberNotes explains what a word in the table cannot.
func memberNotes(s api.Swarm) (notes []string) {
	for _, m := range s.Members {
		note := func(format string, args ...any) { notes = append(notes, m.Name+" "+fmt.Sprintf(format, args...)) }
		needed := accusersNeeded(s, m)
		if len(m.Accusers) >= needed {
			note("fails the audits of %s: check its disk, or remove it.", fault.List(m.Accusers))
		} else if len(m.Accusers) > 0 {
			note("fails the audits of %s, which is no fault until %d seats agree.", fault.List(m.Accusers), needed)
		}
		if m.Audits.Failed > 0 {
			note("has failed %d of %s by this node.", m.Audits.Failed, count(m.Audits.Failed+m.Audits.Passed, "audit"))
		}
		if m.Duplicate {
			note("runs twice: stop one of the two daemons, and let it join from an empty home.")
		}
		if m.Forgotten > 0 {
			note("has shares of at least %s that the other seats have forgotten: see `avidp2p status` there.", count(m.Forgotten, "lost stripe"))
		}
		moving := slices.ContainsFunc(s.Moves, func(move api.Move) bool { return move.From == m.Name })
		switch {
		case !m.Benched || m.Leaving:
		case moving:
			note("has been at fault for too long, and is being replaced.")
		case m.Up && len(m.Faults) == 0:
			note("gets seats again once it has been sound for another %v, or after `avidp2p swarm admit %s`.", time.Duration(m.Probation)*time.Second, shellWord(m.Name))
		case m.Seats > 0:
			note("has been at fault for too long, but its seats cannot move: add a node with room, or mend the other faults.")
		default:
			note("holds no seats while it is at fault. If it is gone for good, run `avidp2p swarm remove %s`.", shellWord(m.Name))
		}
	}
	return notes
}
