package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
)

const exitDegraded = 7

// exitCode ends a command that has printed its bad news already.
type exitCode int

func (c exitCode) Error() string { return fmt.Sprint("exit code ", int(c)) }

func newHealth(g *globals) *cobra.Command {
	command := &cobra.Command{
		Use:   "health",
		Short: "Say in one line how the swarm is, for cron or a container",
		Long: `Say in one line how the swarm is, for cron or a container.

It exits with 0 while every group has its full margin, with 7 if the swarm works
and has a fault, and with 4 if this node cannot read and write, or is not running.`,
		Example: "  avidp2p health\n  avidp2p health --json | jq -r '.concerns[].text'",
		Args:    takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		h, err := askHealth(command.Context(), g)
		if fault.Unavailable.Is(err) && command.Context().Err() == nil {
			concern := api.Concern{Kind: api.ConcernUnavailable, Text: strings.ReplaceAll(err.Error(), "\n", " ")}
			h = api.Health{State: api.Unavailable, Text: api.Unavailable + ": " + concern.Text, Margin: -1, Concerns: []api.Concern{concern}}
		} else if err != nil {
			return err
		}
		return report(out, h, showHealth)
	}
	return command
}

func askHealth(ctx context.Context, g *globals) (api.Health, error) {
	c, err := g.connect()
	if err != nil {
		return api.Health{}, err
	}
	return askPromptly(ctx, c, (*client.Client).Health)
}

func showHealth(out *output, h api.Health) error {
	out.row(h.Text)
	switch h.State {
	case api.Healthy:
		return nil
	case api.Unavailable:
		return exitCode(fault.Unavailable.ExitCode())
	}
	return exitCode(exitDegraded)
}
