package main

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

func newLost(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:   "lost",
		Short: "List the stripes that cannot be recovered, and the pins and files in them",
		Long: `List the stripes that cannot be recovered, and the pins and files in them.

Only a pin's owner sees its name and its files. "avidp2p salvage" may bring a
stripe back, and "avidp2p swarm write-off" gives up on it.`,
		Example: "  avidp2p lost",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Lost, error) {
		return c.Lost(ctx)
	}, showLost)
}

func showLost(out *output, lost api.Lost) error {
	if len(lost.Stripes) == 0 {
		out.line("no seat knows of a lost stripe")
	}
	for _, s := range lost.Stripes {
		var hope string
		if len(s.Silent) > 0 {
			hope = "; no answer from " + strings.Join(s.Silent, ", ")
		}
		out.line("stripe %s: %d of the %d shares needed%s", s.CID, s.Intact, s.Needed, hope)
	}
	for _, p := range lost.Pins {
		whose := "of the writer " + p.Writer
		if p.Pin != nil {
			whose = cmp.Or(p.Pin.Name, "without a name") + " (" + p.Pin.CID + ")"
		}
		out.line("pin %s, %s, lacks %s", p.ID, whose, count(p.Stripes, "stripe"))
		for _, file := range p.Files {
			out.line("  %s", file)
		}
		if p.Problem != "" {
			out.line("  (%s)", p.Problem)
		}
	}
	if len(lost.Unasked) > 0 {
		warn("these nodes did not say what they lack: %s", strings.Join(lost.Unasked, ", "))
	}
	if lost.More {
		warn("there is more than one list holds")
	}
	return nil
}

func newSwarmWriteOff(g *globals) *cobra.Command {
	var request api.WriteOffRequest
	var confirmed bool
	command := query(g, &cobra.Command{
		Use:   "write-off STRIPE... | --all",
		Short: "Give up on lost stripes, so that the swarm is healthy again",
		Long: `Give up on lost stripes, so that the swarm is healthy again.

The nodes stop trying to recover them, and "avidp2p lost" no longer lists them, so
let the pins' owners run that first. No pin is removed, and the other files in it
stay readable. A stripe that may still be readable is refused.`,
		Example: "  avidp2p lost > lost.txt\n  avidp2p swarm write-off --all --yes",
		Args:    cobra.ArbitraryArgs,
	}, func(ctx context.Context, c *client.Client, args []string) (api.WriteOff, error) {
		if request.CIDs = args; !confirmed {
			return api.WriteOff{}, fault.Malformed.Errorf("try `avidp2p salvage` first, and keep the output of `avidp2p lost`; then repeat this with --yes")
		}
		return c.Admin().WriteOff(ctx, request)
	}, func(out *output, result api.WriteOff) error {
		out.line("wrote off %s", count(len(result.CIDs), "stripe"))
		for _, reason := range result.Kept {
			out.line("kept %s", reason)
		}
		if len(result.Kept) > 0 {
			return fmt.Errorf("%s could not be written off", count(len(result.Kept), "stripe"))
		}
		return nil
	})
	command.Flags().BoolVar(&request.All, "all", false, "every stripe that is lost")
	command.Flags().BoolVar(&confirmed, "yes", false, "confirm it")
	return command
}
