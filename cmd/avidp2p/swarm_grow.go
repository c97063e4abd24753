package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

// A table's cell names so many writers.
const writersInCell = 3

func newSwarmGrow(g *globals) *cobra.Command {
	var request api.GrowRequest
	command := query(g, &cobra.Command{
		Use:   "grow --seats N",
		Short: "Give the swarm more seats, so that more nodes may fail",
		Long: `Give the swarm more seats, so that more nodes may fail.

Of 7 seats 2 may fail, of 10 seats 3, and so on for every three more. First let as
many storage nodes join. Reads and writes go on meanwhile.

The new seats are a new generation, and take all new data. What is stored already
stays as safe as it was until its writer runs "avidp2p pin convert --all". Buckets
convert by themselves. Seats cannot be taken away again: from then on the swarm
needs that many storage nodes.`,
		Example: "  avidp2p plan --nodes 7 --seats 7\n  avidp2p swarm grow --seats 7\n  avidp2p pin convert --all",
		Args: func(command *cobra.Command, args []string) error {
			if len(args) == 0 && !command.Flags().Changed("seats") {
				return fmt.Errorf("missing --seats: the usage is `%s`", command.UseLine())
			}
			return takes()(command, args)
		},
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Change, error) {
		return c.Admin().Grow(ctx, request)
	}, showChange)
	command.Flags().IntVar(&request.Seats, "seats", 0, "the seats that each group is to have")
	return command
}

func describeMoreSeats(seats int, upgrade *api.Upgrade) string {
	text := fmt.Sprintf("there are enough nodes for %d seats, of which %d may fail: `avidp2p swarm grow --seats %[1]d`", seats, encoding.Faults(seats))
	if upgrade != nil {
		text += ", after the upgrade"
	}
	return text
}

// showGenerations is for a swarm that has several.
func showGenerations(out *output, generations []api.Generation) {
	out.row()
	out.row("GENERATION", "SEATS", "STAGE", "MARGIN", "HOLDS", "FOR")
	for _, gen := range generations {
		out.row(fmt.Sprint(gen.Number), fmt.Sprint(gen.Seats), stageOf(gen), fmt.Sprint(gen.Margin, " of ", gen.Tolerates), heldIn(gen), cmp.Or(writersOf(gen), "-"))
	}
	for _, gen := range generations {
		if len(gen.Next) > 0 {
			out.row()
			out.line("Generation %d:", gen.Number)
		}
		for _, line := range gen.Next {
			out.row("  " + line)
		}
	}
}

// showGrowth adds the rows of a status that are about more seats.
func showGrowth(out *output, s api.Status) {
	for _, gen := range s.Health.Generations {
		text := fmt.Sprintf("%d seats, %s, margin %d of %d; holds %s", gen.Seats, stageOf(gen), gen.Margin, gen.Tolerates, heldIn(gen))
		if len(gen.Writers) > 0 {
			text += " for " + writersOf(gen)
		}
		out.row(fmt.Sprint("Generation ", gen.Number), text)
		for _, line := range gen.Next {
			out.row("", line)
		}
	}
	if c := s.S3Conversion; c != nil {
		out.row("Buckets", "converting; left to do: "+leftToConvert(*c))
		if c.Error != "" {
			out.row("", "the last attempt failed, and will be repeated: "+c.Error)
		}
	}
	if s.Health.MoreSeats > 0 {
		out.row("Can grow", describeMoreSeats(s.Health.MoreSeats, s.Upgrade))
	}
}

func leftToConvert(c api.S3Conversion) string {
	var parts []string
	if c.BytesLeft > 0 {
		parts = append(parts, units.FormatSize(c.BytesLeft))
	}
	if c.LocksLeft > 0 {
		parts = append(parts, count(c.LocksLeft, "lock"))
	}
	if c.CatalogLeft || len(parts) == 0 {
		parts = append(parts, "the list of keys")
	}
	return fault.List(parts)
}

func stageOf(gen api.Generation) string {
	switch {
	case gen.Stage != api.StageOpen:
		return gen.Stage
	case gen.Active:
		return "active"
	}
	return "old"
}

func heldIn(gen api.Generation) string {
	switch {
	case gen.UseKnown:
		return units.FormatSize(gen.Bytes)
	case gen.Bytes > 0:
		return "at least " + units.FormatSize(gen.Bytes)
	}
	return "unknown"
}

func writersOf(gen api.Generation) string {
	var parts []string
	for _, w := range gen.Writers[:min(len(gen.Writers), writersInCell)] {
		parts = append(parts, cmp.Or(w.Name, fmt.Sprintf("%.12s", w.Key)))
		if len(gen.Writers) > 1 {
			parts[len(parts)-1] += " (" + units.FormatSize(w.Bytes) + ")"
		}
	}
	if more := len(gen.Writers) - writersInCell; more > 0 {
		parts = append(parts, fmt.Sprint(more, " more"))
	}
	return strings.Join(parts, ", ")
}
