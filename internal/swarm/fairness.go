package swarm

import (
	"cmp"
	"math"
	"slices"
	"strings"
)

// zone is some nodes that may fail together. A node without a label is a zone.
type zone struct {
	nodes []int
	// Every group has between least and most of its seats here.
	least, most int
}

// zonesOf sorts nodes into zones, and spreads a group's seats over them as
// evenly as their sizes allow. There must be at least as many nodes as seats.
func zonesOf(nodes []Member, seats int) (zones []zone, zoneOf []int) {
	byLabel := make(map[string]int)
	for i, m := range nodes {
		label := strings.ToLower(m.Zone)
		z, ok := byLabel[label]
		if !ok || label == "" {
			z, byLabel[label] = len(zones), len(zones)
			zones = append(zones, zone{})
		}
		zones[z].nodes = append(zones[z].nodes, i)
		zoneOf = append(zoneOf, z)
	}
	for level, room := 1, 0; room < seats; level++ {
		room = 0
		for i := range zones {
			z := &zones[i]
			z.least, z.most = z.most, min(level, len(z.nodes))
			room += z.most
		}
	}
	return zones, zoneOf
}

// weightsOf returns the capacities, with the median for any that is unknown.
func weightsOf(nodes []Member) []float64 {
	var known []int64
	for _, m := range nodes {
		if m.Capacity > 0 {
			known = append(known, m.Capacity)
		}
	}
	typical := int64(1)
	if slices.Sort(known); len(known) > 0 {
		typical = known[len(known)/2]
	}
	weights := make([]float64, len(nodes))
	for i, m := range nodes {
		weights[i] = float64(cmp.Or(m.Capacity, typical))
	}
	return weights
}

// fairShares returns how many seats each node deserves: in proportion to its
// weight, except that it has at most one in a group and zones keep their bounds.
func fairShares(weights []float64, zones []zone, seats, groups int) []float64 {
	all := float64(groups)
	wants := func(z zone, scale float64) (sum float64) {
		for _, i := range z.nodes {
			sum += min(scale*weights[i], all)
		}
		return sum
	}
	gets := func(z zone, scale float64) float64 {
		return min(max(wants(z, scale), float64(z.least)*all), float64(z.most)*all)
	}
	scale := solve(float64(seats)*all, func(scale float64) (sum float64) {
		for _, z := range zones {
			sum += gets(z, scale)
		}
		return sum
	})
	shares := make([]float64, len(weights))
	for _, z := range zones {
		local := solve(gets(z, scale), func(scale float64) float64 { return wants(z, scale) })
		for _, i := range z.nodes {
			// Rounding keeps a whole share from falling a hair to either side.
			shares[i] = math.Round(min(local*weights[i], all)*1e6) / 1e6
		}
	}
	return shares
}

// solve finds where the rising function f reaches goal. It bisects the exponent,
// over a range that covers any weight from one byte to the largest.
func solve(goal float64, f func(float64) float64) float64 {
	low, high := -128.0, 32.0
	for range 60 {
		if middle := (low + high) / 2; f(math.Exp2(middle)) < goal {
			low = middle
		} else {
			high = middle
		}
	}
	return math.Exp2(high)
}
