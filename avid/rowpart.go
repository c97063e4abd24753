package avid

import (
	"slices"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// rowPart is the bytes of a range that lie in one row.
type rowPart struct {
	row, length int
	// direct asks the row's own seat. decode asks l others for the same bytes of their rows, and
	// is nil where whole rows do as well.
	direct, decode *want
	doubted        bool

	own    kzgfree.Slice
	others []kzgfree.Slice
}

// rowParts divides a range among its rows. It returns nil if whole rows are the better way.
func (r *Reader) rowParts(order []int, doubtful Seats) (parts []*rowPart) {
	h, end := r.header, r.part.Offset+r.part.Length
	line, size := h.LineSize(), h.ElementSize()
	// Clay mixes a row's bytes. And decoding as much as a row fetches as much as the stripe.
	decodable := !h.Regenerates() && r.part.Length < line && size > kzgfree.ChunkSize
	for row := r.part.Offset / line; row*line < end; row++ {
		if doubtful.Has(row) && !decodable {
			return nil
		}
		start, stop := max(r.part.Offset-row*line, 0), min(end-row*line, line)
		// For keeps the asks of each want apart from those of the others.
		ask := Ask{Part: RunPart, For: 1, From: start / size, To: (stop-1)/size + 1, Window: kzgfree.Window{Offset: start % size, Length: stop - start}}
		p := &rowPart{row: row, length: stop - start, direct: newWant(1, []int{row}, ask), doubted: doubtful.Has(row)}
		if ask.For = 2 + len(parts); decodable {
			p.decode = newWant(h.Needed(), slices.DeleteFunc(slices.Clone(order), func(seat int) bool { return seat == row }), ask)
		}
		parts = append(parts, p)
	}
	return parts
}

func (p *rowPart) met() bool { return p.direct.met() || p.decode != nil && p.decode.met() }

// stuck reports whether only whole rows can make up for this part.
func (p *rowPart) stuck() bool { return p.decode == nil && p.direct.starved() }

func (p *rowPart) next(slow Seats) []Ask {
	switch {
	case p.met():
		return nil
	case p.decode != nil && (p.direct.starved() || p.doubted && !p.decode.starved()):
		return p.decode.next(slow)
	}
	return p.direct.next(slow)
}

func (p *rowPart) take(w *want, slice kzgfree.Slice) {
	if w == p.direct {
		p.own = slice
	} else if w == p.decode && !w.met() {
		p.others = append(p.others, slice)
	}
}

func (p *rowPart) fill(dst []byte, h *kzgfree.Header) error {
	if p.direct.met() {
		copy(dst, p.own.Data())
		return nil
	}
	return h.DecodeSlice(dst, p.row, p.others)
}
