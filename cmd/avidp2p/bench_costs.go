package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/internal/costs"
	"github.com/avidp2p/avidp2p/internal/units"
)

type costTables struct {
	Paper []costs.Formula `json:"paper"`
	costs.Report
}

func newBenchCosts() *cobra.Command {
	options := costs.Options{Size: 1e9, Cases: []costs.Case{costs.Healthy, costs.Worst}}
	command := &cobra.Command{
		Use:   "costs",
		Short: "Count the protocol's bytes, beside the bounds in its paper",
		Long: `Count the protocol's bytes, beside the bounds in its paper.

It runs the protocol in memory, on one stripe of each length that the object has,
and counts every message as nodes frame it. In the worst case a third of the seats
are late and catch up, and every seat that can be asked for something is asked and
answers. It needs no daemon; large groups take some seconds each.`,
		Example: `  avidp2p bench costs
  avidp2p bench costs --size 1MB --seats 7,13 --json`,
		Args: takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		result, err := costs.Measure(command.Context(), options)
		if err != nil {
			return err
		}
		return report(out, costTables{costs.Paper(), result}, showCosts)
	}
	addCostFlags(command, &options)
	command.Flags().IntSliceVar(&options.Seats, "seats", []int{4, 10, 16, 31, 100}, "the group sizes")
	return command
}

func showCosts(out *output, tables costTables) error {
	out.line("The paper's formulas (its Table 1; not measured), in multiples of the size:")
	out.line("")
	out.row("PROTOCOL", "STORAGE", "DISPERSAL", "RETRIEVAL", "RECOVERY")
	for _, f := range tables.Paper {
		out.row(f.Protocol, f.Storage, f.Dispersal, f.Retrieval, f.Recovery)
	}
	out.line("")
	out.line("Measured for %s, in multiples of the size. A + column has the headers, proofs, votes and", units.FormatSize(tables.Size))
	out.line("framing that come on top. KEPT is the bytes of those that one seat stores for one stripe.")
	out.line("")
	out.row("n", "CLASS", "CASE", "STORAGE", "+", "DISPERSAL", "+", "RETRIEVAL", "+", "RECOVERY", "+", "KEPT")
	var refused []costs.Row
	for _, r := range tables.Rows {
		if r.Refusal != "" {
			refused = append(refused, r)
			continue
		}
		cells := []string{fmt.Sprint(r.Seats), r.Class, string(r.Case)}
		for _, b := range []costs.Bytes{r.Storage, r.Dispersal, r.Retrieval, r.Recovery} {
			size := float64(tables.Size)
			cells = append(cells, fmt.Sprintf("%.4f", float64(b.Elements)/size), fmt.Sprintf("%.4f", float64(b.Overhead)/size))
		}
		out.row(append(cells, fmt.Sprint(r.SeatOverhead))...)
	}
	for i, r := range refused {
		if i == 0 {
			out.line("")
		}
		out.line("n=%d, %s: %s", r.Seats, r.Class, r.Refusal)
	}
	return nil
}
