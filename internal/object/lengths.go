package object

import (
	"slices"

	"github.com/avidp2p/avidp2p/internal/codec"
)

// StripeLengths returns how many stripes of each payload length, indexes included,
// hold a plain object of this size.
func StripeLengths(size int64, stripeSize int) map[int]int64 {
	counts := map[int]int64{}
	// Each level has some stripes that span span bytes, and then a last one.
	span := int64(stripeSize)
	whole := max(size-1, 0) / span
	last := size - whole*span
	counts[int(last)]++
	if whole > 0 {
		counts[stripeSize] += whole
	}
	for height := 1; whole > 0; height++ {
		lengthOf := func(whole int64, more ...ref) int {
			children := append(slices.Repeat([]ref{{Length: span}}, int(whole)), more...)
			return len(codec.Marshal(index{Version: indexVersion, Height: height, Children: children}))
		}
		counts[lengthOf(whole%maxFanOut, ref{Length: last})]++
		if whole >= maxFanOut {
			counts[lengthOf(maxFanOut)] += whole / maxFanOut
		}
		last += whole % maxFanOut * span
		whole, span = whole/maxFanOut, span*maxFanOut
	}
	return counts
}
