package main

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newPinPrune(g *globals) *cobra.Command {
	var options client.PruneOptions
	var name, within string
	command := query(g, &cobra.Command{
		Use:   "prune NAME",
		Short: "Remove the old versions of a name",
		Long: `Remove the old versions of a name.

Give --keep-last, --keep-within or both: a version that either of them keeps stays.
The latest version always stays, and so does one that is retained. The swarm
deletes for good whatever no other pin holds.`,
		Example: `  avidp2p pin prune Photos --keep-last 3 --dry-run
  avidp2p pin prune Photos --keep-last 1 --keep-within 90d`,
		Args:              takes("NAME"),
		ValidArgsFunction: g.completeCID,
		PreRunE: func(command *cobra.Command, args []string) (err error) {
			if command.Flags().Changed("keep-last") && options.KeepLast < 1 {
				return fault.Malformed.Errorf("--keep-last is 1 or more: the latest version always stays, and only `avidp2p pin rm` removes that")
			}
			if command.Flags().Changed("keep-within") {
				if options.KeepWithin, err = units.ParseDuration(within); err != nil {
					return err
				}
			}
			if name, err = names.Unquote(args[0]); err != nil {
				return err
			}
			return names.Keep{Last: options.KeepLast, Within: options.KeepWithin}.Check()
		},
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Pruned, error) {
		return c.Prune(ctx, name, options)
	}, func(out *output, result api.Pruned) error {
		removed := "removed"
		if result.DryRun {
			removed = "would remove"
		}
		versions := slices.SortedStableFunc(slices.Values(slices.Concat(result.Removed, result.Kept)), byDate)
		for i, label := range names.Labels(name, versions, time.Local) {
			verdict, pin := "kept", versions[i]
			if slices.Contains(result.Removed, pin) {
				verdict = removed
			}
			out.row(verdict, pin.CID, units.FormatSize(pin.Size), label+remarks(pin))
		}
		return nil
	})
	flags := command.Flags()
	flags.IntVar(&options.KeepLast, "keep-last", 0, "keep the latest `N` versions")
	flags.StringVar(&within, "keep-within", "", "keep the versions that are younger than this `age`, such as 90d")
	flags.BoolVar(&options.DryRun, "dry-run", false, "only show what would be removed")
	return command
}
