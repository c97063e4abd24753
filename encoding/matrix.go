package encoding

import (
	"slices"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// The slices that Sweep shows at once fit a core's own cache.
const sweepBytes = 256 << 10

// Rows holds the first l elements of each of a stripe's n rows.
type Rows struct {
	rows [][]byte
	own  *pool.Buffer
}

// Encode computes the rows of a payload of y.Length() bytes. They share the
// payload's memory, so it must not change until Release.
func (y Layout) Encode(payload []byte) *Rows {
	if len(payload) != y.length {
		panic("encoding: payload does not match its layout")
	}
	size := y.LineSize()
	whole := len(payload) / size
	own := pool.Get((y.n - whole) * size)
	padded := own.B[:(y.l-whole)*size]
	clear(padded[copy(padded, payload[whole*size:]):])

	rows := slices.AppendSeq(make([][]byte, 0, y.n), slices.Chunk(payload[:whole*size], size))
	rows = slices.AppendSeq(rows, slices.Chunk(own.B, size))
	if y.Regenerates() {
		y.clay.fill(rows, span(y.l, y.n))
	} else {
		extender(y.l, y.l, y.n).apply(rows)
	}
	return &Rows{rows, own}
}

// Row returns row i, which is valid until Release.
func (r *Rows) Row(i int) []byte { return r.rows[i] }

// Release frees the rows' memory for reuse.
func (r *Rows) Release() {
	r.own.Release()
	r.rows = nil
}

// Decode fills dst, which has room for l rows, with the payload and its padding.
// rows has n entries, of which l are present and the others nil.
func (y Layout) Decode(dst []byte, rows [][]byte) {
	isMissing := func(row []byte) bool { return row == nil }
	if !y.Regenerates() || !slices.ContainsFunc(rows[:y.l], isMissing) {
		restore(dst, rows, y.l)
		return
	}
	all := split(dst, y.l)
	var missing []int
	for i, row := range rows {
		if row == nil {
			missing = append(missing, i)
		}
		switch {
		case i < y.l:
			copy(all[i], row)
		case row == nil:
			scratch := pool.Get(y.LineSize())
			defer scratch.Release()
			all = append(all, scratch.B)
		default:
			all = append(all, row)
		}
	}
	y.clay.fill(all, missing)
}

// Extend fills dst with as many elements of a line as it has room for, starting
// at position from. Positions run from l to 2n-1: the earlier ones are the line.
func (y Layout) Extend(dst, line []byte, from int) {
	count := len(dst) / y.element
	shards := slices.AppendSeq(make([][]byte, 0, y.l+count), slices.Chunk(line, y.element))
	extender(y.l, from, from+count).apply(slices.AppendSeq(shards, slices.Chunk(dst, y.element)))
}

// Sweep extends a line to count elements and shows them to visit, a slice of each
// at a time, so that they are still in the cache and need no memory of their own.
// It leaves elements from position l on in keep, as far as that has room.
func (y Layout) Sweep(line, keep []byte, count int, visit func(parts [][]byte)) {
	step := min(y.element, max(1, sweepBytes/(count*hashBlockBytes))*hashBlockBytes)
	if y.l > kernelWidth { // the concurrent path gains more from long shards
		step = y.element
	}
	kept := y.l + len(keep)/y.element
	scratch := pool.Get((count - kept) * step)
	defer scratch.Release()
	extend, parts := extender(y.l, y.l, count), make([][]byte, count)
	for from := 0; from < y.element; from += step {
		size := min(step, y.element-from)
		for j := range parts {
			switch {
			case j < y.l:
				parts[j] = line[j*y.element+from:][:size]
			case j < kept:
				parts[j] = keep[(j-y.l)*y.element+from:][:size]
			default:
				parts[j] = scratch.B[(j-kept)*step:][:size]
			}
		}
		extend.apply(parts)
		visit(parts)
	}
}

// DecodeLine fills dst with a line, given at least l of its elements by
// position, with nil for the others. It reads only the first l that are present.
func (y Layout) DecodeLine(dst []byte, elements [][]byte) { restore(dst, elements, y.l) }

// DecodePart fills dst with some bytes of one row, given the same bytes of l others. parts has
// n entries, with nil for the other rows. Clay rows cannot be decoded in parts.
func (y Layout) DecodePart(dst []byte, row int, parts [][]byte) {
	var known []int
	var shards [][]byte
	for i, part := range parts {
		if part != nil {
			known, shards = append(known, i), append(shards, part)
		}
	}
	if y.Regenerates() || len(known) != y.l || parts[row] != nil {
		panic("encoding: these parts do not give that row")
	}
	newInterpolator(known, []int{row}).apply(append(shards, dst))
}
