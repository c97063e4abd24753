package rules

import (
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
)

// When a swarm grows, each writer's seals and heads move to a group of the new generation. Quorums
// of the two groups need not share a seat. If both served at once, one gateway could commit a
// head at the old seats and another at the new, and neither would hear of the other.
//
// So one epoch does two things. It freezes the old group: a seat that knows it acknowledges no
// record there, not even one that it was writing when the epoch came. And it lets a new seat serve,
// but only after it has read the journals of k old seats that knew the epoch by then. Whatever the
// old group has acknowledged, or ever will, was taken by k seats before they knew it. An honest seat
// is among both, and its journal shows the record. The same goes for unpins and fences, so a new
// seat takes no seal before then either.
//
// Once k new seats have inherited, it is as if they had acknowledged all of it themselves. The next
// epoch says so. From then on a seat catches up from its own group, and the old one is not needed.

// Legacy is what a new seat has heard from the old ones. It is immutable.
type Legacy struct {
	// Complete is set once that is a quorum. Since then says how far back they remember, as
	// SealSearch would find.
	Complete bool
	Since    int64

	heard map[int]SealAnswer
}

// With adds one of so many old seats, whose journal has been read to the end.
func (l Legacy) With(seat, seats int, since int64) Legacy {
	heard := map[int]SealAnswer{seat: {Since: since}}
	maps.Copy(heard, l.heard)
	l.heard = heard
	if q := avid.ThresholdsOf(seats); len(heard) >= q.Quorum {
		l.Complete = true
		_, l.Since = SealSearch(slices.Collect(maps.Values(heard)), q)
	}
	return l
}
