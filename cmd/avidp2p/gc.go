package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newGC(g *globals) *cobra.Command {
	var unfinished, onlyDiscarded bool
	command := query(g, &cobra.Command{
		Use:   "gc",
		Short: "Give the space of unpinned data back to this node's file system now",
		Long: `Give the space of unpinned data back to this node's file system now.

It also looks at the seats for this writer's uploads that can never be finished,
because the gateway lost its disk or has been removed, and unpins them. The node
does both by itself too: it frees space every gc_interval.

What an interrupted put has stored stays for 48 hours, so that it can be resumed.
--unfinished gives that up now. A token of the role write is enough for that part.`,
		Example: "  avidp2p pin rm CID && avidp2p gc",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.GC, error) {
		if !unfinished {
			return c.GC(ctx)
		}
		discarded, err := c.DiscardUploads(ctx)
		if err != nil {
			return api.GC{}, err
		}
		result, err := c.GC(ctx)
		note := "gave up " + count(discarded.Uploads, "interrupted upload")
		if onlyDiscarded = errors.Is(err, client.ErrRefused); onlyDiscarded {
			return api.GC{Notes: note + "; the nodes free their space by themselves, and only a token of the role admin can hasten that"}, nil
		} else if err != nil {
			return result, fmt.Errorf("%s, but then: %w", note, err)
		}
		return result, nil
	}, func(out *output, result api.GC) error {
		if !onlyDiscarded {
			out.line("freed %s; the node's data now takes %s", units.FormatSize(result.FreedBytes), units.FormatSize(result.DiskBytes))
		}
		if result.Abandoned > 0 {
			out.line("unpinned %s that could never be finished", count(result.Abandoned, "upload"))
		}
		if result.Elsewhere > 0 {
			out.line("left %s of other machines alone; if such a machine is gone for good, have the admin run `avidp2p swarm remove` for it", count(result.Elsewhere, "unfinished upload"))
		}
		for note := range strings.Lines(result.Notes) {
			out.row(strings.TrimSpace(note))
		}
		return nil
	})
	command.Flags().BoolVar(&unfinished, "unfinished", false, "first give up the interrupted uploads through this node")
	return command
}
