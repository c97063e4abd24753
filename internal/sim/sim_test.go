package sim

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
	"github.com/avidp2p/avidp2p/internal/forge"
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

func scenarioOf(seed int) Scenario { return Draw(uint64(seed), classes[seed%3], 4+seed/3%10) }

// play turns a panic into an error, so that it too is reported with its seed.
func play(s Scenario) (outcome Outcome, err error) {
	defer func() {
		if p := recover(); p != nil {
			err = fmt.Errorf("panic: %v", p)
		}
	}()
	if outcome = Run(s, nil); outcome.Violation != nil {
		err = fmt.Errorf("%v", outcome.Violation)
	}
	return outcome, err
}

func TestSeeds(t *testing.T) {
	if *oneSeed >= 0 {
		s := scenarioOf(*oneSeed)
		fmt.Fprintln(t.Output(), s)
		if outcome := Run(s, t.Output()); outcome.Violation != nil {
			t.Fatal(outcome.Violation)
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
	outcomes := make([]Outcome, count)
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			for seed := int(next.Add(1)) - 1; seed < count && !t.Failed(); seed = int(next.Add(1)) - 1 {
				var err error
				if outcomes[seed], err = play(scenarioOf(seed)); err != nil {
					t.Errorf("%v\nreplay: go test ./internal/sim -run TestSeeds -seed %d -v", err, seed)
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
func wantCoverage(t *testing.T, outcomes []Outcome) {
	const several = 3
	found := func(flaw forge.Flaw) Path { return Path("a reader or a seat proves the flaw " + flaw) }
	common := []Path{
		RefusedShare, RefusedSpread, ReceiptRefused, DifferentSets, Abandoned, HostileCompleted, DoneWithoutGossip,
		LostWrite, Wiped, Damaged, HeaderFromVoter, RightHalfUsed, ShareCopied, FraudFound, FraudPassedOn, LieCaught,
		Hedged, ReadPayload, ReadElements, ReadInvalid, ReadNotFound,
		found(forge.LeftHalf), found(forge.RightHalf), found(forge.ForeignRow), found(forge.Padding),
	}
	for class, own := range map[encoding.Class][]Path{
		encoding.Standard:     {ColumnRebuilt, found(forge.ColumnParity)},
		encoding.Compact:      {RowFromRows},
		encoding.Regenerating: {RowFromRows, ClayRepair, FallbackFromLie, FallbackFromSilence, found(forge.WrongBundle)},
	} {
		runs := map[Path]int{}
		for seed, outcome := range outcomes {
			if classes[seed%3] != class {
				continue
			}
			for path := range outcome.Reached {
				runs[path]++
			}
			if outcome.Reached[ReadInvalid] || outcome.Reached[FraudFound] {
				runs[found(scenarioOf(seed).Writer.Flaw)]++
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
	s := Scenario{Code: must(encoding.Choose(encoding.Standard, n, 0)), Length: 67*67*64 - 1, Hostile: map[int]Mischief{}}
	s.Weather = Weather{HealAt: 15 * retryEvery, Drop: 2, Repeat: 2, Straggle: 2}
	for i := range encoding.Faults(n) {
		s.Hostile[3*i] = Mischief{Conduct: []Conduct{Forgetful, Denying, Lying}[i%3]}
		s.Shunned.Add(3*i + 1)
	}
	s.Hostile[0] = Mischief{Conduct: Slandering} // each false proof costs a whole decoding, so one will do
	outcome, err := play(s)
	if err != nil || !outcome.Reached[RightHalfUsed] || !outcome.Reached[ColumnRebuilt] || !outcome.Reached[ReadPayload] {
		t.Fatal(err, outcome.Reached)
	}
}

func TestASeedReplaysItsRun(t *testing.T) {
	for seed := range 12 {
		var first, second strings.Builder
		Run(scenarioOf(seed), &first)
		if Run(scenarioOf(seed), &second); first.String() != second.String() || first.Len() == 0 {
			t.Errorf("seed %d tells two stories", seed)
		}
	}
}

func TestSabotageIsCaught(t *testing.T) {
	for name, c := range map[string]struct {
		Sabotage
		breaks Property
	}{
		"fraud proofs are lost":       {Sabotage{LoseFraudProofs: true}, Agreement},
		"the right half is lost":      {Sabotage{LoseRightHalf: true}, Agreement},
		"t ready make a seat ready":   {Sabotage{Thresholds: func(q *avid.Thresholds) { q.OneHonest-- }}, Agreement},
		"k-1 votes count as a quorum": {Sabotage{Thresholds: func(q *avid.Thresholds) { q.Quorum-- }}, Agreement},
		"votes do not wait for disk":  {Sabotage{VoteBeforeDisk: true}, Durability},
	} {
		for i, class := range classes {
			t.Run(name+"/"+class.String(), func(t *testing.T) {
				if quick() && class != encoding.Compact {
					t.Skip("one class is enough for a quick run")
				}
				for seed := i; seed < fullSeeds; seed += len(classes) {
					s := scenarioOf(seed)
					if s.Sabotage = c.Sabotage; !s.Writer.Hostile {
						continue // only a hostile writer can break Agreement alone
					}
					if v := Run(s, nil).Violation; v != nil && v.Property == c.breaks {
						t.Logf("seed %d: %v", seed, v)
						return
					}
				}
				t.Errorf("no seed violates %s", c.breaks)
			})
		}
	}
}
