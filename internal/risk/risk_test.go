package risk

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

const day = 24 * time.Hour

func place(t *testing.T, nodes, seats, groups int) Layout {
	t.Helper()
	l, err := Place(nodes, seats, groups)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// worstGroup returns the most of the failed nodes that one group has.
func worstGroup(l Layout, failed []int) (most int) {
	for _, group := range l.groups {
		hit := 0
		for _, node := range failed {
			if slices.Contains(group, node) {
				hit++
			}
		}
		most = max(most, hit)
	}
	return most
}

// simulate fails and rebuilds disks until so many years have had a loss, and returns which part of
// all years those are. After a loss the swarm starts afresh. It knows nothing of the formula.
func simulate(l Layout, outlives int, d Disks, badYears int) float64 {
	random := rand.New(rand.NewPCG(uint64(l.nodes), uint64(outlives)))
	var failed []int
	var whole []float64 // when each of them is rebuilt
	now, lastBad := 0.0, -1.0
	for bad := 0; bad < badYears; {
		now += random.ExpFloat64() / (d.FailureRate * float64(l.nodes))
		for len(failed) > 0 && whole[0] <= now {
			failed, whole = slices.Delete(failed, 0, 1), slices.Delete(whole, 0, 1)
		}
		node := random.IntN(l.nodes)
		if slices.Contains(failed, node) {
			continue
		}
		failed, whole = append(failed, node), append(whole, now+d.Rebuild.Hours()/24/365)
		if len(failed) > outlives && worstGroup(l, failed) > outlives {
			if failed, whole = nil, nil; math.Floor(now) > lastBad {
				bad, lastBad = bad+1, math.Floor(now)
			}
		}
	}
	return float64(badYears) / (lastBad + 1)
}

// A loss of three or more disks is too rare to simulate at real rates, so those cases have bad disks.
func TestYearlyLossAgreesWithASimulation(t *testing.T) {
	const badYears = 1000 // so that the simulation's standard error is 3%
	for _, c := range []struct {
		nodes, seats, groups, outlives int
		disks                          Disks
	}{
		{4, 4, 32, 1, Disks{0.02, 3 * day}},
		{10, 4, 32, 1, Disks{0.02, 3 * day}},
		{100, 4, 32, 1, Disks{0.02, 3 * day}},
		{100, 4, 256, 1, Disks{0.5, 3 * day}},
		{5, 4, 32, 2, Disks{0.5, 14 * day}},
		{7, 7, 32, 2, Disks{0.5, 7 * day}},
		{20, 7, 32, 2, Disks{0.3, 7 * day}},
		{10, 10, 32, 3, Disks{1, 10 * day}},
		{30, 16, 32, 5, Disks{1, 10 * day}},
	} {
		l := place(t, c.nodes, c.seats, c.groups)
		said, seen := l.YearlyLoss(c.outlives, c.disks), simulate(l, c.outlives, c.disks, badYears)
		t.Logf("%v: formula %.3g, simulation %.3g, ratio %.2f", c, said, seen, said/seen)
		// The formula may be high by as much as it is likely that yet another disk is out.
		if most := 1.1 * (1 + float64(c.nodes)*c.disks.rebuildPart()); said < 0.9*seen || said > most*seen {
			t.Errorf("%v: the formula says %.3g, and the simulation %.3g", c, said, seen)
		}
	}
}

func TestFatalAgreesWithTryingEverySet(t *testing.T) {
	for _, c := range []struct {
		nodes, seats, groups, failures int
		slack                          float64
	}{
		{4, 4, 32, 2, 0}, {10, 4, 32, 2, 0}, {10, 4, 1, 2, 0}, {40, 4, 100, 3, 0}, {14, 10, 32, 4, 0},
		{20, 16, 32, 6, 0.02}, // too many sets to look at all
	} {
		l := place(t, c.nodes, c.seats, c.groups)
		var fatal, all float64
		for failed := range everySet(c.nodes, c.failures) {
			if all++; worstGroup(l, failed) == c.failures {
				fatal++
			}
		}
		if got := l.Fatal(c.failures); math.Abs(got-fatal/all) > c.slack*got {
			t.Errorf("%v: got %v, but %v of %v sets are fatal", c, got, fatal, all)
		}
	}
}

func TestMoreSeats(t *testing.T) {
	for _, c := range [][3]int{{4, 4, 0}, {6, 4, 0}, {7, 4, 7}, {9, 6, 7}, {9, 7, 0}, {12, 4, 10}, {100, 4, 16}, {100, 16, 19}, {100, 18, 19}, {500, 127, 0}} {
		if got := MoreSeats(c[0], c[1]); got != c[2] {
			t.Errorf("%d nodes with %d seats: got %d, want %d", c[0], c[1], got, c[2])
		}
	}
}
