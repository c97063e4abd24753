package moves

import (
	"cmp"
	"slices"

	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A replacement is an ordinary move: the successor copies the seat before it takes it, and the
// benched node stays a member, which drops a share only once the successor has it. So even a node
// that was blamed wrongly loses the swarm nothing. The rules here keep out the moves that gain nothing.

// A successor must have one part in so many of its capacity left once it has the seat.
const headroomPart = 20

// Benched returns a node's place on the bench, if it has one.
func (s Survey) Benched(node sign.PublicKey) (health.Benched, bool) {
	i := slices.IndexFunc(s.Bench, func(b health.Benched) bool { return b.Node == node })
	if i < 0 {
		return health.Benched{}, false
	}
	return s.Bench[i], true
}

func (s Survey) benched(node sign.PublicKey) bool {
	_, benched := s.Benched(node)
	return benched
}

// pool returns the nodes among which the seats are shared out. A plan needs n of them, so benched
// ones make up the number: first those that could take seats, then those that have most to lose.
func (s Survey) pool(placeable []sign.PublicKey, n int) []sign.PublicKey {
	out := slices.DeleteFunc(slices.Clone(placeable), func(node sign.PublicKey) bool { return !s.benched(node) })
	seats, learning := s.Load()
	worth := func(node sign.PublicKey) int {
		if !s.unfit(node) || learning[node] > 0 {
			return swarm.MaxAllGroups + 1 + seats[node] + learning[node]
		}
		return seats[node]
	}
	slices.SortStableFunc(out, func(a, b sign.PublicKey) int { return cmp.Compare(worth(a), worth(b)) })
	out = out[:min(len(out), max(len(placeable)-n, 0))]
	return slices.DeleteFunc(slices.Clone(placeable), among(out))
}

// pools returns the pool of each generation, for a plan. An older one needs fewer nodes, and so
// can do without a benched one that the newest cannot.
func (s Survey) pools(placeable []sign.PublicKey) func(n int) func(sign.PublicKey) bool {
	return func(n int) func(sign.PublicKey) bool { return among(s.pool(placeable, n)) }
}

// vacancies returns the seats of due nodes that a successor could fill. It cannot where it would
// have to rebuild, and more than t seats are absent: the absent disks may be what saves that group.
func (s Survey) vacancies(due func(sign.PublicKey) bool) (seats []health.Seat) {
	for g := range s.GroupIDs() {
		for index, holder := range s.Group(g).Seats {
			if due(holder) && !s.leaving(holder) && (!s.Silent(holder) || s.margin(g, health.Absent) >= 0) {
				seats = append(seats, health.Seat{Group: g, Index: index})
			}
		}
	}
	return seats
}

// space estimates what seats take, and what nodes have left once their learners are filled.
type space struct {
	ofSeat map[swarm.GroupID]int64
	left   map[sign.PublicKey]int64
}

// space goes by the median of a group's holders, so that no liar decides it.
func (s Survey) space() space {
	sp := space{ofSeat: map[swarm.GroupID]int64{}, left: map[sign.PublicKey]int64{}}
	seats, learning := s.Load()
	for node, r := range s.Reports {
		sp.left[node] = r.Capacity - r.Used - r.Capacity/headroomPart
	}
	for g := range s.GroupIDs() {
		var sizes []int64
		for _, node := range s.Group(g).Seats {
			if r, answered := s.Reports[node]; answered && !r.Failing {
				sizes = append(sizes, r.Used/int64(seats[node]+learning[node]+len(r.Former)))
			}
		}
		if slices.Sort(sizes); len(sizes) > 0 {
			sp.ofSeat[g] = sizes[len(sizes)/2]
		}
		for _, l := range s.Group(g).Learners {
			sp.take(l.Node, g)
		}
	}
	return sp
}

func (sp space) fits(node sign.PublicKey, g swarm.GroupID) bool { return sp.left[node] >= sp.ofSeat[g] }

func (sp space) take(node sign.PublicKey, g swarm.GroupID) { sp.left[node] -= sp.ofSeat[g] }

// cramped returns the nodes of a pool that have no room for one of the vacancies. One that filled
// up would be a fault in all of its groups, and so cost more margin than it brings.
func (s Survey) cramped(pool []sign.PublicKey, vacancies []health.Seat) []sign.PublicKey {
	if len(vacancies) == 0 {
		return nil
	}
	sp := s.space()
	return slices.DeleteFunc(slices.Clone(pool), func(node sign.PublicKey) bool {
		return !slices.ContainsFunc(vacancies, func(seat health.Seat) bool { return !sp.fits(node, seat.Group) })
	})
}

// vet takes those new learners out of a plan that would succeed a benched node and raise no margin.
// With onlyVacancies it takes out all other new ones too.
func (s Survey) vet(r *swarm.Draft, vacancies []health.Seat, onlyVacancies bool) {
	if len(s.Bench) == 0 {
		return
	}
	sp := s.space()
	for g := range s.GroupIDs() {
		group := s.Group(g)
		r.Groups[g].Learners = slices.DeleteFunc(r.Groups[g].Learners, func(l swarm.Learner) bool {
			holder := group.Seats[l.Seat]
			switch {
			case slices.Contains(group.Learners, l), leavesIn(r, holder):
				return false
			case !s.benched(holder):
				return onlyVacancies
			case !slices.Contains(vacancies, health.Seat{Group: g, Index: l.Seat}), s.unfit(l.Node), !sp.fits(l.Node, g):
				return true
			}
			sp.take(l.Node, g)
			return false
		})
	}
}

func leavesIn(r *swarm.Draft, node sign.PublicKey) bool {
	return slices.ContainsFunc(r.Members, func(m swarm.Member) bool { return m.Node == node && m.Leaving })
}
