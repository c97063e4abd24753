package avidsim

import (
	"flag"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

var (
	oneSeed = flag.Int("seed", -1, "replay this seed alone, and print its transcript")
	seeds   = flag.Int("seeds", 0, "run this many seeds")
)

var classes = []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}

const (
	fullSeeds  = 2100 // 70 for each class and n
	quickSeeds = 150
)

func quick() bool { return testing.Short() || raceDetector }

func scenarioOf(seed int) scenario { return draw(uint64(seed), classes[seed%3], 4+seed/3%10) }

// play turns a panic into an error, so that it too is reported with its seed.
func play(s scenario) (outcome outcome, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	if outcome = simulate(s, nil); outcome.violation != nil {
		err = fmt.Errorf("%v", outcome.violation)
	}
	return outcome, err
}

func TestSeeds(t *testing.T) {
	if *oneSeed >= 0 {
		s := scenarioOf(*oneSeed)
		fmt.Fprintln(t.Output(), s)
		if outcome := simulate(s, t.Output()); outcome.violation != nil {
			t.Fatal(outcome.violation)
		}
		return
	}
	count := fullSeeds
	if *seeds > 0 {
		count = *seeds
	} else if quick() {
		count = quickSeeds
	}
	var next atomic.Int64
	var workers sync.WaitGroup
	outcomes := make([]outcome, count)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed := int(next.Add(1)) - 1; seed < count && !t.Failed(); seed = int(next.Add(1)) - 1 {
				var err error
				if outcomes[seed], err = play(scenarioOf(seed)); err != nil {
					t.Errorf("%v\nreplay: go test ./internal/testing/avidsim -run TestSeeds -seed %d -v", err, seed)
				}
			}
		})
	}
	if workers.Wait(); !t.Failed() && count >= fullSeeds {
		wantCoverage(t, outcomes)
	}
}

// wantCoverage demands each path, and each flaw's discovery, of several runs in
// every class that has it.
func wantCoverage(t *testing.T, outcomes []outcome) {
	const several = 3
	found := func(flaw forge.Flaw) path { return path("a reader or a seat proves the flaw " + flaw) }
	common := []path{
		refusedShare, refusedSpread, receiptRefused, differentSets, abandoned, hostileCompleted, doneWithoutGossip,
		lostWrite, wiped, damaged, headerFromVoter, rightHalfUsed, shareCopied, fraudFound, fraudPassedOn, lieCaught,
		hedged, readPayload, readElements, readInvalid, readNotFound,
		found(forge.LeftHalf), found(forge.RightHalf), found(forge.ForeignRow), found(forge.Padding),
	}
	for class, own := range map[encoding.Class][]path{
		encoding.Standard:     {columnRebuilt, found(forge.ColumnParity)},
		encoding.Compact:      {rowFromRows},
		encoding.Regenerating: {rowFromRows, clayRepair, fallbackFromLie, fallbackFromSilence, found(forge.WrongBundle)},
	} {
		runs := map[path]int{}
		for seed, outcome := range outcomes {
			if classes[seed%3] != class {
				continue
			}
			for path := range outcome.Reached {
				runs[path]++
			}
			if outcome.Reached[readInvalid] || outcome.Reached[fraudFound] {
				runs[found(scenarioOf(seed).writerPlan.Flaw)]++
			}
		}
		for _, path := range append(own, common...) {
			if t.Logf("%-12v %4d runs: %s", class, runs[path], path); runs[path] < several {
				t.Errorf("class %v has only %d runs in which %s", class, runs[path], path)
			}
		}
	}
}

func TestAHundredSeats(t *testing.T) {
	if quick() {
		t.Skip("too slow for a quick run")
	}
	const n = 100
	s := scenario{Code: must(encoding.Choose(encoding.Standard, n, 0)), Length: 67*67*64 - 1, Hostile: map[int]mischief{}}
	s.weather = weather{HealAt: 15 * retryEvery, Drop: 2, Repeat: 2, Straggle: 2}
	for i := range encoding.Faults(n) {
		s.Hostile[3*i] = mischief{conduct: []conduct{forgetful, denying, lying}[i%3]}
		s.Shunned.Add(3*i + 1)
	}
	s.Hostile[0] = mischief{conduct: slandering} // each false proof costs a whole decoding, so one will do
	outcome, err := play(s)
	if err != nil || !outcome.Reached[rightHalfUsed] || !outcome.Reached[columnRebuilt] || !outcome.Reached[readPayload] {
		t.Fatal(err, outcome.Reached)
	}
}

func TestASeedReplaysItsRun(t *testing.T) {
	for seed := range 12 {
		var first, second strings.Builder
		simulate(scenarioOf(seed), &first)
		if simulate(scenarioOf(seed), &second); first.String() != second.String() || first.Len() == 0 {
			t.Errorf("seed %d tells two stories", seed)
		}
	}
}

func TestSabotageIsCaught(t *testing.T) {
	for name, c := range map[string]struct {
		sabotage
		breaks property
	}{
		"fraud proofs are lost":       {sabotage{LoseFraudProofs: true}, agreement},
		"the right half is lost":      {sabotage{LoseRightHalf: true}, agreement},
		"t ready make a seat ready":   {sabotage{Thresholds: func(q *avid.Thresholds) { q.OneHonest-- }}, agreement},
		"k-1 votes count as a quorum": {sabotage{Thresholds: func(q *avid.Thresholds) { q.Quorum-- }}, agreement},
		"votes do not wait for disk":  {sabotage{VoteBeforeDisk: true}, durability},
	} {
		for i, class := range classes {
			t.Run(name+"/"+class.String(), func(t *testing.T) {
				if quick() && class != encoding.Compact {
					t.Skip("one class is enough for a quick run")
				}
				for seed := i; seed < fullSeeds; seed += len(classes) {
					s := scenarioOf(seed)
					if s.sabotage = c.sabotage; !s.writerPlan.Hostile {
						continue // only a hostile writer can break agreement alone
					}
					if v := simulate(s, nil).violation; v != nil && v.property == c.breaks {
						t.Logf("seed %d: %v", seed, v)
						return
					}
				}
				t.Errorf("no seed violates %s", c.breaks)
			})
		}
	}
}
