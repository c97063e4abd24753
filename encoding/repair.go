package encoding

import (
	"github.com/klauspost/reedsolomon"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// To repair a seat, each helper sends the sub-chunks of the planes that pick the
// seat. Sub-chunks are too small and too many to hash one by one, so they are
// grouped twice: into bundles that agree on the high half of the plane's digits,
// and again into bundles that agree on the low half. Whichever digit a seat
// has, its planes are whole bundles of one of the two families.

// Regenerates reports whether the stripe's rows can be repaired from a part of
// k other rows. A short stripe of the regenerating class uses Reed-Solomon
// instead where Clay would pad it much.
func (y Layout) Regenerates() bool { return y.clay.planes > 0 }

// families returns the number of bundles in the high and in the low family.
func (c clay) families() (high, low int) {
	low = c.stride(c.firstLowSection() - 1)
	return c.planes / low, low
}

func (c clay) firstLowSection() int { return c.sections / 2 }

// bundle returns the planes of a bundle as an arithmetic sequence.
func (c clay) bundle(b int) (first, step, count int) {
	high, low := c.families()
	if b < high {
		return b * low, 1, low
	}
	return b - high, low, high
}

// Bundles returns the number of bundles in a row: 0 unless it regenerates.
func (y Layout) Bundles() int {
	if !y.Regenerates() {
		return 0
	}
	high, low := y.clay.families()
	return high + low
}

// Bundle returns the slices of a row that, end to end, are its bundle b.
func (y Layout) Bundle(row []byte, b int) [][]byte {
	size := len(row) / y.clay.planes
	first, step, count := y.clay.bundle(b)
	if step == 1 {
		return [][]byte{row[first*size:][:count*size]}
	}
	parts := make([][]byte, count)
	for i := range parts {
		parts[i] = row[(first+i*step)*size:][:size]
	}
	return parts
}

// HelpBundles returns the bundles that each helper sends to repair a seat. They
// have equal sizes and make up HelpSize bytes.
func (y Layout) HelpBundles(lost int) []int {
	c := y.clay
	node := c.nodeOf(lost)
	section := node / c.q
	high, low := c.families()
	from, to := 0, high
	if section >= c.firstLowSection() {
		from, to = high, high+low
	}
	var bundles []int
	for b := from; b < to; b++ {
		if first, _, _ := c.bundle(b); first/c.stride(section)%c.q == node%c.q {
			bundles = append(bundles, b)
		}
	}
	return bundles
}

// HelpSize returns the bytes that one helper sends: 1/q of its row.
func (y Layout) HelpSize() int { return y.LineSize() / y.clay.q }

// MustHelp reports whether a seat cannot be repaired without this helper, which
// is so for the other seats of its section.
func (y Layout) MustHelp(helper, lost int) bool {
	return helper != lost && y.clay.nodeOf(helper)/y.clay.q == y.clay.nodeOf(lost)/y.clay.q
}

// Repair fills dst with the lost seat's row. help has n entries: the bundles of
// exactly k seats, among them all that MustHelp, and nil for the others.
func (y Layout) Repair(dst []byte, lost int, help [][]byte) {
	c := y.clay
	size, target := len(dst)/c.planes, c.nodeOf(lost)
	var planes []int
	offset := make([]int, c.planes)
	for _, b := range y.HelpBundles(lost) {
		first, step, count := c.bundle(b)
		for i := range count {
			offset[first+i*step] = len(planes) * size
			planes = append(planes, first+i*step)
		}
	}
	sent := make([][]byte, c.nodes())
	absent := make([]bool, c.nodes())
	for seat, bundles := range help {
		sent[c.nodeOf(seat)], absent[c.nodeOf(seat)] = bundles, bundles == nil
	}

	// The whole section is unknown, since its partners are the lost sub-chunks.
	data := make([][]byte, c.nodes())
	var unknown []int
	for node := range data {
		if data[node] = sent[node]; absent[node] || node/c.q == target/c.q {
			scratch := pool.Get(y.HelpSize())
			defer scratch.Release()
			data[node], unknown = scratch.B, append(unknown, node)
		}
	}
	u := c.newCube(size, data, offset, unknown)
	defer u.scratch.Release()
	u.solve(planes)

	for _, plane := range planes {
		for node := target - target%c.q; node/c.q == target/c.q; node++ {
			_, lostPlane := u.partner(node, plane)
			out := dst[lostPlane*size:][:size]
			if node == target {
				copy(out, u.at(node, plane))
				continue
			}
			field.GalMulSlice(reedsolomon.Inv(coupling), u.at(node, plane), out)
			if sent[node] != nil {
				field.GalMulSliceXor(reedsolomon.Inv(coupling), sent[node][offset[plane]:][:size], out)
			}
		}
	}
}
