package swarm

import (
	"math"
	"slices"

	"github.com/avidp2p/avidp2p/internal/sign"
)

// Plan decides where every seat should be, and records it: as the seats of a
// forming swarm, or else as learners. Each node gets its fair share to within a
// seat where zones allow, by as few moves as the search finds. With fewer
// placeable members than a generation has seats, it leaves that one alone.
//
// A learner that is wanted for another seat of its group has to leave the group
// for an epoch. So plan again in the next epoch, until nothing changes.
func (r *Draft) Plan() { r.PlanAround(nil, nil) }

// PlanAround is Plan with some nodes to avoid. They keep the seats that they hold or
// are learning, and get another only where no other node can take it. A learner that
// drop picks counts as one that has yet to be chosen. drop may be nil.
func (r *Draft) PlanAround(avoid []sign.PublicKey, drop func(GroupID, Learner) bool) {
	r.PlanAmong(func(int) func(sign.PublicKey) bool { return func(sign.PublicKey) bool { return true } }, avoid, drop)
}

// PlanAmong is PlanAround for only some of the placeable members, which may differ with a
// generation's seats. It treats the others as if they were leaving.
func (r *Draft) PlanAmong(chosen func(seats int) func(sign.PublicKey) bool, avoid []sign.PublicKey, drop func(GroupID, Learner) bool) {
	for _, gen := range r.generations {
		if nodes := r.placeable(chosen(gen.Seats)); len(nodes) >= gen.Seats {
			r.planGeneration(gen, nodes, avoid, drop)
		}
	}
}

func (r *Draft) placeable(chosen func(sign.PublicKey) bool) []Member {
	return slices.DeleteFunc(slices.Clone(r.Members), func(m Member) bool { return !m.Placeable() || !chosen(m.Node) })
}

func (r *Draft) planGeneration(gen Generation, nodes []Member, avoid []sign.PublicKey, drop func(GroupID, Learner) bool) {
	groups := gen.in(r.Groups)
	p := newPlanner(nodes, groups, gen.Seats, func(g int, l Learner) bool { return drop != nil && drop(gen.first()+GroupID(g), l) })
	for _, m := range nodes {
		p.avoid = append(p.avoid, slices.Contains(avoid, m.Node))
	}
	for g := range groups {
		p.thin(g)
	}
	for g := range groups {
		p.fill(g)
	}
	p.balance()
	for g := range groups {
		var wanted []sign.PublicKey
		for _, i := range slices.Sorted(slices.Values(p.groups[g])) {
			wanted = append(wanted, nodes[i].Node)
		}
		if group := &groups[g]; len(group.Seats) == 0 {
			// Reads favour the first seats, so each group starts at another node.
			group.Seats = slices.Concat(wanted[g%gen.Seats:], wanted[:g%gen.Seats])
		} else {
			group.Learners = learnersFor(*group, wanted)
		}
	}
}

// learnersFor pairs the seats whose holders are not wanted with the newcomers.
func learnersFor(g Group, wanted []sign.PublicKey) []Learner {
	indexes := g.seatIndexes()
	newcomers := slices.DeleteFunc(slices.Clone(wanted), func(node sign.PublicKey) bool {
		_, placed := indexes[node]
		return placed
	})
	var learners []Learner
	for seat, holder := range g.Seats {
		if slices.Contains(wanted, holder) {
			continue
		}
		i := slices.IndexFunc(g.Learners, func(l Learner) bool { return l.Seat == seat && slices.Contains(wanted, l.Node) })
		if i >= 0 {
			learners = append(learners, g.Learners[i])
		} else if len(newcomers) > 0 {
			learners = append(learners, Learner{Seat: seat, Node: newcomers[0]})
			newcomers = newcomers[1:]
		}
	}
	return learners
}

// planner chooses a set of nodes for each group. Nodes are numbered, oldest first.
type planner struct {
	seats  int
	zones  []zone
	zoneOf []int
	share  []float64
	avoid  []bool

	groups [][]int // the nodes chosen for each group
	in     [][]bool
	count  []int // of each node's groups
	// holds and learns say where a node has shares already.
	holds, learns [][]bool
}

func newPlanner(nodes []Member, groups []Group, seats int, drop func(group int, l Learner) bool) *planner {
	p := &planner{seats: seats, groups: make([][]int, len(groups)), count: make([]int, len(nodes))}
	p.zones, p.zoneOf = zonesOf(nodes, seats)
	p.share = fairShares(weightsOf(nodes), p.zones, seats, len(groups))
	number := make(map[sign.PublicKey]int, len(nodes))
	for i, m := range nodes {
		number[m.Node] = i
	}
	for g, group := range groups {
		p.in = append(p.in, make([]bool, len(nodes)))
		p.holds = append(p.holds, make([]bool, len(nodes)))
		p.learns = append(p.learns, make([]bool, len(nodes)))
		// Moves under way count as made, so that a new plan builds on the last.
		taken := make([]bool, seats)
		for _, l := range group.Learners {
			if i, ok := number[l.Node]; ok {
				if p.learns[g][i] = true; !drop(g, l) {
					taken[l.Seat] = true
					p.add(g, i)
				}
			}
		}
		for seat, node := range group.Seats {
			if i, ok := number[node]; ok {
				if p.holds[g][i] = true; !taken[seat] {
					p.add(g, i)
				}
			}
		}
	}
	return p
}

func (p *planner) add(g, node int) {
	p.groups[g] = append(p.groups[g], node)
	p.in[g][node] = true
	p.count[node]++
}

func (p *planner) drop(g, node int) {
	p.groups[g] = slices.DeleteFunc(p.groups[g], func(i int) bool { return i == node })
	p.in[g][node] = false
	p.count[node]--
}

// mayTake reports whether balancing may put a node into a group.
func (p *planner) mayTake(g, node int) bool {
	return !p.in[g][node] && (!p.avoid[node] || p.holds[g][node])
}

// excess is how far a node is above its share.
func (p *planner) excess(node int) float64 { return float64(p.count[node]) - p.share[node] }

// spread counts a group's seats in each zone, and those still owed to zones.
func (p *planner) spread(g int) (inZone []int, owed int) {
	inZone = make([]int, len(p.zones))
	for _, i := range p.groups[g] {
		inZone[p.zoneOf[i]]++
	}
	for z, zone := range p.zones {
		owed += max(zone.least-inZone[z], 0)
	}
	return inZone, owed
}

// thin drops nodes until the group can be filled within its zones' bounds.
func (p *planner) thin(g int) {
	for {
		inZone, owed := p.spread(g)
		crowded := slices.ContainsFunc(p.groups[g], func(i int) bool { return inZone[p.zoneOf[i]] > p.zones[p.zoneOf[i]].most })
		if !crowded && len(p.groups[g])+owed <= p.seats {
			return
		}
		worst := -1
		for _, i := range p.groups[g] {
			z := p.zoneOf[i]
			spare := inZone[z] > p.zones[z].most || !crowded && inZone[z] > p.zones[z].least
			if spare && (worst < 0 || p.excess(i) > p.excess(worst)) {
				worst = i
			}
		}
		p.drop(g, worst)
	}
}

// fill gives a group's empty seats to the nodes that are furthest below their
// share, and before those to a node that has the group's shares already.
func (p *planner) fill(g int) {
	for len(p.groups[g]) < p.seats {
		inZone, owed := p.spread(g)
		best, least := -1, math.Inf(1)
		for i, z := range p.zoneOf {
			if p.in[g][i] || inZone[z] >= p.zones[z].most || owed > 0 && inZone[z] >= p.zones[z].least {
				continue
			}
			// The jitter keeps the same nodes from always sitting together, which
			// would leave few to rebuild from and few to take their seats.
			score := p.excess(i) + jitter(g, i)
			switch {
			case p.holds[g][i]:
				score -= 2 * MaxGroups
			case p.avoid[i] && p.learns[g][i]: // no use in trading one such node for another
				score += 4 * MaxGroups
			case p.avoid[i]:
				score += 8 * MaxGroups
			}
			if score < least {
				best, least = i, score
			}
		}
		p.add(g, best)
	}
}

// jitter is a fixed, evenly spread number in [0, 1) for a group and a node.
func jitter(g, node int) float64 {
	x := (uint64(g)<<32 | uint64(node)) + 1
	for range 2 {
		x *= 0x9e3779b97f4a7c15
		x ^= x >> 29
	}
	return float64(x>>11) / (1 << 53)
}
