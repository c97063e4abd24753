package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/bench"
	"github.com/avidp2p/avidp2p/internal/daemon"
)

func newBenchMachine() *cobra.Command {
	var options bench.MachineOptions
	command := &cobra.Command{
		Use:   "machine",
		Short: "Measure this machine's limits: hashing, coding, a stream and the disk",
		Long: `Measure this machine's limits: hashing, coding, a libp2p stream and synced Badger
writes. It needs no daemon, and up to 1 GiB of disk while it runs.`,
		Example: "  avidp2p bench machine --dir /var/lib/avidp2p --seats 10",
		Args:    takes(),
	}
	out := newOutput(command)
	command.RunE = func(command *cobra.Command, _ []string) error {
		daemon.TuneProcess(command.Context())
		machine, err := bench.MeasureMachine(command.Context(), options)
		if err != nil {
			return err
		}
		return report(out, machine, func(out *output, m bench.Machine) error {
			out.row("PART", "MB/s", "STEP ms", "ON "+count(m.Cores, "core"))
			for _, part := range m.Parts {
				out.row(part.Name, figure(part.BytesPerSecond/1e6), figure(part.StepMillis), part.Detail)
			}
			return nil
		})
	}
	flags := command.Flags()
	flags.StringVar(&options.Dir, "dir", ".", "a `folder` on the disk to measure")
	flags.IntVar(&options.Seats, "seats", encoding.MinSeats, "the group size to code for")
	flags.DurationVar(&options.Duration, "duration", time.Second, "how long to measure each part")
	return command
}
