package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

func newSwarmUpgrade(g *globals) *cobra.Command {
	return query(g, &cobra.Command{
		Use:   "upgrade",
		Short: "Raise the swarm to the newest format level",
		Long: `Raise the swarm to the newest format level.

First install this release on every storage node, one at a time. Until all of them
run it and answer, this command names the others and changes nothing. Afterwards no
older release can follow or join the swarm, and there is no way back.`,
		Example: "  avidp2p swarm upgrade",
		Args:    takes(),
	}, func(ctx context.Context, c *client.Client, _ []string) (api.Change, error) {
		return c.Admin().Upgrade(ctx)
	}, showChange)
}

func describeUpgrade(u *api.Upgrade) string {
	if u.Possible {
		return fmt.Sprintf("`avidp2p swarm upgrade` can now raise the swarm to format level %d, where %s", u.Level, u.Brings)
	}
	waits := slices.Concat(u.Old, u.Silent)
	who := strings.Join(waits, ", ")
	if len(waits) > 5 {
		who = count(len(waits), "storage node")
	}
	return fmt.Sprintf("format level %d needs this release to be running on %s", u.Level, who)
}
