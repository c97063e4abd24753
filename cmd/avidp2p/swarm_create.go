package main

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

type createdSwarm struct {
	ID   string `json:"id"`
	Home string `json:"home"`
}

func newSwarmCreate(g *globals) *cobra.Command {
	var options membership.CreateOptions
	command := &cobra.Command{
		Use:   "create",
		Short: "Make the home and a new swarm, and print the swarm's id",
		Long: `Make the home and a new swarm, and print the swarm's id.

This node becomes its admin, a writer and its first member. The swarm stores data
once it has as many storage nodes as seats. Nodes can be added at any time, and
seats with "avidp2p swarm grow". The number of groups cannot be changed.`,
		Example: "  avidp2p swarm create --seats 7 && avidp2p daemon",
		Args:    takes(),
	}
	out := newOutput(command)
	command.RunE = func(*cobra.Command, []string) error {
		home, err := g.localHome()
		if err != nil {
			return err
		}
		id, err := membership.Create(home, options)
		if err != nil {
			return err
		}
		err = report(out, createdSwarm{id.String(), home.Dir()}, func(out *output, created createdSwarm) error {
			out.row(created.ID)
			return nil
		})
		if isTerminal(os.Stderr) {
			fmt.Fprintf(os.Stderr, "Back up %s, which holds the admin key, and run `avidp2p keys export -o FILE`.\nThen run `avidp2p daemon`, and `avidp2p swarm invite` for each further node.\n", fault.Printable(home.KeysDir()))
		}
		return err
	}
	flags := command.Flags()
	flags.IntVar(&options.Seats, "seats", encoding.MinSeats, "nodes that hold each stripe; fewer than a third of them may fail")
	flags.IntVar(&options.Groups, "groups", swarm.DefaultGroups, "sets of seats to spread over the nodes")
	flags.BoolVar(&options.Public, "public", false, "let anyone connect, read and offer storage")
	flags.BoolVar(&options.PSK, "psk", false, "also hide a private swarm behind a pre-shared key; slower, and without QUIC")
	addOverrides(command, &options.Overrides)
	return command
}
