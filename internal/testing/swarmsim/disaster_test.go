package swarmsim

import (
	"cmp"
	"slices"
	"testing"
)

// Odd seeds are salvaged, and even ones written off.
func TestDisasters(t *testing.T) {
	count := uint64(4)
	if inCI() && !testing.Short() {
		count = 24
	}
	count = cmp.Or(*seedCount, count)
	var s search
	for seed := max(*firstSeed, 1); uint64(s.ran) < count; seed++ {
		plan := Draw(seed)
		plan.Disaster = WrittenOff - Disaster(seed%2)
		plan.Kinds = slices.DeleteFunc(plan.Kinds, func(kind string) bool {
			return slices.ContainsFunc(hostileActions, func(a action) bool { return a.name == kind })
		})
		s.run(t, plan, count == 1)
	}
	s.sumUp(t)
	for _, what := range []string{"work: salvage, by the admin: true", "work: salvage, by the admin: false", "work: write off"} {
		if count >= 24 && s.tally.Counts()[what] == 0 {
			t.Error("no seed reached", what)
		}
	}
}
