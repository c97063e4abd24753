package moves

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

var holdingOld = alter(func(r *health.Report) { r.Holds = []swarm.GenerationID{0} })

// growing returns seven nodes that have just been told to go from four seats to seven.
func growing(t *testing.T) *world {
	w := newWorld(t, 7, 4)
	w.edit(func(r *swarm.Draft) {
		if err := w.survey().Grow(r, 7); err != nil {
			t.Fatal(err)
		}
	})
	return w
}

func (w *world) wantStages(want ...swarm.Stage) {
	w.t.Helper()
	var have []swarm.Stage
	for _, gen := range w.d.Generations() {
		have = append(have, gen.Stage)
	}
	if !slices.Equal(have, want) {
		w.t.Fatalf("the generations are %v, not %v", have, want)
	}
}

func TestGrowthNeedsSoundNodes(t *testing.T) {
	w := newWorld(t, 7, 4)
	w.says[node(5)] = full
	if err := w.survey().Grow(w.d.Draft(), 7); !fault.Unavailable.Is(err) || !strings.Contains(err.Error(), "node5") {
		t.Fatal(err)
	}
	w.edit(func(r *swarm.Draft) { _ = w.survey().Grow(r, 6) })
	if slices.Contains(w.d.Group(4).Seats, node(5)) || len(w.d.Group(4).Seats) != 6 {
		t.Fatalf("the new group has the seats %v", w.d.Group(4).Seats)
	}
}

func TestEachStageWaitsForAQuorum(t *testing.T) {
	w := growing(t)
	lateForNew := alter(func(r *health.Report) {
		r.Filled = slices.DeleteFunc(r.Filled, func(g swarm.GroupID) bool { return g == 5 })
	})
	for _, stage := range []swarm.Stage{swarm.Preparing, swarm.Inheriting} {
		w.says[node(1)], w.says[node(2)], w.says[node(3)] = lateForNew, lateForNew, lateForNew
		w.run(5, time.Second)
		w.wantStages(swarm.Opened, stage)
		delete(w.says, node(3))
		w.run(1, time.Second)
	}
	w.wantStages(swarm.Opened, swarm.Opened)
}

func TestAGenerationIsRetiredOnlyOnProof(t *testing.T) {
	w := growing(t)
	w.says[node(1)] = holdingOld
	w.run(9, time.Second)
	w.wantStages(swarm.Opened, swarm.Opened)

	seats := w.d.Group(0).Seats
	for _, doubt := range []story{silent, rebuilding, alter(func(r *health.Report) { r.SetAside = true })} {
		clear(w.says)
		w.says[seats[0]], w.says[seats[1]] = doubt, doubt
		w.run(3, time.Second)
		w.wantStages(swarm.Opened, swarm.Opened)
	}
	clear(w.says)
	w.run(1, time.Second)
	w.wantStages(swarm.Closed, swarm.Opened)
	w.run(1, time.Second)
	w.wantStages(swarm.Opened)
}

func TestEmptyDisksDoNotRetireAGeneration(t *testing.T) {
	w := growing(t)
	for _, m := range w.d.Members() {
		w.says[m.Node] = alter(func(r *health.Report) { r.Blank = true })
	}
	w.says[w.d.Group(0).Seats[0]] = silent
	w.run(9, time.Second)
	w.wantStages(swarm.Opened, swarm.Opened)

	clear(w.says)
	for _, liar := range w.d.Group(0).Seats[:2] {
		w.says[liar] = alter(func(r *health.Report) { r.Blank = true })
	}
	w.run(2, time.Second)
	w.wantStages(swarm.Opened)
}

func TestAStalledInheritanceNamesTheOldSeatsThatAreDown(t *testing.T) {
	w := newWorld(t, 9, 1)
	down := slices.DeleteFunc(slices.Clone(w.d.Group(0).Seats), func(seat sign.PublicKey) bool { return seat == w.d.AdminNode() })[:2]
	for _, m := range w.d.Members() {
		w.says[m.Node] = rebuilding
	}
	w.says[down[0]], w.says[down[1]] = silent, silent
	w.edit(func(r *swarm.Draft) { _ = w.survey().Grow(r, 7) })
	w.edit(func(r *swarm.Draft) { r.SetStage(1, swarm.Inheriting) })
	if next := w.survey().nextFor(w.d.Newest()); !strings.Contains(next, "remove "+w.survey().few(down)) {
		t.Fatal(next)
	}
}

func TestALiarCannotKeepClosingAndOpeningAGeneration(t *testing.T) {
	w := growing(t)
	w.says[node(1)] = alter(func(r *health.Report) {
		if w.d.Generation(0).Stage == swarm.Closed {
			r.Holds = []swarm.GenerationID{0}
		}
	})
	if epochs := w.run(3600, time.Second); epochs > 25 || len(w.d.Generations()) != 2 {
		t.Fatalf("%d epochs in an hour, and the generations %v", epochs, w.d.Generations())
	}
}

func TestAnOlderGenerationReplacesANodeThatTheNewestCannot(t *testing.T) {
	w := growing(t)
	w.p.ReplaceAfter, w.p.MaxGap = 10*time.Minute, 2*time.Minute
	w.says[node(1)] = holdingOld
	w.run(3, time.Second)
	w.says[node(2)] = silent
	if w.run(30, time.Minute); w.seats(node(2)) != w.d.Groups() {
		t.Fatalf("the dead node has %d seats, and only the newest generation needs it", w.seats(node(2)))
	}
}
