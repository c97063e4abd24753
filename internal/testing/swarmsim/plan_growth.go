package swarmsim

import (
	"math/rand/v2"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/swarm"
)

// growthKinds are for plans with Growths, by the part of those that have them. They start no action
// at random: a grower aims them at the steps.
var growthKinds = []struct {
	name  string
	share float64
}{{"miss", 0.6}, {"crash at a step", 0.6}, {"straggle", 0.5}, {"convert", 0.75}, {"lose an upload", 0.25}}

// growthThemes are kinds that are likely to get in the way of a growth.
var growthThemes = [][]string{
	{"head", "miss"},
	{"head", "s3", "takeover", "miss", "crash at a step"},
	{"unpin", "churn", "wipe", "miss"},
	{"linger", "remove", "upkeep"},
	{"liar", "omit", "misreport", "head", "unpin"},
	{"quota", "head", "liar", "omit"},
	{"remove", "join", "death"},
	{"convert", "prune", "retain", "repeat", "leave"},
	{"convert", "versions", "crash at a step"},
}

// clinging holds the kinds that leave something in the old generation until the storm is over.
var clinging = []string{"retain", "again", "churn", "linger", "purge", "rob", "versions", "thief", "stop", "litter", "hoard", "forge", "equivocate", "bait"}

// DrawGrowth returns a plan in which the swarm grows once or twice. Its storm is short, and it has
// the limits and some of the kinds of the seed's plain plan.
func DrawGrowth(seed uint64) Plan {
	r, p := rand.New(rand.NewPCG(seed, 5)), Draw(seed)
	p.Seats, p.Groups = 4, pick(r, []int{1, 1, 1, 2})
	p.Growths = pick(r, [][]int{{5}, {5}, {5}, {5}, {5}, {5}, {6}, {7}, {7}, {7}, {7}, {5, 6}, {5, 7}})
	if r.IntN(50) == 0 {
		p.Growths = []int{7, 10}
	}
	if len(p.Growths) > 1 && r.IntN(4) == 0 {
		p.Rounds = 2
	}
	p.Storm = time.Duration(10+r.IntN(10)+4*len(p.Growths)) * time.Second
	p.Pace = p.Storm / time.Duration(8+r.IntN(12))
	p.Timing.Busy, p.Timing.Idle = time.Second, 3*time.Second

	add := func(kinds ...string) {
		p.Kinds = append(p.Kinds, slices.DeleteFunc(slices.Clone(kinds), p.has)...)
	}
	for _, kind := range growthKinds {
		if r.Float64() < kind.share {
			add(kind.name)
		}
	}
	if len(p.Theme) > 0 && r.IntN(4) > 0 {
		p.Kinds = slices.DeleteFunc(p.Kinds, func(kind string) bool { return slices.Contains(p.Theme, kind) })
		p.Theme = pick(r, growthThemes)
		add(p.Theme...)
	} else if r.IntN(2) == 0 { // so that the storm sees the old generation go
		p.Kinds = slices.DeleteFunc(p.Kinds, func(kind string) bool { return slices.Contains(clinging, kind) })
		add("convert", "straggle")
	}
	if p.has("versions") || p.has("linger") || p.has("lose an upload") || r.IntN(2) == 0 { // else it may start with an upgrade
		p.Level = swarm.NewestLevel
	}

	// Spare nodes keep the old seats apart from the new. If there is one too few, it joins in the storm.
	p.Founders = p.mostSeats() + pick(r, []int{-1, 0, 0, 0, 1})
	if p.has("remove") || p.has("haste") || p.has("death") {
		p.Founders = p.mostSeats() + 1
	}
	if p.mostSeats() == 5 && r.IntN(8) == 0 {
		p.Founders = 9
	}
	p.Machines = max(p.Founders, p.mostSeats())
	if p.has("join") {
		p.Machines++
	}
	return p
}

func (p Plan) mostSeats() int { return slices.Max(append([]int{p.Seats}, p.Growths...)) }
