package swarmsim

import (
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/swarm"
)

// The thief has all of a gateway's keys, and a seat lies for it while others lose their disks.
// The audit then recovers, and reads every locked version.
func TestAThiefCannotLiftALock(t *testing.T) {
	var s search
	seeds := uint64(3)
	if inCI() {
		seeds = 20
	}
	for seed := range max(seeds, *seedCount) {
		plan := Draw(seed + 1)
		plan.Level, plan.Storm, plan.Pace, plan.RebuildRate = swarm.NewestLevel, 45*time.Second, time.Second, 0
		plan.Theme, plan.Kinds = nil, []string{"versions", "thief", "wipe", "liar", "replay", "omit", "invent", "misreport", "garble", "sign unseen"}
		s.run(t, plan, false)
	}
	counts := s.tally.Counts()
	for _, what := range []string{
		"thief: unpin", "thief: seal again", "thief: forge", "thief: unpin the rest", "thief: move the head",
		"lie: replay", "check: a recovered version", "check: a version",
	} {
		if t.Log(counts[what], what); counts[what] == 0 {
			t.Errorf("no seed reached %s", what)
		}
	}
}
