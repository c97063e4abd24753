package main

import (
	"context"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newSalvage(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:   "salvage DIR",
		Short: "Give the swarm the shares that it lacks from an old or damaged database",
		Long: `Give the swarm the shares that it lacks from an old or damaged database.

DIR is a folder that a node set aside, or the data/ of a node that has left. The
daemon reads it, and changes nothing in it. Run this for each such folder, on the
node that it came from or on the admin's node. It is safe to repeat.

The exit code is 1 if something could not be handed over.`,
		Example: "  avidp2p salvage ~/.avidp2p/data/damaged-20310105T101500.000000\n  avidp2p salvage /mnt/old-disk/data",
		Args:    takes("DIR"),
	}, func(ctx context.Context, c *client.Client, args []string) (api.Salvage, error) {
		dir, err := filepath.Abs(args[0])
		if err != nil {
			return api.Salvage{}, err
		}
		return c.Salvage(ctx, dir)
	}, func(out *output, s api.Salvage) error {
		out.line("found %s of shares; the seats lacked %d (%s) and %s, which they now have",
			count(s.Found, "piece"), s.Given, units.FormatSize(s.GivenBytes), count(s.Pins, "pin"))
		if s.Unknown > 0 {
			out.line("the seats did not know the stripes of %s; if those are still pinned, salvage this folder on the admin's node", count(s.Unknown, "piece"))
		}
		if s.Failed > 0 {
			return fmt.Errorf("%s could not be handed over; mend this and run it again: %s", count(s.Failed, "item"), s.Problem)
		}
		out.line("once the nodes have caught up, `avidp2p lost` lists what is still missing")
		return nil
	})
}
