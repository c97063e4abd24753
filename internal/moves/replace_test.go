package moves

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A replacing world's rounds are a minute apart, and its replace_after is so many of them.
const patience = 20

func newReplacingWorld(t *testing.T, nodes, groups int) *world {
	w := newWorld(t, nodes, groups)
	w.p.ReplaceAfter, w.p.MaxGap = patience*time.Minute, 2*time.Minute
	return w
}

func (w *world) minutes(count int) (epochs int) { return w.run(count, time.Minute) }

func (w *world) join(i int) {
	w.edit(func(r *swarm.Draft) { r.SetMember(member(i)) })
}

func (w *world) wantSeats(node sign.PublicKey, some bool, when string) {
	w.t.Helper()
	if seats := w.seats(node); seats > 0 != some || !w.has(node) {
		w.t.Fatalf("%s, %s has %d seats (a member: %v)", when, w.d.Name(node), seats, w.has(node))
	}
}

func TestWhichFaultsGetANodeReplaced(t *testing.T) {
	shares := int64(0)
	advancing := alter(func(r *health.Report) { shares++; r.Filled, r.Stripes = nil, shares })
	for name, c := range map[string]struct {
		says  story
		after int // 0 for never
	}{
		"down": {silent, patience}, "failing": {failing, patience}, "full": {full, patience}, "full and lacking": {overflowing, patience},
		"rebuilding without progress": {rebuilding, patience}, "rebuilding": {advancing, rebuildPatience * patience}, "stuck": {stuck, 0},
	} {
		t.Run(name, func(t *testing.T) {
			w := newReplacingWorld(t, 6, 6)
			w.says[node(1)] = c.says
			if c.after == 0 {
				if w.minutes(10*patience) > 0 {
					t.Fatal("seats have moved")
				}
				return
			}
			if w.minutes(c.after) > 0 {
				t.Fatal("seats have moved too soon")
			}
			for i := 0; i < 8 && w.seats(node(1)) > 0; i++ {
				w.minutes(1)
			}
			w.wantSeats(node(1), false, "after replace_after")
			// Without a seat, one that was rebuilding has nothing left to show its fault by.
			if len(w.survey().Faults(node(1))) == 0 {
				return
			}
			if s := w.survey(); !s.Settled() || s.Reports.Weakest(w.d, health.Any) != 1 || w.minutes(3*patience) > 0 {
				t.Error("the swarm is not at rest with its full margin")
			}
			delete(w.says, node(1))
			w.minutes(patience / firstProbationPart)
			w.wantSeats(node(1), false, "on probation")
			w.minutes(8)
			w.wantSeats(node(1), true, "after its probation")
		})
	}
}

func TestReplaceAfterZeroIsNever(t *testing.T) {
	w := newReplacingWorld(t, 6, 6)
	w.p.ReplaceAfter, w.says[node(1)] = 0, silent
	if w.minutes(100) > 0 {
		t.Error("seats have moved")
	}
}

func TestTimeThatTheAdminDidNotSeeDoesNotCount(t *testing.T) {
	w := newReplacingWorld(t, 6, 6)
	w.says[node(1)] = silent
	w.minutes(patience / 2)
	epochs := w.run(3, 24*time.Hour)
	restarted := NewPlanner(w.p.Timing)
	restarted.Restore(w.p.Records())
	w.p, w.now = restarted, w.now.Add(time.Hour)
	if epochs += w.minutes(patience / 2); epochs > 0 {
		t.Fatal("seats have moved too soon")
	}
	w.minutes(8)
	w.wantSeats(node(1), false, "once the admin has seen enough")
}

func TestNothingMovesForAnAdminInAMinority(t *testing.T) {
	w := newReplacingWorld(t, 12, 32)
	for i := 6; i < 12; i++ {
		w.says[node(i)] = silent
	}
	if w.minutes(3*patience) > 0 {
		t.Error("seats have moved")
	}
}

func TestNoSeatMovesInAGroupThatNeedsItsAbsentDisks(t *testing.T) {
	w := newReplacingWorld(t, 8, 32)
	before := w.d
	w.says[node(1)], w.says[node(2)] = silent, silent
	w.minutes(2 * patience)
	kept := 0
	for g := range swarm.GroupID(32) {
		was, is := before.Group(g).Seats, w.d.Group(g)
		both := slices.Contains(was, node(1)) && slices.Contains(was, node(2))
		if both {
			kept++
		}
		if slices.Contains(is.Seats, node(1)) != both || slices.Contains(is.Seats, node(2)) != both || both && is.View != 1 {
			t.Errorf("group %d has gone from %v to %v", g, was, is)
		}
	}
	if kept == 0 {
		t.Error("the two share no group")
	}
}

func TestSeatsGoOnlyWhereThereIsRoom(t *testing.T) {
	w := newReplacingWorld(t, 5, 10)
	// Each seat takes 100 bytes. Only node0 and node2 have room, each for one more.
	for i, capacity := range []int64{1000, 0, 1000, 930, 930} {
		w.says[node(i)] = alter(func(r *health.Report) { r.Used, r.Capacity = 100*int64(len(r.Filled)), capacity })
	}
	w.says[node(1)] = silent
	w.minutes(2 * patience)
	if got := []int{w.seats(node(0)), w.seats(node(1)), w.seats(node(2)), w.seats(node(3)), w.seats(node(4))}; !slices.Equal(got, []int{9, 6, 9, 8, 8}) {
		t.Fatalf("the seats are %v", got)
	}
	if w.minutes(patience) > 0 || !w.survey().Settled() {
		t.Error("the swarm is not at rest")
	}
	w.join(5)
	w.says[node(5)] = alter(func(r *health.Report) { r.Used, r.Capacity = 100*int64(len(r.Filled)), 1000 })
	w.minutes(8)
	w.wantSeats(node(1), false, "once a node with room has joined")
}

func TestANodeThatNoneCouldReplaceGoesWhenOneJoins(t *testing.T) {
	w := newReplacingWorld(t, 4, 8)
	w.says[node(1)] = silent
	if w.minutes(2*patience) > 0 {
		t.Fatal("an epoch, with nowhere to move")
	}
	w.join(4)
	w.minutes(5)
	w.wantSeats(node(1), false, "with a spare")
	// It is on probation, and still better than nobody.
	delete(w.says, node(1))
	w.p.records[node(1)] = Record{Benched: true, Replaced: true, Strikes: maxStrikes}
	w.says[node(2)] = silent
	w.minutes(patience + 8)
	w.wantSeats(node(2), false, "with only a benched spare")
}

func TestAConvictedNodeStaysOutUntilItIsPardoned(t *testing.T) {
	w := newReplacingWorld(t, 6, 6)
	accusing := alter(func(r *health.Report) { r.Accused = []sign.PublicKey{node(1), node(1)} })
	w.says[node(0)] = accusing
	if w.minutes(2*patience) > 0 {
		t.Fatal("one accuser has moved seats")
	}
	for i := 2; i < 6; i++ {
		w.says[node(i)] = accusing
	}
	w.minutes(patience + 8)
	clear(w.says)
	w.minutes(20 * patience)
	w.wantSeats(node(1), false, "long after its conviction")
	w.p.Pardon(node(1))
	w.minutes(8)
	w.wantSeats(node(1), true, "after its pardon")
}

func TestANodeThatComesAndGoesCausesFewEpochs(t *testing.T) {
	for name, c := range map[string]struct{ off, on, most int }{
		"off a third of the time": {patience / 3, patience * 2 / 3, 0},
		"on for a moment":         {patience / 2, 1, 2},
		"off too long each time":  {patience + 5, patience, 12},
	} {
		w, epochs := newReplacingWorld(t, 6, 6), 0
		for range 30 {
			w.says[node(1)] = silent
			epochs += w.minutes(c.off)
			delete(w.says, node(1))
			epochs += w.minutes(c.on)
		}
		if epochs > c.most || epochs == 0 && c.most > 0 {
			t.Errorf("%s: %d epochs", name, epochs)
		}
	}
}

// Whatever the faults, no move may lower a margin, and the moves must end.
func TestReplacementsNeverLowerAMarginAndComeToRest(t *testing.T) {
	for seed := range uint64(6) {
		r := rand.New(rand.NewPCG(seed, 0))
		nodes := 4 + r.IntN(6)
		w := newReplacingWorld(t, nodes, 1+r.IntN(12))
		for range 5 {
			if r.IntN(4) == 0 {
				w.join(nodes)
				nodes++
			}
			w.says[node(1+r.IntN(nodes-1))] = []story{silent, silent, failing, full, nil}[r.IntN(5)]
			for range 2 * patience {
				before := w.survey()
				if w.minutes(1) == 0 {
					continue
				}
				after := w.survey()
				for g := range w.d.GroupIDs() {
					if after.margin(g, health.Any) < before.margin(g, health.Any) {
						t.Fatalf("seed %d: epoch %d lowers the margin of group %d", seed, w.d.Epoch(), g)
					}
				}
			}
			if w.minutes(patience) > 0 {
				t.Fatalf("seed %d: seats still move", seed)
			}
		}
	}
}

func TestANodeThatJoinsAFullSwarmRelievesAllTheOthers(t *testing.T) {
	w := newReplacingWorld(t, 4, 20)
	for i := range 5 {
		w.says[node(i)] = alter(func(r *health.Report) {
			r.Used, r.Capacity = 100*int64(len(r.Filled)), 2000
			r.Full = r.Used == r.Capacity
		})
	}
	w.minutes(2 * patience)
	w.join(4)
	moved := 0
	for range 4 * patience {
		before := w.d
		w.minutes(1)
		for g := range w.d.GroupIDs() {
			if !slices.Equal(before.Group(g).Seats, w.d.Group(g).Seats) {
				moved++
			}
		}
	}
	if margin := w.survey().Reports.Weakest(w.d, health.Any); moved != 16 || margin != 1 {
		t.Errorf("%d seats have moved, and the margin is %d", moved, margin)
	}
}
