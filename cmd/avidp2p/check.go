package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// More would scroll the summary away; --json has them all.
const weakestShown = 10

func newCheck(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:   "check NAME[@WHEN]|CID",
		Short: "Show an object's health, seat by seat, without downloading it",
		Long: `Show an object's health, seat by seat, without downloading it.

Every seat must prove a random slice of each stripe. That finds missing shares
and silent seats at once, but damage within a share only by chance: each node's
scrub finds that. The exit code is 4 if the object cannot be read now.`,
		Example:           "  avidp2p check Photos",
		Args:              takes("CID or NAME"),
		ValidArgsFunction: g.completeCID,
	}, func(ctx context.Context, c *client.Client, args []string) (api.Check, error) {
		return c.Check(ctx, args[0])
	}, showCheck)
}

func showCheck(out *output, c api.Check) error {
	verdict := "healthy"
	switch {
	case c.Unreadable > 0:
		verdict = fmt.Sprintf("%d unreadable", c.Unreadable)
	case c.Degraded > 0:
		verdict = fmt.Sprintf("%d degraded", c.Degraded)
	}
	out.line("%s, %s; %s", count(c.Stripes, "stripe"), verdict, margin(c.Tolerates))
	if c.Seats > 0 { // which an older daemon does not say
		out.line("stored on %d seats", c.Seats)
	}
	if c.Partial {
		out.line("there are more stripes, but those that list them cannot be read")
	}
	out.row()
	out.row("NODE", "OK", "MISSING", "WRONG", "SILENT")
	for _, n := range c.Nodes {
		out.row(n.Name, fmt.Sprint(n.OK), fmt.Sprint(n.Missing), fmt.Sprint(n.Wrong), fmt.Sprint(n.Silent))
	}
	if weak := min(c.Degraded+c.Unreadable, int64(len(c.Weakest)), weakestShown); weak > 0 {
		out.row()
		out.row("WEAKEST STRIPES", "INTACT", "NEEDED")
		for _, s := range c.Weakest[:weak] {
			out.row(s.CID, fmt.Sprint(s.Intact), fmt.Sprint(s.Needed), s.Problem)
		}
	}
	if c.Unreadable > 0 {
		return fault.Unavailable.Errorf("%s cannot be read now: bring back the nodes that are silent, or the disks that held the missing shares (see `avidp2p swarm ls`)", c.CID)
	}
	return nil
}
