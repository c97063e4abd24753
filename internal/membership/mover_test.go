package membership

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

func stall(stalled bool, nodes ...*node) {
	for _, n := range nodes {
		n.set(func(n *node) { n.stalled = stalled })
	}
}

func seatsOf(admin, n *node) int {
	seats, _ := admin.Current().Load()
	return seats[n.self]
}

// joinStalled adds a storage node that has caught up with nothing.
func joinStalled(t *testing.T, admin *node, name string) *node {
	t.Helper()
	o := Options{Join: admin.invite(t, ""), Timing: brisk, Overrides: Overrides{Name: name, Listen: loopback}}
	n := &node{Service: must(Start(t.Context(), newHome(t), o))(t), stalled: true}
	t.Cleanup(func() { check(t, n.Close()) })
	n.SetReporter(n.report)
	return n
}

func waitingFor(t *testing.T, admin *node, text string) {
	t.Helper()
	eventually(t, "the moves wait for "+text, func() bool {
		moves := admin.overview(t).Moves
		return len(moves) > 0 && !slices.ContainsFunc(moves, func(m api.Move) bool { return !strings.Contains(m.Waiting, text) })
	})
}

func TestGrowToEightAndShrinkToFour(t *testing.T) {
	t.Parallel()
	nodes := grow(t, devnet(t, 4), 4)
	admin := nodes[0]
	admin.settled(t)
	allUp(t, nodes...)
	for _, m := range nodes[7].overview(t).Members {
		if m.Seats != 16 {
			t.Errorf("%s holds %d seats", m.Name, m.Seats)
		}
	}

	last := nodes[7]
	last.set(func(n *node) { n.stripes = 1 })
	for _, n := range nodes[4:] {
		if out := admin.remove(t, n); !out.Draining || !strings.Contains(out.Message, "Keep it") {
			t.Errorf("%+v", out)
		}
	}
	wantError(t, errOf(admin.Remove(t.Context(), api.RemoveRequest{Peer: "node2"})), fault.Forbidden, "too few for 4 seats: first add another")
	eventually(t, "only the node with stripes is left leaving", func() bool {
		return len(admin.Current().Members()) == 5 && seatsOf(admin, last) == 0
	})
	last.rounds(t)
	if !isMember(admin.Current(), last.self) || admin.overview(t).Settled || !admin.remove(t, last).Draining {
		t.Fatal("a node was released while it still held stripes")
	}
	last.set(func(n *node) { n.stripes = 0 })
	admin.settled(t)
	for i, n := range nodes {
		if stays := i < 4; isMember(n.Current(), n.self) != stays || (seatsOf(admin, n) == 32) != stays {
			t.Errorf("%s holds %d seats", n.name(), seatsOf(admin, n))
		}
	}
}

func TestSeatMovesOnlyWhenItsGroupCanAffordIt(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 4)
	admin := nodes[0]
	fifth := joinStalled(t, admin, "node5")
	waitingFor(t, admin, "node5 to catch up")
	fifth.rounds(t)
	if seatsOf(admin, fifth) != 0 {
		t.Fatal("a learner took a seat before it had filled")
	}

	// Only the weak node's own seats may move while it is weak.
	before := admin.Current()
	_, learning := before.Load()
	stall(true, nodes[1])
	nodes[1].rounds(t)
	stall(false, fifth)
	waitingFor(t, admin, "node2 to catch up")
	check(t, nodes[1].Close())
	waitingFor(t, admin, "node2, which is down")
	fifth.rounds(t)
	if got, freed := seatsOf(admin, fifth), 32-seatsOf(admin, nodes[1]); got == 0 || got != freed {
		t.Fatalf("the new node took %d seats, %d of them from the weak one", got, freed)
	}

	// The admin picks up where it was.
	check(t, admin.Close())
	admin = run(t, admin.home, Options{})
	run(t, nodes[1].home, Options{})
	admin.settled(t)
	if got := seatsOf(admin, fifth); got != learning[fifth.self] {
		t.Fatalf("the new node took %d of its %d seats", got, learning[fifth.self])
	}
}

func TestDeadNodeIsReplacedAtOnce(t *testing.T) {
	t.Parallel()
	for _, learning := range []bool{false, true} {
		nodes := devnet(t, 4)
		admin, dead := nodes[0], nodes[2]
		before := admin.Current()
		var heir *node
		if learning { // mostly for other seats than the dead node's
			heir = joinStalled(t, admin, "heir")
			waitingFor(t, admin, "heir")
		}
		check(t, dead.Close())
		if !learning {
			wantError(t, errOf(admin.Remove(t.Context(), api.RemoveRequest{Peer: dead.name()})), fault.Forbidden, "swarm invite")
			heir = joinStalled(t, admin, "heir")
			heir.rounds(t)
			if moves := admin.overview(t).Moves; len(moves) != 0 {
				t.Fatalf("the replacement was given %d seats to learn", len(moves))
			}
		}
		if out := admin.remove(t, dead); out.Draining || !strings.Contains(out.Message, "rebuilding") {
			t.Errorf("%+v", out)
		}
		after := heir.Current()
		for g := range after.GroupIDs() {
			want := slices.Clone(before.Group(g).Seats)
			want[slices.Index(want, dead.self)] = heir.self
			if got := after.Group(g); !slices.Equal(got.Seats, want) || len(got.Learners) != 0 || got.View <= before.Group(g).View {
				t.Fatalf("group %d: %+v", g, got)
			}
		}
		allUp(t, admin, nodes[1], nodes[3], heir)
		if view := admin.overview(t); view.Margin != 0 || len(view.Members) != 4 {
			t.Errorf("while it rebuilds: %+v", view)
		}
		stall(false, heir)
		if view := admin.overview(t); view.Margin != 1 || !view.Settled {
			t.Errorf("once it has rebuilt: %+v", view)
		}
	}
}

func TestRemovingOneOfTooManyDeadNodesNeedsForce(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 5)
	admin := nodes[0]
	check(t, nodes[3].Close())
	check(t, nodes[4].Close())
	wantError(t, errOf(admin.Remove(t.Context(), api.RemoveRequest{Peer: "node5"})), fault.Unavailable, "as well as node4")
	must(admin.Remove(t.Context(), api.RemoveRequest{Peer: swarm.PeerID(nodes[4].self), Force: true}))(t)
	wantError(t, errOf(admin.Remove(t.Context(), api.RemoveRequest{Peer: "node5"})), fault.NotFound, "not a member")
}

func TestDrainCanBeCalledOffAndEndsIfTheNodeDies(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 5)
	check(t, nodes[0].Close())
	hasty := brisk
	hasty.Dead = 100 * time.Millisecond
	admin, leaver := must(try(t, nodes[0].home, Options{}, hasty))(t), nodes[4]
	allUp(t, append(nodes[1:], admin)...)
	admin.settled(t)
	stall(true, admin, nodes[1], nodes[2], nodes[3])
	held := seatsOf(admin, leaver)

	admin.remove(t, leaver)
	waitingFor(t, admin, "to catch up")
	must(admin.Admit(t.Context(), api.AdmitRequest{Peer: leaver.name()}))(t)
	admin.settled(t)
	if seatsOf(admin, leaver) != held {
		t.Fatalf("it holds %d seats of %d", seatsOf(admin, leaver), held)
	}

	admin.remove(t, leaver)
	check(t, leaver.Close())
	stall(false, admin, nodes[1], nodes[2], nodes[3])
	eventually(t, "the dead node is gone", func() bool { return !isMember(admin.Current(), leaver.self) })
}

func TestAdminsNodeStaysAMemberWhenDrained(t *testing.T) {
	t.Parallel()
	admin := devnet(t, 5)[0]
	admin.remove(t, admin)
	admin.settled(t)
	if m := admin.overview(t).Members[0]; m.Role != api.RoleWriter || m.Seats != 0 || !m.MayWrite || !m.Admin {
		t.Fatalf("%+v", m)
	}
	wantError(t, errOf(admin.Remove(t.Context(), api.RemoveRequest{Peer: "node1"})), fault.Forbidden, "is the admin's node")
}

func TestNewZonesAndNamesTakeEffectAtRestart(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 5)
	for i, n := range nodes[3:] {
		check(t, n.Close())
		check(t, n.home.UpdateSettings(func(s *config.Settings) { s.Name, s.Zone = "shed", "garden" }))
		nodes[3+i] = run(t, n.home, Options{})
	}
	eventually(t, "no group has two seats in the zone", func() bool {
		d := nodes[1].Current()
		for g := range d.GroupIDs() {
			if seats := d.Group(g).Seats; slices.Contains(seats, nodes[3].self) == slices.Contains(seats, nodes[4].self) {
				return false
			}
		}
		return true
	})
	d := nodes[0].Current()
	got := []string{d.Name(nodes[3].self), d.Name(nodes[4].self)}
	if slices.Sort(got); !slices.Equal(got, []string{"shed", "shed-2"}) {
		t.Fatal(got)
	}
	nodes[0].settled(t)
	epoch := nodes[0].Current().Epoch()
	if nodes[4].rounds(t); nodes[0].Current().Epoch() != epoch {
		t.Error("a swarm at rest keeps issuing epochs")
	}
}
