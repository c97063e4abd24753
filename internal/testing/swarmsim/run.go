package swarmsim

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"runtime/pprof"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"
	"time"
)

// A run that writes nothing to its history for so many looks, in real time, has frozen. Counting
// looks and not minutes spares a process that a busy machine hardly lets run.
const frozenAfter, lookEvery = 1200, 100 * time.Millisecond

// Result is how a run went.
type Result struct {
	// Failure is nil if every invariant held.
	Failure *Failure
	History fmt.Stringer
}

// Run carries out a plan, and adds what it reaches to the tally. The history has the
// nodes' logs from the given level up. Runs cannot overlap, since each seeds crypto/rand.
func Run(t *testing.T, plan Plan, tally *Tally, level slog.Level) Result {
	dir, err := os.MkdirTemp("/dev/shm", "swarmsim") // where syncs cost nothing
	if err != nil {
		dir = t.TempDir()
	}
	defer os.RemoveAll(dir)
	cryptotest.SetGlobalRandom(t, plan.Seed)
	w := newWorld(plan, tally, level)
	ended := make(chan *Failure, 1)
	go pprof.Do(context.Background(), pprof.Labels("seed", fmt.Sprint(plan.Seed)), func(context.Context) {
		defer func() {
			if deadlock := recover(); deadlock != nil {
				ended <- &Failure{"a goroutine outlives its node", fmt.Sprint(deadlock, "\n", stacks("synctest bubble"))}
			}
		}()
		synctest.Test(t, func(*testing.T) { w.run(dir) })
		ended <- w.failure
	})
	for lines, looks := 0, 0; looks < frozenAfter; looks++ {
		if now := w.history.length(); now != lines {
			lines, looks = now, 0
		}
		select {
		case failure := <-ended:
			if failure == nil {
				failure = w.heads.check("a head", headModel, tally)
			}
			if failure == nil {
				failure = w.keys.withoutUnseenWrites().check("an S3 key", keyModel, tally)
			}
			return Result{failure, w.history}
		case <-time.After(lookEvery):
		}
	}
	return Result{&Failure{"simulated time stands still", "a loop spins, or a mutex is held across a wait\n" + stacks("sync.Mutex", "sync.RWMutex", "runnable")}, w.history}
}

// stacks returns those of the goroutines whose state has one of the words.
func stacks(states ...string) (text string) {
	all := make([]byte, 1<<24)
	for stack := range strings.SplitSeq(string(all[:runtime.Stack(all, true)]), "\n\n") {
		state, _, _ := strings.Cut(stack, "\n")
		for _, word := range states {
			if strings.Contains(state, word) {
				text += stack + "\n\n"
				break
			}
		}
	}
	return text
}
