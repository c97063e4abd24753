package status

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/units"
)

// So many of a generation's writers are told what to do, and so many are named in a health's line.
const maxAdvised, maxWritersInLine = 5, 3

// holding is what one generation holds.
type holding struct {
	// writers has each with what it uses there, the largest first.
	writers []api.Writer
	known   bool
}

// FillGenerations adds what each holds, and who can empty the older ones.
func (u Use) FillGenerations(generations []api.Generation) {
	active := slices.IndexFunc(generations, func(gen api.Generation) bool { return gen.Active })
	for i := range generations {
		gen := &generations[i]
		held := u.generations[gen.Number]
		gen.UseKnown = held.known
		for _, w := range held.writers {
			gen.Bytes += w.Used
			gen.Writers = append(gen.Writers, api.GenerationUse{Key: w.Key, Name: w.Name, Bytes: w.Used})
		}
		// That its nodes still have stripes goes without saying, then.
		if i < active && gen.Bytes > 0 {
			gen.Next = held.advice()
		}
	}
}

func (h holding) advice() (lines []string) {
	for _, w := range h.writers[:min(len(h.writers), maxAdvised)] {
		lines = append(lines, fmt.Sprintf("%s has %s there%s", writerName(w.Name, w.Key), units.FormatSize(w.Used), adviceFor(w)))
	}
	if more := len(h.writers) - maxAdvised; more > 0 {
		lines = append(lines, fmt.Sprintf("`avidp2p swarm ls --json` has all %d writers.", len(h.writers)))
	}
	return append(lines, "Buckets convert while their S3 gateway runs. What is retained or locked stays until its date.")
}

func adviceFor(w api.Writer) string {
	switch {
	case w.State == api.WriterPurged:
		return ", which is purged, and goes once no retention holds it."
	case w.State == api.WriterRemoved:
		return fmt.Sprintf(", and may not write. Let it convert with `avidp2p swarm writer add %s`, or delete its data with `avidp2p swarm writer purge`.", w.Key)
	case w.Name == "":
		return ": run `avidp2p pin convert --all` on a machine that has its keys."
	}
	return ": run `avidp2p pin convert --all` on " + w.Name + "."
}

func writerName(name, key string) string { return cmp.Or(name, fmt.Sprintf("writer %.12s", key)) }

// FillHealth is FillGenerations for a health, whose line then tells the same in short.
func (u Use) FillHealth(h *api.Health) {
	u.FillGenerations(h.Generations)
	parts, older, unconverted := []string{h.Text}, true, false
	for _, gen := range h.Generations {
		older = older && !gen.Active
		unconverted = unconverted || older && gen.Bytes > 0
		parts = append(parts, fmt.Sprintf("generation %d (%d seats) %s", gen.Number, gen.Seats, describeHolding(gen)))
	}
	if unconverted {
		parts = append(parts, "see `avidp2p swarm ls` for who should run `avidp2p pin convert --all`")
	}
	if h.MoreSeats > 0 {
		parts = append(parts, fmt.Sprintf("has the nodes for %d seats, of which %d may fail", h.MoreSeats, encoding.Faults(h.MoreSeats)))
	}
	if h.State != api.Unavailable {
		h.Text = strings.Join(parts, "; ")
	}
}

func describeHolding(gen api.Generation) string {
	var names []string
	for _, w := range gen.Writers {
		names = append(names, writerName(w.Name, w.Key))
	}
	if len(names) > maxWritersInLine {
		names = append(names[:maxWritersInLine-1], fmt.Sprint(len(names)-maxWritersInLine+1, " other writers"))
	}
	switch {
	case gen.Stage == api.StagePreparing:
		return "is preparing"
	case !gen.UseKnown:
		return "holds an unknown amount"
	case gen.Bytes == 0:
		return "holds nothing"
	}
	return "holds " + units.FormatSize(gen.Bytes) + " for " + fault.List(names)
}
