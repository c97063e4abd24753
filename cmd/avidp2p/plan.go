package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/costs"
	"github.com/avidp2p/avidp2p/internal/units"
)

func newPlan() *cobra.Command {
	options := costs.Options{Size: 1e9, Seats: []int{encoding.MinSeats}, Cases: []costs.Case{costs.Healthy}}
	command := &cobra.Command{
		Use:   "plan",
		Short: "Show what an object costs in each class, and what each tolerates",
		Long: `Show what an object costs in each class, and what each tolerates.

STORED is over all seats. WRITE, READ and REBUILD are the bytes that cross the
network in a healthy group, the last to refill one seat. All include headers,
proofs and votes. OUTLIVES is how many of a group's disks can be lost at once.
It needs no daemon.`,
		Example: `  avidp2p plan --size 2TB --seats 10
  avidp2p plan --size 10KB --seats 31 --gamma 2.2 --json`,
		Args: takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		result, err := costs.Measure(command.Context(), options)
		if err != nil {
			return err
		}
		return report(out, result, showPlan)
	}
	addCostFlags(command, &options)
	command.Flags().IntVar(&options.Seats[0], "seats", encoding.MinSeats, "the seats in a group")
	return command
}

func addCostFlags(command *cobra.Command, options *costs.Options) {
	command.Flags().Var(sizeFlag{&options.Size}, "size", "the object's size")
	command.Flags().Float64Var(&options.Gamma, "gamma", 0, "the storage `factor` of class regenerating (default 1.8)")
}

func showPlan(out *output, plan costs.Report) error {
	first := plan.Rows[0]
	out.line("%s on %d seats. In every class %d may fail or lie, and reads and writes go on.", units.FormatSize(plan.Size), first.Seats, first.Faults)
	out.line("")
	out.row("CLASS", "STORED", "EACH SEAT", "WRITE", "READ", "REBUILD", "READABLE FROM", "OUTLIVES")
	cost := func(b costs.Bytes) string {
		return fmt.Sprintf("%s (%sx)", units.FormatSize(b.Total()), figure(float64(b.Total())/float64(plan.Size)))
	}
	for _, r := range plan.Rows {
		if r.Refusal != "" {
			out.line("%s: %s", r.Class, r.Refusal)
			continue
		}
		out.row(r.Class, cost(r.Storage), units.FormatSize(r.Storage.Total()/int64(r.Seats)),
			cost(r.Dispersal), cost(r.Retrieval), cost(r.Recovery), "any "+count(r.Needed, "seat"), count(r.Seats-r.Needed, "lost disk"))
	}
	return nil
}
