package gateway

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/status"
)

// Asking for the writers' use costs a call to every storage node, so only a status and an
// overview always do. Health and the metrics do while the swarm has several generations.

func (g *Gateway) status(ctx context.Context) (api.Status, error) {
	status := g.Node.Status()
	if status.Writers = []api.Writer{}; g.Use != nil {
		use := g.Use(ctx)
		status.Writers = append(status.Writers, slices.Concat(use.Listed, use.Unlisted)...)
		status.Used, status.Quota, status.UseKnown = use.Own.Used, use.Own.Quota, use.Known
		use.FillHealth(&status.Health)
	}
	return status, nil
}

func (g *Gateway) overview(ctx context.Context) (api.Swarm, error) {
	overview, err := g.Swarm.Overview(ctx)
	if overview.Unlisted = []api.Writer{}; err == nil && g.Use != nil {
		use := g.Use(ctx)
		overview.Writers, overview.Unlisted, overview.UseKnown = use.Listed, use.Unlisted, use.Known
		use.FillGenerations(overview.Generations)
	}
	return overview, err
}

func (g *Gateway) health(ctx context.Context) (api.Health, error) {
	return g.withUse(ctx, g.Node.Status().Health), nil
}

func (c Config) withUse(ctx context.Context, h api.Health) api.Health {
	var use status.Use
	if len(h.Generations) > 0 && c.Use != nil {
		use = c.Use(ctx)
	}
	use.FillHealth(&h)
	return h
}
