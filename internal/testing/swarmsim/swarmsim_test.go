package swarmsim

import (
	"flag"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"testing"
	"time"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed to run; without -seeds, the only one, with its history")
	seedCount = flag.Uint64("seeds", 0, "how many seeds to run")
	month     = flag.Bool("month", false, "let each seed last a simulated month")
	having    = flag.String("having", "", "run only the seeds that have these kinds, separated by commas")
	until     = flag.String("until", "", "stop at the first failure of one of these kinds, separated by commas")
	verbose   = flag.Bool("debug", false, "put the nodes' debug logs in the history")
	histories = flag.String("histories", "", "a folder for the histories of failures, in place of the output")
)

const shortSeeds, plainSeeds, ciSeeds = 6, 30, 300

func inCI() bool { return os.Getenv("CI") == "true" }

func TestMain(m *testing.M) {
	// A bubble has work for one thread at a time, and waking others costs more than it gains.
	runtime.GOMAXPROCS(1)
	debug.SetGCPercent(800)
	// A panic's stack then names its seed.
	os.Setenv("GODEBUG", os.Getenv("GODEBUG")+",tracebacklabels=1")
	os.Exit(m.Run())
}

// search runs plans, and goes on past those that fail.
type search struct {
	tally  Tally
	ran    int
	failed map[string][]uint64
}

func (s *search) run(t *testing.T, plan Plan, show bool) {
	level := slog.LevelInfo
	if *verbose {
		level = slog.LevelDebug
	}
	result := Run(t, plan, &s.tally, level)
	s.ran++
	s.tally.add(strings.TrimSuffix(fmt.Sprint("swarm: n = ", plan.Seats, " to ", plan.Growths), " to []"))
	if result.Failure == nil && !show {
		return
	}
	story := fmt.Sprintf("%+v\n%v\n", plan, result.History)
	if result.Failure == nil {
		t.Log(story)
		return
	}
	if s.failed == nil {
		s.failed = map[string][]uint64{}
	}
	kind := result.Failure.Kind
	if s.failed[kind] = append(s.failed[kind], plan.Seed); *histories != "" {
		if err := os.WriteFile(filepath.Join(*histories, fmt.Sprint(plan.Seed)), []byte(story+result.Failure.Error()+"\n"), 0o600); err != nil {
			t.Error(err)
		}
	} else if len(s.failed[kind]) == 1 {
		t.Log(story)
	}
	t.Errorf("seed %d: %v", plan.Seed, result.Failure)
	if slices.Contains(strings.Split(*until, ","), kind) {
		t.FailNow()
	}
}

func (s *search) sumUp(t *testing.T) {
	for _, kind := range slices.Sorted(maps.Keys(s.failed)) {
		t.Errorf("%d of %d seeds: %s: %v", len(s.failed[kind]), s.ran, kind, s.failed[kind])
	}
}

// searchSeeds runs the seeds that the flags name, or else the first few. It returns how many ran
// and what they reached, or 0 if -having picked among them.
func searchSeeds(t *testing.T, draw func(uint64) Plan, short, plain, ci uint64) (ran uint64, counts map[string]int) {
	first, count := max(*firstSeed, 1), *seedCount
	switch {
	case count > 0:
	case *firstSeed > 0 || *month:
		count = 1
	case testing.Short():
		count = short
	case inCI():
		count = ci
	default:
		count = plain
	}
	var s search
	began := time.Now()
	for seed := first; seed < first+count; seed++ {
		plan := draw(seed)
		if *having == "" || !slices.ContainsFunc(strings.Split(*having, ","), func(kind string) bool { return !plan.has(kind) }) {
			s.run(t, plan, count == 1)
		}
		if seed%500 == 0 {
			t.Logf("up to seed %d after %v", seed, time.Since(began).Round(time.Second))
		}
	}
	s.sumUp(t)
	counts = s.tally.Counts()
	var reached strings.Builder
	for _, what := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&reached, "\n%8d %s", counts[what], what)
	}
	t.Logf("%d seeds in %v reached:%s", s.ran, time.Since(began).Round(time.Millisecond), &reached)
	if *having != "" {
		return 0, counts
	}
	return count, counts
}

func TestSeeds(t *testing.T) {
	draw := Draw
	if *month {
		draw = DrawMonth
	}
	if ran, counts := searchSeeds(t, draw, shortSeeds, plainSeeds, ciSeeds); ran >= plainSeeds {
		checkReach(t, counts, wantedOfSeeds(ran >= ciSeeds))
	}
}

func TestAMonth(t *testing.T) {
	if !inCI() || testing.Short() {
		t.Skip("needs CI=true")
	}
	var s search
	s.run(t, DrawMonth(4), false)
}

func wantedOfSeeds(everything bool) map[string]string {
	wanted := map[string]string{"swarm": "n = 4,n = 7", "work": "put standard,read,list,unpin,status"}
	if everything {
		wanted["work"] += ",put compact,put regenerating,folder,pieces,a piece is not sent again,discard a draft,repeat,pin add,race,prune,retain,claim,commit,confirm,S3 write,S3 delete,S3 read," +
			"takeover,quota,remove writer,join,drain,evict,rotate,upgrade,gc,scrub"
		wanted["refusal"] = "unavailable,retained,quota,forbidden,conflict,not-found,no-space"
		wanted["work"] += ",version,locked version,lock,delete version,delete marker,recover"
		wanted["thief"] = "unpin,seal again,forge,unpin the rest,move the head"
		wanted["message"] = "lost,late,repeated"
		wanted["fault"] = "weather,partition,unplug,slow line,crash,crash at a write,power cut,full disk,failing disk,clock,wipe,rollback," +
			"deleted data,damage,damaged index,death,outage,restart,leave,liar"
		wanted["lie"] = "replay,omit,invent,misreport,garble,sign unseen,stonewall"
		wanted["hostile"] = "stop,litter,hoard,forge,equivocate,flood"
		wanted["work"] += ",churn,slow upload,purge"
		wanted["fault"] += ",clone,lost upload"
		wanted["lie"] += ",mislead"
		wanted["hostile"] += ",rob"
		wanted["history"] = "a run,an upload elsewhere"
		wanted["check"] = "a head: Ok,an S3 key: Ok,a version,a recovered version"
		wanted["margin"] = "down,bad disk,lacking shares"
		wanted["work"] += ",range,pin a bad stripe"
		wanted["check"] += ",a bad encoding"
	}
	return wanted
}

// checkReach fails if the seeds have passed by doing too little. Wanted has, by class, the kinds
// that they must have reached, separated by commas.
func checkReach(t *testing.T, counts map[string]int, wanted map[string]string) {
	var done, failed int
	for what, count := range counts {
		if strings.HasPrefix(what, "work: ") {
			done += count
		} else if strings.HasPrefix(what, "failed: ") {
			failed += count
		}
	}
	if done < 2*failed {
		t.Errorf("%d requests succeeded and %d failed: the faults leave too little work to check", done, failed)
	}
	for class, kinds := range wanted {
		for kind := range strings.SplitSeq(kinds, ",") {
			if counts[class+": "+kind] == 0 {
				t.Errorf("no seed reached %s: %s", class, kind)
			}
		}
	}
}

// These seeds have failed. What a seed does changes with plan.go, so each fault of the product
// that they found also has a test in the package that it was in.
func TestSeedsThatHaveFailed(t *testing.T) {
	var s search
	for _, seed := range []uint64{3250, 5141, 7272, 8826, 9046, 9443} {
		s.run(t, Draw(seed), false)
	}
}
