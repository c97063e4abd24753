package main

import (
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/costs"
	"github.com/avidp2p/avidp2p/internal/risk"
)

// survival is what a swarm of some shape survives.
type survival struct {
	Nodes          int     `json:"nodes"`
	Seats          int     `json:"seats"`
	Groups         int     `json:"groups"`
	FailureRate    float64 `json:"failure_rate"`
	RebuildSeconds float64 `json:"rebuild_seconds"`
	// Tolerates is how many nodes can be down, whichever they are. OneMoreStops is the chance that
	// one more, all picked at random, stop some group.
	Tolerates    int             `json:"tolerates"`
	OneMoreStops float64         `json:"one_more_stops"`
	Classes      []classSurvival `json:"classes"`
	// MoreSeats is a number of seats that the nodes are enough for, and that tolerates more.
	MoreSeats int      `json:"more_seats,omitempty"`
	Assumes   []string `json:"assumes"`
}

type classSurvival struct {
	Class        string  `json:"class"`
	Outlives     int     `json:"outlives"`
	OneMoreLoses float64 `json:"one_more_loses"`
	YearlyLoss   float64 `json:"yearly_loss"`
}

func assess(s survival, layout risk.Layout, disks risk.Disks, rows []costs.Row) survival {
	s.FailureRate, s.RebuildSeconds = disks.FailureRate, disks.Rebuild.Seconds()
	s.Tolerates, s.MoreSeats = encoding.Faults(s.Seats), risk.MoreSeats(s.Nodes, s.Seats)
	s.OneMoreStops = layout.Fatal(s.Tolerates + 1)
	for _, r := range rows {
		if outlives := r.Seats - r.Needed; r.Refusal == "" {
			s.Classes = append(s.Classes, classSurvival{r.Class, outlives, layout.Fatal(outlives + 1), layout.YearlyLoss(outlives, disks)})
		}
	}
	s.Assumes = []string{
		fmt.Sprintf("each node has one disk, and %s of disks fail in a year (--failure-rate)", percent(disks.FailureRate)),
		fmt.Sprintf("a failed disk is noticed, replaced and refilled in %s (--rebuild-time)", spanOf(disks.Rebuild)),
		"disks fail one by one: no fire, bad batch, mistake or lying node takes several",
		"the nodes are of equal size and have no zones, and every group holds data",
	}
	return s
}

func showSurvival(out *output, s survival) {
	shape := fmt.Sprintf("On %d nodes in %s", s.Nodes, count(s.Groups, "group"))
	out.line("%s, any %d may be down. With %d down, some data is out of reach %s.", shape, s.Tolerates, s.Tolerates+1, cases(s.OneMoreStops))
	out.line("")
	out.row("CLASS", "OUTLIVES", "ONE MORE LOSES DATA", "CHANCE OF A LOSS IN A YEAR")
	for _, c := range s.Classes {
		out.row(c.Class, "any "+count(c.Outlives, "lost disk"), cases(c.OneMoreLoses), odds(c.YearlyLoss))
	}
	out.line("")
	out.line("That chance assumes:")
	for _, assumption := range s.Assumes {
		out.line("- %s", assumption)
	}
	if s.MoreSeats > 0 {
		out.line("")
		out.line("%d nodes are enough for %d seats, of which %d may fail: compare `avidp2p plan --nodes %[1]d --seats %[2]d`.",
			s.Nodes, s.MoreSeats, encoding.Faults(s.MoreSeats))
	}
}

func cases(chance float64) string {
	switch {
	case chance == 1:
		return "in every case"
	case chance > 0.99:
		return "in over 99% of cases"
	case chance < 0.00001:
		return "in under 0.001% of cases"
	}
	return fmt.Sprintf("in %.2g%% of cases", 100*chance)
}

// odds has two digits, which is more than the assumptions are good for.
func odds(chance float64) string {
	switch {
	case chance > 0.99:
		return "over 99%"
	case chance >= 0.1:
		return fmt.Sprintf("%.0f%%", 100*chance)
	case chance < 1e-12:
		return "under 1 in a trillion"
	}
	unit := math.Pow(10, math.Floor(math.Log10(1/chance))-1)
	switch one := math.Round(1/chance/unit) * unit; {
	case one >= 1e9:
		return fmt.Sprintf("1 in %.4g billion", one/1e9)
	case one >= 1e6:
		return fmt.Sprintf("1 in %.4g million", one/1e6)
	case one >= 1e3:
		return fmt.Sprintf("1 in %d,%03d", int(one)/1000, int(one)%1000)
	default:
		return fmt.Sprintf("1 in %.0f", one)
	}
}

func percent(part float64) string { return strconv.FormatFloat(100*part, 'g', 6, 64) + "%" }

// spanOf words a time in the largest unit that it is a whole number of.
func spanOf(span time.Duration) string {
	switch {
	case span%(24*time.Hour) == 0:
		return count(int64(span/(24*time.Hour)), "day")
	case span%time.Hour == 0:
		return count(int64(span/time.Hour), "hour")
	}
	return span.String()
}
