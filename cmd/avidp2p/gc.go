package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newGC(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:   "gc",
		Short: "Give the space of unpinned data back to this node's file system now",
		Long: `Give the space of unpinned data back to this node's file system now.

The node also does this by itself, every gc_interval.`,
		Example: "  avidp2p pin rm CID && avidp2p gc",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.GC, error) {
		return c.GC(ctx)
	}, func(out *output, result api.GC) error {
		out.line("freed %s; the node's data now takes %s", units.FormatSize(result.FreedBytes), units.FormatSize(result.DiskBytes))
		return nil
	})
}
