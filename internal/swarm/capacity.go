package swarm

import (
	"cmp"
	"slices"

	"github.com/avidp2p/avidp2p/internal/sign"
)

const (
	// A capacity has changed once it is this many times more, or less, than listed.
	capacityDrift = 1.25
	// Capacities up to this many times the least of them count as equal.
	capacityAlike = 1.1
)

// Drifted reports whether a placeable member's reported capacity is far from its listed one.
func (m Member) Drifted(reported int64) bool {
	now, listed := float64(reported), float64(m.Capacity)
	return m.Placeable() && now > 0 && (now > listed*capacityDrift || listed > now*capacityDrift)
}

// Weigh records the capacities that nodes report. Equal disks never have quite
// equal room, and their room drifts, so it does nothing until some placeable
// node is new or far from its listed capacity. Then it lists all afresh, and
// those that are alike as equal.
func (r *Draft) Weigh(reported map[sign.PublicKey]int64) {
	var placeable []*Member
	changed := false
	for i := range r.Members {
		if m := &r.Members[i]; m.Placeable() {
			placeable = append(placeable, m)
			changed = changed || m.Drifted(reported[m.Node])
		}
	}
	if !changed {
		return
	}
	for _, m := range placeable {
		if now := reported[m.Node]; now > 0 {
			m.Capacity = now
		}
	}
	slices.SortFunc(placeable, func(a, b *Member) int { return cmp.Compare(a.Capacity, b.Capacity) })
	for i := 1; i < len(placeable); i++ {
		if least := placeable[i-1].Capacity; float64(placeable[i].Capacity) <= float64(least)*capacityAlike {
			placeable[i].Capacity = least
		}
	}
}
