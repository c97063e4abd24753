package main

import (
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/costs"
	"github.com/avidp2p/avidp2p/internal/risk"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/units"
)

type plan struct {
	costs.Report
	Survival survival `json:"survival"`
}

func newPlan() *cobra.Command {
	var shape survival
	disks := risk.Disks{FailureRate: 0.02, Rebuild: 3 * 24 * time.Hour}
	options := costs.Options{Size: 1e9, Seats: []int{encoding.MinSeats}, Cases: []costs.Case{costs.Healthy}}
	command := &cobra.Command{
		Use:   "plan",
		Short: "Show what each class costs, and what a swarm of some size survives",
		Long: `Show what each class costs, and what a swarm of some size survives.

STORED is over all seats. WRITE, READ and REBUILD are the bytes that cross the
network in a healthy group, the last to refill one seat. All include headers,
proofs and votes.

The second table is for the whole swarm. OUTLIVES is how many disks can be lost at
once. One more loses data if they all sit in one group. The yearly chance of a
loss counts only disks that fail by themselves, so take it as the best case.

It needs no daemon.`,
		Example: `  avidp2p plan --size 2TB --seats 10
  avidp2p plan --nodes 10 --seats 4 --failure-rate 5% --rebuild-time 7d
  avidp2p plan --size 10KB --seats 31 --gamma 2.2 --json`,
		Args: takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if shape.Seats = options.Seats[0]; !command.Flags().Changed("nodes") {
			shape.Nodes = shape.Seats
		}
		if err := disks.Check(); err != nil {
			return err
		}
		result, err := costs.Measure(command.Context(), options)
		if err != nil {
			return err
		}
		layout, err := risk.Place(shape.Nodes, shape.Seats, shape.Groups)
		if err != nil {
			return err
		}
		return report(out, plan{result, assess(shape, layout, disks, result.Rows)}, showPlan)
	}
	addCostFlags(command, &options)
	command.Flags().IntVar(&options.Seats[0], "seats", encoding.MinSeats, "the seats in a group")
	command.Flags().IntVar(&shape.Nodes, "nodes", 0, "the storage nodes (default: as many as seats)")
	command.Flags().IntVar(&shape.Groups, "groups", swarm.DefaultGroups, "the groups of the swarm")
	command.Flags().Var(percentFlag{&disks.FailureRate}, "failure-rate", "how many disks fail in a year")
	command.Flags().Var(spanFlag{&disks.Rebuild}, "rebuild-time", "how long it takes to notice, replace and refill a failed disk")
	return command
}

func addCostFlags(command *cobra.Command, options *costs.Options) {
	command.Flags().Var(sizeFlag{&options.Size}, "size", "the object's size")
	command.Flags().Float64Var(&options.Gamma, "gamma", 0, "the storage `factor` of class regenerating (default 1.8)")
}

func showPlan(out *output, plan plan) error {
	first := plan.Rows[0]
	out.line("%s on %d seats. In every class %d may fail or lie, and reads and writes go on.", units.FormatSize(plan.Size), first.Seats, first.Faults)
	out.line("")
	out.row("CLASS", "STORED", "EACH SEAT", "WRITE", "READ", "REBUILD", "READABLE FROM")
	cost := func(b costs.Bytes) string {
		return fmt.Sprintf("%s (%sx)", units.FormatSize(b.Total()), figure(float64(b.Total())/float64(plan.Size)))
	}
	for _, r := range plan.Rows {
		if r.Refusal != "" {
			out.line("%s: %s", r.Class, r.Refusal)
			continue
		}
		out.row(r.Class, cost(r.Storage), units.FormatSize(r.Storage.Total()/int64(r.Seats)),
			cost(r.Dispersal), cost(r.Retrieval), cost(r.Recovery), "any "+count(r.Needed, "seat"))
	}
	out.line("")
	showSurvival(out, plan.Survival)
	return nil
}
