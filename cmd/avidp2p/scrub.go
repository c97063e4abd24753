package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newScrub(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:   "scrub",
		Short: "Check every share on this node now, and repair the damaged ones",
		Long: `Check every share on this node now, and repair the damaged ones.

The node also does this by itself, every scrub_interval. The exit code is 1 if a
damaged share could not be repaired yet.`,
		Example: "  avidp2p scrub",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Scrub, error) {
		return c.Scrub(ctx)
	}, func(out *output, s api.Scrub) error {
		out.line("checked %s (%s): %d damaged, %d repaired", count(s.Checked, "share"), units.FormatSize(s.Bytes), s.Damaged, s.Repaired)
		if s.SetAside != "" {
			out.line("the database was beyond use and has been moved to %s; the node is rebuilding", s.SetAside)
		}
		if left := s.Damaged - s.Repaired; left > 0 {
			return fmt.Errorf("%s could not be repaired yet; the node keeps trying (see `avidp2p status`)", count(left, "share"))
		}
		return nil
	})
}
