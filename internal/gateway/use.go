package gateway

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/api"
)

// Asking for the writers' use costs a call to every storage node, so only these two routes do.

func (g *Gateway) status(ctx context.Context) (api.Status, error) {
	status := g.Node.Status()
	if status.Writers = []api.Writer{}; g.Use != nil {
		use := g.Use(ctx)
		status.Writers = append(status.Writers, slices.Concat(use.Listed, use.Unlisted)...)
		status.Used, status.Quota, status.UseKnown = use.Own.Used, use.Own.Quota, use.Known
	}
	return status, nil
}

func (g *Gateway) overview(ctx context.Context) (api.Swarm, error) {
	overview, err := g.Swarm.Overview(ctx)
	if overview.Unlisted = []api.Writer{}; err == nil && g.Use != nil {
		use := g.Use(ctx)
		overview.Writers, overview.Unlisted, overview.UseKnown = use.Listed, use.Unlisted, use.Known
	}
	return overview, err
}
