package swarm

import (
	"flag"
	"fmt"
	"math"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func TestMain(m *testing.M) {
	// The command line is parsed later, so -rapid.seed still overrides this.
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// step is one round of the admin's work, with every learner filled.
func step(r *Draft) (moves int) {
	for g, group := range r.Groups {
		if len(group.Learners) > 0 && r.Switch(GroupID(g), group.Learners[0].Seat) {
			moves++
		}
	}
	return moves
}

// settle applies change, then plans and switches until nothing is left to do.
func settle(t fataler, d *Descriptor, change func(*Draft)) (_ *Descriptor, moves int) {
	t.Helper()
	d = edit(t, d, admin, change)
	for range 4 * encoding.MaxSeats {
		r := d.Draft()
		if r.Plan(); !r.Changed() {
			moves += step(r)
		}
		if !r.Changed() {
			return d, moves
		}
		var err error
		if d, err = r.Sign(admin); err != nil {
			t.Fatalf("%v", err)
		}
	}
	t.Fatalf("placement never settles")
	return nil, 0
}

func join(members ...Member) func(*Draft) {
	return func(r *Draft) {
		for _, m := range members {
			r.SetMember(m)
		}
	}
}

func leave(members ...Member) func(*Draft) {
	return func(r *Draft) {
		for _, m := range members {
			r.Members[r.index(m.Node)].Leaving = true
		}
	}
}

// leastMoves is the number of seats that must move to turn one load into another.
func leastMoves(before, after *Descriptor) (moves int) {
	was, _ := before.Load()
	is, _ := after.Load()
	for node, count := range is {
		moves += max(count-was[node], 0)
	}
	return moves
}

func TestFourToEightAndBack(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		all := nodes(8)
		reported := make(map[sign.PublicKey]int64)
		for _, m := range all {
			reported[m.Node] = 1e12 + rapid.Int64Range(-4e10, 4e10).Draw(t, "noise")
		}
		d := create(t, Genesis{Seats: 4, Members: all[:4]})
		inBatches := func(members []Member, verb func(...Member) func(*Draft)) (total int) {
			for len(members) > 0 {
				size := rapid.IntRange(1, len(members)).Draw(t, "batch")
				next, moves := settle(t, d, func(r *Draft) { verb(members[:size]...)(r); r.Weigh(reported) })
				if needed := leastMoves(d, next); float64(moves) > 1.25*float64(needed) {
					t.Fatalf("one change moved %d seats where %d would do", moves, needed)
				}
				checkPlacement(t, next)
				d, members, total = next, members[size:], total+moves
			}
			return total
		}
		// This is what a swarm that knew all four changes in advance would move.
		const least = DefaultGroups * 4 / 2
		if moves := inBatches(all[4:], join); moves > least*1.25 {
			t.Fatalf("growing moved %d seats where %d would do", moves, least)
		}
		grown := d
		seats, _ := d.Load()
		for _, m := range all {
			if seats[m.Node] != DefaultGroups*4/8 {
				t.Fatalf("%s holds %d seats", m.Name, seats[m.Node])
			}
		}
		if moves := inBatches(rapid.Permutation(all[4:]).Draw(t, "newcomers"), leave); moves > least*1.25 {
			t.Fatalf("shrinking moved %d seats where %d would do", moves, least)
		}
		d = grown
		inBatches(rapid.Permutation(all).Draw(t, "any")[:4], leave)
	})
}

// checkPlacement holds a settled swarm to its shares and its zones.
func checkPlacement(t fataler, d *Descriptor) {
	t.Helper()
	placeable := slices.DeleteFunc(d.Members(), func(m Member) bool { return !m.Placeable() })
	zones, zoneOf := zonesOf(placeable, d.Seats())
	seats, _ := d.Load()
	total := 0
	for i, share := range fairShares(weightsOf(placeable), zones, d.Seats(), d.Groups()) {
		has := seats[placeable[i].Node]
		if total += has; math.Abs(float64(has)-share) >= 1 {
			t.Fatalf("%s holds %d seats for a share of %.2f", placeable[i].Name, has, share)
		}
	}
	if total != d.Seats()*d.Groups() {
		t.Fatalf("placeable nodes hold %d seats of %d", total, d.Seats()*d.Groups())
	}
	for g := range GroupID(d.Groups()) {
		inZone := make([]int, len(zones))
		for i, m := range placeable {
			if slices.Contains(d.Group(g).Seats, m.Node) {
				inZone[zoneOf[i]]++
			}
		}
		for z, count := range inZone {
			if count < len(zones[z].nodes) && count+1 < slices.Max(inZone) {
				t.Fatalf("group %d could be spread better than %v", g, inZone)
			}
		}
	}
}

func TestAnySwarmSettlesFairly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		seats := rapid.IntRange(4, 10).Draw(t, "seats")
		zones := rapid.SampledFrom([][]string{{""}, {"a", "b", "c"}, {"", "a", "b"}, {"a", "b", "c", "d", "e", "f"}}).Draw(t, "zones")
		count := 0
		fresh := func() Member {
			m := node(count)
			count++
			m.Zone = rapid.SampledFrom(zones).Draw(t, "zone")
			m.Capacity = rapid.SampledFrom([]int64{0, 1, 1e12, 2e12, 3e12, 1e13, math.MaxInt64}).Draw(t, "capacity")
			return m
		}
		var first []Member
		for range seats + rapid.IntRange(0, 8).Draw(t, "more") {
			first = append(first, fresh())
		}
		d := create(t, Genesis{Seats: seats, Groups: rapid.IntRange(1, 40).Draw(t, "groups"), Members: first})
		checkPlacement(t, d)
		for range 6 {
			change := join(fresh())
			placeable := slices.DeleteFunc(d.Members(), func(m Member) bool { return !m.Placeable() })
			if len(placeable) > seats && rapid.Bool().Draw(t, "leave") {
				change = leave(rapid.SampledFrom(placeable).Draw(t, "leaver"))
			}
			if rapid.Bool().Draw(t, "interrupted") {
				d = edit(t, d, admin, func(r *Draft) { change(r); r.Plan() })
				d = edit(t, d, admin, func(r *Draft) { step(r) })
				continue
			}
			d, _ = settle(t, d, change)
			checkPlacement(t, d)
		}
	})
}

func TestSeatsFollowCapacity(t *testing.T) {
	members := nodes(12)
	for i := range members {
		members[i].Capacity = int64(1+i%3) << 40
	}
	seats, _ := create(t, Genesis{Seats: 4, Groups: 48, Members: members}).Load()
	for i, m := range members {
		if want := 8 * (1 + i%3); seats[m.Node] != want {
			t.Errorf("%s holds %d seats, want %d", m.Name, seats[m.Node], want)
		}
	}
}

func TestNoiseInCapacityMovesNothing(t *testing.T) {
	all := nodes(7)
	weigh := func(d *Descriptor, capacity func(i int) int64) (*Descriptor, int) {
		reported := make(map[sign.PublicKey]int64)
		for i, m := range all {
			reported[m.Node] = capacity(i)
		}
		return settle(t, d, func(r *Draft) { r.Weigh(reported) })
	}
	d := create(t, Genesis{Seats: 4, Members: all})
	var moves int
	for _, capacity := range []func(int) int64{
		func(i int) int64 { return 1000 + 10*int64(i) },
		func(i int) int64 { return 1200 - 60*int64(i) },
		func(i int) int64 { return 500 - 5*int64(i) },
	} {
		if d, moves = weigh(d, capacity); moves != 0 {
			t.Fatalf("%d seats moved", moves)
		}
	}
	d, _ = weigh(d, func(i int) int64 { return 500 + 500*int64(i/6) })
	if seats, _ := d.Load(); seats[all[6].Node] != 32 {
		t.Fatalf("a node that doubled holds %d seats", seats[all[6].Node])
	}
}

func thousandNodes() Genesis {
	members := nodes(1000)
	for i := range members {
		members[i].Zone, members[i].Capacity = fmt.Sprint("zone", i%25), int64(4+i%7)<<40
	}
	return Genesis{Seats: 16, Groups: MaxGroups, Members: members}
}

func TestThousandNodes(t *testing.T) {
	before := create(t, thousandNodes())
	after, moves := settle(t, before, func(r *Draft) { join(node(1000), node(1001))(r); leave(node(7))(r) })
	seats, _ := after.Load()
	if seats[node(1000).Node] < 15 || seats[node(7).Node] != 0 || float64(moves) > 1.25*float64(leastMoves(before, after)) {
		t.Fatalf("%d moves gave a new node %d seats and left the old one %d", moves, seats[node(1000).Node], seats[node(7).Node])
	}
	if size := len(after.Lineage()[1]); size > 256<<10 {
		t.Fatalf("the descriptor has %d bytes", size)
	}
}

func BenchmarkPlanThousandNodes(b *testing.B) {
	d := create(b, thousandNodes())
	for b.Loop() {
		r := d.Draft()
		r.SetMember(node(1000))
		r.Plan()
	}
	b.ReportMetric(float64(len(d.Lineage()[0])), "descriptor-bytes")
	fellows := map[[2]sign.PublicKey]bool{}
	for _, group := range d.groups {
		for i, node := range group.Seats {
			for _, other := range slices.Concat(group.Seats[:i], group.Seats[i+1:]) {
				fellows[[2]sign.PublicKey{node, other}] = true
			}
		}
	}
	b.ReportMetric(float64(len(fellows))/float64(len(d.Members())), "fellows/node")
}
