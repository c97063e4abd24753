// Package swarmsim runs whole swarms in simulated time: the shipped node, membership,
// object and catalog code, over a network and disks in memory. A seed draws the work,
// the faults and the lies, and a checker that sees every disk judges the outcome.
// docs/simulator.md says how to use it.
package swarmsim

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Failure is a broken invariant. Kind names the invariant, and is the same in every run.
type Failure struct{ Kind, Detail string }

func (f *Failure) Error() string { return f.Kind + ": " + f.Detail }

// world is one run. Its lock is never held while time passes.
type world struct {
	Plan
	rand     *rand.Rand // the director's
	tally    *Tally
	history  *history
	fabric   *fabric
	machines []*machine

	ctx  context.Context // ends with the run, or at its first failure
	stop context.CancelFunc
	// running counts the goroutines that end with ctx.
	running sync.WaitGroup

	mu      sync.Mutex
	failure *Failure
	latest  *swarm.Descriptor
	// reseated holds each group's latest View that is not merely that of a new stage.
	reseated map[swarm.GroupID]uint64
	ledger   ledger
	heads    operations
	keys     operations
	hostile  hostileState
	archive  archiveState
	growth   growthState
	// newestCatalog is the one that was opened last.
	newestCatalog *catalog.Catalog
	// reports holds what each machine's node last said of itself.
	reports [maxMachines]health.Report
	// busy counts the actors, by what they wait for.
	busy [roles]int
	// rough counts the faults that trouble the whole network.
	rough int
	// roughened is set once there has been one.
	roughened bool
	// calmSince is zero unless the network is sound and at most t machines are not.
	calmSince time.Time
}

func newWorld(plan Plan, tally *Tally, level slog.Level) *world {
	return &world{
		Plan: plan, tally: tally,
		rand:    rand.New(rand.NewPCG(plan.Seed, 1)),
		history: &history{level: level},
		fabric:  &fabric{latency: plan.Latency, tally: tally, rand: rand.New(rand.NewPCG(plan.Seed, 2))},
		heads:   operations{}, keys: operations{}, reseated: map[swarm.GroupID]uint64{},
		growth: growthState{sent: map[headValue]record.Signed[record.Head]{}},
		ledger: ledger{byID: map[avid.PinID]*pin{}, writing: map[moment]bool{}},
	}
}

// run needs a synctest bubble, and an empty folder for the homes.
func (w *world) run(dir string) {
	w.history.began, w.fabric.idle = time.Now(), make(chan func())
	w.ctx, w.stop = context.WithCancel(context.Background())
	if err := w.found(dir); err != nil {
		w.locked(func() { w.fail("the swarm cannot be founded", "%v", err) })
		return
	}
	for _, m := range w.machines {
		w.running.Go(m.supervise)
	}
	w.await("a new swarm does not become ready", w.catchUpTime, w.unready)
	if w.Script != nil {
		w.Script(&actor{w, w.rand, w.ctx, w.ctx})
	}
	for round := 0; round < w.Rounds && w.ctx.Err() == nil; round++ {
		w.round(round)
		w.rest()
	}
	if w.Disaster != 0 && w.ctx.Err() == nil {
		w.disaster()
	}
	w.stop()
	w.running.Wait()
	time.Sleep(time.Hour) // for the messages under way
	w.fabric.close()
}

func (w *world) locked(f func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	f()
}

// alter is locked, for a change in the faults.
func (w *world) alter(change func()) {
	w.locked(func() {
		change()
		w.reassess()
	})
}

// fail ends the run, unless it is over. It needs the lock.
func (w *world) fail(kind, format string, args ...any) {
	if w.ctx.Err() == nil {
		w.failure = &Failure{kind, fmt.Sprintf(format, args...)}
		w.history.note("checker", "FAILED: %v", w.failure)
		w.stop()
	}
}

// epoch returns the latest descriptor that any node has had. It needs the lock.
func (w *world) epoch() *swarm.Descriptor {
	for _, m := range w.machines {
		if p := m.process; p != nil {
			if m.known = p.members.Current(); w.latest == nil || m.known.Epoch() > w.latest.Epoch() {
				w.advance(m.known)
			}
		}
	}
	return w.latest
}

func (w *world) advance(d *swarm.Descriptor) {
	w.history.note("swarm", "%s", describe(d))
	before := cmp.Or(w.latest, d)
	step := stepBetween(before, d)
	if step != "" {
		w.tally.add("step: " + step)
	}
	for g := range d.GroupIDs() {
		was, now := before.Group(g), d.Group(g)
		if w.latest == nil || was.View != now.View && (step == "" || !slices.Equal(was.Seats, now.Seats)) {
			w.reseated[g] = now.View
		}
		for i := range min(len(was.Seats), len(now.Seats)) {
			if was.Seats[i] != now.Seats[i] {
				w.growth.upheavals++
			}
		}
		for _, m := range w.machines {
			if index, _ := seat.In(d.Group(g), m.self); index >= 0 {
				m.sat[g] = true
			}
		}
	}
	w.latest = d
}

func describe(d *swarm.Descriptor) string {
	text := fmt.Sprint("epoch ", d.Epoch())
	for g := range d.GroupIDs() {
		text += fmt.Sprintf("; group %d (%v):", g, d.GenerationOf(g).Stage)
		for _, node := range d.Group(g).Seats {
			text += " " + d.Name(node)
		}
		for _, l := range d.Group(g).Learners {
			text += fmt.Sprintf(" (%s learns seat %d)", d.Name(l.Node), l.Seat)
		}
	}
	for _, m := range d.Members() {
		if m.Leaving {
			text += "; " + m.Name + " is leaving"
		}
	}
	return text
}

// pause lets simulated time pass, and reports whether ctx has outlived it.
func pause(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// inspect stops the world, checks what must always hold, and lends look the disks.
func (w *world) inspect(look func(*truth)) {
	synctest.Wait()
	w.locked(func() {
		if w.ctx.Err() != nil || w.epoch() == nil {
			return
		}
		w.followMembers()
		t := w.truth()
		defer t.close()
		t.checkRetirements()
		t.checkPromises()
		t.checkHeirs()
		t.checkRetainedSeals()
		t.endLosses()
		w.reassess()
		t.checkCatchingUp()
		t.checkAccusations()
		look(t)
	})
}

// await fails the run unless, within the limit, pending has nothing left to name.
func (w *world) await(kind string, limit func() time.Duration, pending func(*truth) string) {
	began := time.Now()
	for wait, done := time.Second/4, false; !done && pause(w.ctx, wait); {
		w.gatherReports()
		w.inspect(func(t *truth) {
			left, waited := pending(t), time.Since(began)
			if done = left == ""; !done && waited > limit() {
				w.fail(kind, "after %v, %s", waited.Round(time.Second), left)
			}
			wait = max(time.Second, min(waited/2, limit()-waited))
		})
	}
}

func (w *world) gatherReports() {
	for _, m := range w.machines {
		var report health.Report
		if p := m.running(); p != nil {
			report, _ = p.members.ReportOf(p.ctx, m.self) // without one, the node is not ready
		}
		w.locked(func() { w.reports[m.index] = report })
	}
}
