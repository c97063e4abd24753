package swarm

import (
	"cmp"
	"math"
	"slices"
)

// bound gives the number of seats that a node should have, at least or at most.
type bound func(node int) int

// balance brings each node to its share, rounded either way. Leaving the
// rounding open is what keeps small changes from moving anything.
func (p *planner) balance() {
	floor := func(i int) int { return int(math.Floor(p.share[i])) }
	ceil := func(i int) int { return int(math.Ceil(p.share[i])) }
	ideal := p.ideal()
	for _, pass := range []struct {
		keep, want bound
		budget     int
	}{
		{ceil, floor, math.MaxInt}, // first what mends two nodes at once
		{floor, floor, math.MaxInt},
		{ceil, ceil, math.MaxInt},
		{ideal, ideal, costRestart}, // last what is free
	} {
		for p.shift(pass.keep, pass.want, pass.budget) {
			continue
		}
	}
}

// ideal rounds the shares so that they add up. Among equals the old nodes get
// the odd seats, as the young are likelier to leave again.
func (p *planner) ideal() bound {
	seats, order := make([]int, len(p.share)), make([]int, len(p.share))
	odd := p.seats * len(p.groups)
	for i, share := range p.share {
		seats[i], order[i] = int(share), i
		odd -= seats[i]
	}
	slices.SortStableFunc(order, func(a, b int) int {
		return cmp.Compare(p.share[b]-float64(seats[b]), p.share[a]-float64(seats[a]))
	})
	for _, i := range order[:odd] {
		seats[i]++
	}
	return func(i int) int { return seats[i] }
}

// hop is the last step of the cheapest known way to pass a seat to a node.
type hop struct {
	cost        int
	from, group int // from is -1 at the node that has a seat to spare
}

// Costs of a step. Moving a seat outweighs any number of changes of mind, and
// giving up a learner's work outweighs giving up a plan that nobody has seen.
const (
	costStep    = 1
	costRestart = 1 << 6
	costMove    = 1 << 16
)

// shift passes one seat from a node above keep to one below want, if that costs
// at most budget. Where the two share every group, the seat goes through other
// nodes, each of which takes a seat in one group and gives one up in another.
func (p *planner) shift(keep, want bound, budget int) bool {
	hops := make([]hop, len(p.count))
	var open, needy []int
	for i := range hops {
		hops[i] = hop{cost: math.MaxInt, from: -1}
		if p.count[i] > keep(i) {
			hops[i].cost = 0
			open = append(open, i)
		} else if p.count[i] < want(i) {
			needy = append(needy, i)
		}
	}
	if len(open) == 0 || len(needy) == 0 {
		return false
	}
	// The fullest and youngest give first; the emptiest and oldest take first.
	byExcess := func(a, b int) int { return cmp.Or(cmp.Compare(p.excess(a), p.excess(b)), a-b) }
	slices.SortFunc(needy, byExcess)
	slices.SortFunc(open, func(a, b int) int { return byExcess(b, a) })

	// Nearly always one direct step is as cheap as any way can be.
	cheapest := min(costMove+costStep, budget)
	if p.rerouteable(open) {
		cheapest = costStep
	}
	for _, from := range open {
		if g, to := p.direct(from, needy, cheapest); g >= 0 {
			p.drop(g, from)
			p.add(g, to)
			return true
		}
	}

	for len(open) > 0 {
		next := 0
		for i, node := range open {
			if hops[node].cost < hops[open[next]].cost {
				next = i
			}
		}
		from := open[next]
		if hops[from].cost > budget {
			break
		}
		open = slices.Delete(open, next, next+1)
		if p.count[from] < want(from) {
			for to := from; hops[to].from >= 0; to = hops[to].from {
				p.drop(hops[to].group, hops[to].from)
				p.add(hops[to].group, to)
			}
			return true
		}
		open = p.relax(from, hops, open)
	}
	return false
}

// rerouteable reports whether any of the nodes is only due to get some seat, so
// that it can give that up without adding a move.
func (p *planner) rerouteable(nodes []int) bool {
	for g := range p.groups {
		if slices.ContainsFunc(nodes, func(i int) bool { return p.in[g][i] && !p.holds[g][i] }) {
			return true
		}
	}
	return false
}

// direct finds a group in which one of needy can replace from, within budget.
func (p *planner) direct(from int, needy []int, budget int) (group, to int) {
	for _, to := range needy {
		group, least := -1, math.Inf(1)
		for g := range p.groups {
			if !p.in[g][from] || !p.mayTake(g, to) || p.cost(g, from, to) > budget {
				continue
			}
			if score := float64(p.cost(g, from, to)) + jitter(g, to); score < least {
				if inZone, _ := p.spread(g); p.mayReplace(inZone, from, to) {
					group, least = g, score
				}
			}
		}
		if group >= 0 {
			return group, to
		}
	}
	return -1, -1
}

// relax records every node that from can pass a seat to more cheaply than known.
func (p *planner) relax(from int, hops []hop, open []int) []int {
	for g := range p.groups {
		if !p.in[g][from] {
			continue
		}
		inZone, _ := p.spread(g)
		// Earlier steps of the same way may have changed this group too.
		for i := from; hops[i].from >= 0; i = hops[i].from {
			if hops[i].group == g {
				inZone[p.zoneOf[hops[i].from]]--
				inZone[p.zoneOf[i]]++
			}
		}
		for to := range hops {
			if !p.mayTake(g, to) || !p.mayReplace(inZone, from, to) {
				continue
			}
			if cost := hops[from].cost + p.cost(g, from, to); cost < hops[to].cost {
				if hops[to].cost == math.MaxInt {
					open = append(open, to)
				}
				hops[to] = hop{cost: cost, from: from, group: g}
			}
		}
	}
	return open
}

func (p *planner) cost(g, from, to int) int {
	switch {
	case p.holds[g][from] && !p.holds[g][to]:
		return costStep + costMove
	case p.learns[g][from]:
		return costStep + costRestart
	}
	return costStep
}

func (p *planner) mayReplace(inZone []int, from, to int) bool {
	a, b := p.zoneOf[from], p.zoneOf[to]
	return a == b || inZone[a] > p.zones[a].least && inZone[b] < p.zones[b].most
}
