package moves

import (
	"crypto/ed25519"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

var adminKey = ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))

// world runs a planner in made-up time. Its nodes fill their seats at once, unless
// says makes them say otherwise.
type world struct {
	t    *testing.T
	d    *swarm.Descriptor
	p    *Planner
	now  time.Time
	says map[sign.PublicKey]story
}

// story changes a node's report and label, or returns false for silence.
type story func(*health.Report, *Label) bool

func silent(*health.Report, *Label) bool { return false }

func alter(f func(*health.Report)) story {
	return func(r *health.Report, _ *Label) bool { f(r); return true }
}

var (
	failing     = alter(func(r *health.Report) { r.Failing = true })
	full        = alter(func(r *health.Report) { r.Full = true })
	rebuilding  = alter(func(r *health.Report) { r.Filled = nil })
	overflowing = alter(func(r *health.Report) { r.Full, r.Filled, r.Missing = true, nil, 1 })
	stuck       = alter(func(r *health.Report) { r.Filled, r.Stuck = nil, r.Filled })
	unopened    = alter(func(r *health.Report) { *r = health.Report{} })
)

func node(i int) sign.PublicKey { return sign.PublicKey{byte(i + 1)} }

func member(i int) swarm.Member {
	return swarm.Member{Node: node(i), Name: fmt.Sprint("node", i), Role: swarm.RoleStorage}
}

func newWorld(t *testing.T, nodes, groups int) *world {
	g := swarm.Genesis{Seats: 4, Groups: groups}
	for i := range nodes {
		g.Members = append(g.Members, member(i))
	}
	d, err := swarm.New(adminKey, g)
	if err != nil {
		t.Fatal(err)
	}
	return &world{t, d, NewPlanner(Timing{Batch: 5 * time.Second, Dead: 30 * time.Second, Describe: time.Minute}), time.Unix(1e9, 0), map[sign.PublicKey]story{}}
}

func (w *world) edit(change func(*swarm.Draft)) {
	r := w.d.Draft()
	change(r)
	w.sign(r)
}

func (w *world) sign(r *swarm.Draft) {
	var err error
	if w.d, err = r.Sign(adminKey); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) drain(leaver sign.PublicKey) {
	m, _ := w.d.Member(leaver)
	m.Leaving = true
	w.edit(func(r *swarm.Draft) { r.SetMember(m) })
}

func (w *world) survey() Survey {
	s := Survey{Descriptor: w.d, Reports: health.Reports{}, Labels: map[sign.PublicKey]Label{}}
	for _, m := range w.d.Members() {
		r, label := health.Report{Epoch: w.d.Epoch()}, Label{}
		for g := range w.d.GroupIDs() {
			if s.holds(m.Node, g) || slices.ContainsFunc(w.d.Group(g).Learners, func(l swarm.Learner) bool { return l.Node == m.Node }) {
				r.Filled = append(r.Filled, g)
			}
		}
		if says := w.says[m.Node]; says == nil || says(&r, &label) {
			s.Reports[m.Node], s.Labels[m.Node] = r, label
		}
	}
	unheard := slices.DeleteFunc(w.d.Placeable(), func(node sign.PublicKey) bool { return !s.Silent(node) })
	for node, r := range s.Reports {
		r.Unheard = unheard
		s.Reports[node] = r
	}
	s.Reports.Convict(w.d)
	s.Bench = w.p.Bench()
	return s
}

// run makes so many rounds, and returns how many of them issued an epoch.
func (w *world) run(rounds int, apart time.Duration) (epochs int) {
	for range rounds {
		w.now = w.now.Add(apart)
		if step := w.p.Next(w.survey(), w.now); step.Draft.Changed() {
			w.sign(step.Draft)
			w.p.Issued(step, w.now)
			epochs++
		}
	}
	return epochs
}

func (w *world) seats(of sign.PublicKey) int {
	seats, _ := w.d.Load()
	return seats[of]
}

func (w *world) has(node sign.PublicKey) bool {
	_, ok := w.d.Member(node)
	return ok
}

func TestWhenALearnerMayTakeItsSeat(t *testing.T) {
	for name, c := range map[string]struct {
		learner, holder, other story
		waits                  string
	}{
		"all well":                              {},
		"a report from before it was a learner": {learner: alter(func(r *health.Report) { r.Epoch-- }), waits: "node4 to catch up"},
		"a failing learner":                     {learner: failing, waits: "node4, which is failing"},
		"a full learner":                        {learner: full, waits: "node4, which is full"},
		"another seat is failing":               {other: failing, waits: "node2, which is failing"},
		"the holder is the only fault":          {holder: silent},
		"the holder is one fault of two":        {holder: silent, other: rebuilding, waits: "node2 to catch up"},
		"both are catching up":                  {holder: rebuilding, other: rebuilding, waits: "node2 to catch up"},
		"both are failing":                      {holder: failing, other: failing},
		"both are full":                         {holder: full, other: full},
		"both lack shares for want of room":     {holder: overflowing, other: overflowing},
		"a stripe is lost":                      {learner: stuck, holder: stuck, other: stuck},
	} {
		w, learner := newWorld(t, 4, 1), swarm.Learner{Seat: 1, Node: node(4)}
		w.edit(func(r *swarm.Draft) {
			r.SetMember(member(4))
			r.Groups[0].Learners = []swarm.Learner{learner}
		})
		w.says[node(4)], w.says[node(1)], w.says[node(2)] = c.learner, c.holder, c.other
		if got := w.survey().Obstacle(0, learner); !strings.HasPrefix(got, c.waits) || (got == "") != (c.waits == "") {
			t.Errorf("%s: it waits for %q", name, got)
		}
	}
}

func TestEveryFaultHoldsUpAnEviction(t *testing.T) {
	for name, fault := range map[string]story{"silent": silent, "failing": failing, "rebuilding": rebuilding, "stuck": stuck, "full": full, "unopened": unopened} {
		w := newWorld(t, 4, 1)
		w.edit(func(r *swarm.Draft) { r.SetMember(member(4)) })
		w.drain(node(3))
		w.says[node(3)], w.says[node(4)], w.says[node(1)] = silent, rebuilding, fault
		if w.run(20, 10*time.Second); w.seats(node(3)) == 0 {
			t.Errorf("evicted while another seat is %s", name)
		}
		w.says[node(1)] = nil
		if w.run(20, 10*time.Second); w.seats(node(3)) != 0 || !w.has(node(3)) {
			t.Errorf("%s: it should now be a member without seats", name)
		}
	}
}

func TestOnlyProofOrWholeGroupsReleaseANode(t *testing.T) {
	for name, c := range map[string]struct {
		says       story
		once, ever bool // released at once; released when the groups are whole
	}{
		"empty":        {nil, true, true},
		"stripes":      {alter(func(r *health.Report) { r.Stripes = 1 }), false, false},
		"former seats": {alter(func(r *health.Report) { r.Former = []health.Seat{{}} }), false, false},
		"failing":      {failing, false, true},
		"unopened":     {unopened, false, true},
		"silent":       {silent, false, true},
	} {
		w := newWorld(t, 5, 1)
		w.drain(node(4))
		w.edit(func(r *swarm.Draft) { w.survey().Evict(r, node(4)) })
		w.says[node(4)], w.says[node(1)] = c.says, rebuilding
		if w.run(9, time.Minute); w.has(node(4)) == c.once {
			t.Errorf("%s: a member while a seat rebuilds: %v", name, c.once)
		}
		w.says[node(1)] = nil
		if w.run(9, time.Minute); w.has(node(4)) == c.ever {
			t.Errorf("%s: a member once all is whole: %v", name, c.ever)
		}
	}
}

func TestFormerHolderCountsInItsOwnGroupsOnly(t *testing.T) {
	w := newWorld(t, 8, 2)
	w.run(1, time.Second)
	own, foreign := w.d.Group(0).Seats, w.d.Group(1).Seats
	former, heir := own[0], node(8)
	w.edit(func(r *swarm.Draft) {
		r.SetMember(member(8))
		r.Groups[0].Seats[0] = heir
	})
	w.says[former], w.says[heir], w.says[foreign[0]], w.says[foreign[1]] = silent, rebuilding, silent, silent
	if risk := w.p.RiskOfRemoving(w.survey(), former); risk.Others != nil {
		t.Errorf("with one fault in its group: %+v", risk)
	}
	if risk := NewPlanner(Timing{}).RiskOfRemoving(w.survey(), former); risk.Others == nil {
		t.Error("an admin that has just started cannot know which groups were the node's")
	}
	w.says[own[1]] = silent
	if risk := w.p.RiskOfRemoving(w.survey(), former); len(risk.Others) != 2 || risk.Group != 0 || risk.Copyable {
		t.Errorf("with two faults in its group: %+v", risk)
	}
}

func TestDrainGoesAroundASuccessorThatNeverFills(t *testing.T) {
	for name, fault := range map[string]story{"silent": silent, "failing": failing, "full": full, "lying": rebuilding} {
		w := newWorld(t, 6, 12)
		w.edit(func(r *swarm.Draft) { r.SetMember(member(6)) })
		w.drain(node(5))
		w.edit((*swarm.Draft).Plan)
		w.says[node(6)] = fault
		if w.run(30, time.Minute); w.has(node(5)) || w.seats(node(6)) > 0 {
			t.Errorf("%s: the leaver has %d seats, and the bad node %d", name, w.seats(node(5)), w.seats(node(6)))
		}
		w.says[node(6)] = nil
		if w.run(30, time.Minute); !w.survey().Settled() || w.seats(node(6)) != 8 {
			t.Errorf("%s: once it is well, it gets %d seats", name, w.seats(node(6)))
		}
	}
}

func TestALearnerCannotClaimProgressForEver(t *testing.T) {
	const seatBytes = 2 * 3600 * slowestFill
	w := newWorld(t, 6, 1)
	leaver := w.d.Group(0).Seats[0]
	for _, holder := range w.d.Group(0).Seats {
		w.says[holder] = alter(func(r *health.Report) { r.Used = seatBytes })
	}
	w.drain(leaver)
	w.edit((*swarm.Draft).Plan)
	liar := w.d.Group(0).Learners[0].Node
	// Now and then it says that it is full, which for so short a time is no reason to drop it.
	w.says[liar] = alter(func(r *health.Report) {
		if r.Used, r.Full = w.now.Unix(), w.now.Minute()%30 == 0; !r.Full {
			r.Filled = nil
		}
	})
	if w.run(175, time.Minute); w.d.Group(0).Learners[0].Node != liar {
		t.Fatal("a learner that may only be slow was dropped")
	}
	if w.run(45, time.Minute); w.seats(leaver) > 0 || w.seats(liar) > 0 {
		t.Errorf("the leaver has %d seats, and the liar %d", w.seats(leaver), w.seats(liar))
	}
}

func TestADrainEndsThoughEveryLearnerIsLate(t *testing.T) {
	w := newWorld(t, 6, 1)
	leaver := w.d.Group(0).Seats[0]
	for i := range 6 {
		began := w.now
		w.says[node(i)] = alter(func(r *health.Report) {
			if len(r.Filled) == 0 {
				began = w.now
			} else if w.seats(node(i)) == 0 && w.now.Sub(began) < 40*time.Hour {
				r.Filled, r.Missing = nil, w.now.Unix()
			}
		})
	}
	w.drain(leaver)
	if w.run(600, time.Hour); w.seats(leaver) > 0 {
		t.Error("learners take turns for ever")
	}
}

func TestOneNodeCannotCauseEpochsWithoutEnd(t *testing.T) {
	const rounds = 24 * 60
	count := 0
	for name, says := range map[string]story{
		"name":     func(_ *health.Report, l *Label) bool { l.Name = fmt.Sprint("n", count); return true },
		"zone":     func(_ *health.Report, l *Label) bool { l.Zone = fmt.Sprint("z", count); return true },
		"capacity": alter(func(r *health.Report) { r.Capacity = int64(1+count%3) << 40 }),
		"room":     alter(func(r *health.Report) { r.Full, r.Filled = len(r.Filled) > 0, nil }),
	} {
		w, epochs := newWorld(t, 5, 4), 0
		w.edit(func(r *swarm.Draft) { r.SetMember(member(5)) })
		w.says[node(5)] = says
		for count = range rounds {
			epochs += w.run(1, time.Minute)
		}
		if epochs == 0 || epochs > 30 {
			t.Errorf("changing its %s for a day caused %d epochs", name, epochs)
		}
	}
}

// Whatever faults stand, every epoch is one that Sign accepts, and the epochs end.
func TestPlansComeToRest(t *testing.T) {
	stories := []story{silent, failing, full, rebuilding, overflowing, stuck, unopened}
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		count := 6 + random.IntN(4)
		w := newWorld(t, count-1, 1+random.IntN(12))
		w.edit(func(r *swarm.Draft) { r.SetMember(member(count - 1)) })
		w.drain(node(1 + random.IntN(count-1)))
		w.edit((*swarm.Draft).Plan)
		for range random.IntN(4) {
			w.says[node(random.IntN(count))] = stories[random.IntN(len(stories))]
		}
		w.run(60, 5*time.Minute)
		if epochs := w.run(20, 5*time.Minute); epochs > 0 {
			t.Errorf("seed %d: %d more epochs", seed, epochs)
		}
		clear(w.says)
		if w.run(30, time.Hour); !w.survey().Settled() {
			t.Errorf("seed %d: not settled after the faults", seed)
		}
	}
}
