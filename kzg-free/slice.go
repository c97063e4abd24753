package kzgfree

import (
	"fmt"
	"iter"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// Window is the bytes that are wanted of one or more consecutive elements. It counts from the
// start of the first, and reaches into the last. The zero Window stands for all of them.
//
// A slice is sent as the chunks that hold the window, then the hashes that prove them, then
// whatever follows the whole elements. The whole elements are always accepted in its place,
// and are what is sent unless the slice is shorter. So its length tells which of the two it is.
type Window struct {
	_              struct{} `cbor:",toarray"`
	Offset, Length int
}

// Fits reports whether a window is one of so many elements.
func (h *Header) Fits(w Window, elements int) bool {
	size := h.ElementSize()
	return w == Window{} || 0 <= w.Offset && w.Offset < size && w.Length > 0 &&
		w.Length <= elements*size-w.Offset && w.Offset+w.Length > (elements-1)*size
}

// cut is the whole chunks of one element that a slice has.
type cut struct{ start, end int }

func (h *Header) cuts(w Window) iter.Seq2[int, cut] {
	size := h.ElementSize()
	return func(yield func(int, cut) bool) {
		for i := 0; i*size < w.Offset+w.Length; i++ {
			start, end := max(w.Offset-i*size, 0), w.Offset+w.Length-i*size
			if !yield(i, cut{start - start%ChunkSize, min((end+ChunkSize-1)/ChunkSize*ChunkSize, size)}) {
				return
			}
		}
	}
}

func (h *Header) sliceSizes(w Window) (data, siblings int) {
	for _, c := range h.cuts(w) {
		data += c.end - c.start
		beside(0, h.ElementSize(), c.start, c.end, func(int, int) { siblings += hashSize })
	}
	return data, siblings
}

// Saving returns by how much a slice is shorter than the whole elements that its window fits.
func (h *Header) Saving(w Window, elements int) int {
	if w == (Window{}) {
		return 0
	}
	data, siblings := h.sliceSizes(w)
	return max(0, elements*h.ElementSize()-data-siblings)
}

// appendSlice appends a window of the elements, with its proof.
func (h *Header) appendSlice(dst, elements []byte, w Window) []byte {
	size := h.ElementSize()
	for i, c := range h.cuts(w) {
		dst = append(dst, elements[i*size:][c.start:c.end]...)
	}
	for i, c := range h.cuts(w) {
		dst = appendSiblings(dst, elements[i*size:][:size], c.start, c.end)
	}
	return dst
}

// openSlice returns the window's bytes, the leaves that they lead to, and what follows the
// slice. raw must be long enough.
func (h *Header) openSlice(raw []byte, w Window) (data []byte, leaves hashes, rest []byte) {
	dataSize, _ := h.sliceSizes(w)
	chunks, siblings := raw[:dataSize], hashes(raw[dataSize:])
	for _, c := range h.cuts(w) {
		leaves = leaves.add(excerpt{c.start, chunks[:c.end-c.start]}.leaf(h.ElementSize(), &siblings))
		chunks = chunks[c.end-c.start:]
	}
	return raw[w.Offset%ChunkSize:][:w.Length:w.Length], leaves, siblings
}

// Slice is some bytes of one row that a header commits to.
type Slice struct {
	seat, start int
	data        []byte
}

// Data returns the bytes of the window.
func (s Slice) Data() []byte { return s.data }

// VerifySlice checks a window of the elements from..to-1, below l, of a seat's row.
func (h *Header) VerifySlice(seat, from, to int, w Window, raw []byte) (Slice, error) {
	if 0 <= from && from < to && to <= h.Needed() && h.Fits(w, to-from) {
		start, whole := from*h.ElementSize()+w.Offset, h.RunSize(to-from)
		switch len(raw) {
		case whole:
			run, err := h.VerifyRun(seat, from, to, raw)
			if err != nil {
				return Slice{}, err
			}
			if w != (Window{}) {
				run.data = run.data[w.Offset:][:w.Length:w.Length]
			}
			return Slice{seat, start, run.data}, nil
		case whole - h.Saving(w, to-from):
			data, leaves, digest := h.openSlice(raw, w)
			if h.commitsTo(Row, seat, digest) && string(leaves) == string(hashes(digest).span(from, to)) {
				return Slice{seat, start, data}, nil
			}
		}
	}
	return Slice{}, fmt.Errorf("a slice of row %d %w", seat, ErrMismatch)
}

// DecodeSlice fills dst with the bytes of a row, given the same bytes of l others. As with
// Assemble, the stripe must be known to be valid. It must not be a Clay stripe.
func (h *Header) DecodeSlice(dst []byte, row int, others []Slice) error {
	if len(others) != h.Needed() || h.Regenerates() || !h.isSeat(row) {
		return fmt.Errorf("a slice of row %d cannot be decoded from %d others", row, len(others))
	}
	bySeat := make([][]byte, h.Seats())
	for _, s := range others {
		if s.seat == row || bySeat[s.seat] != nil || s.start != others[0].start || len(s.data) != len(dst) {
			return fmt.Errorf("the slice of row %d is repeated or lies elsewhere", s.seat)
		}
		bySeat[s.seat] = s.data
	}
	h.DecodePart(dst, row, bySeat)
	return nil
}

// VerifySample checks a window of an element that was sent with its proof.
func (h *Header) VerifySample(p Position, w Window, raw []byte) error {
	if !h.hasPosition(p) || !h.Fits(w, 1) || len(raw) == h.ProvedSize(p) || len(raw) != h.ProvedSize(p)-h.Saving(w, 1) {
		_, err := h.VerifyElement(p, raw)
		return err
	}
	if _, leaves, proof := h.openSlice(raw, w); !h.proves(p, leaves.at(0), proof) {
		return fmt.Errorf("a slice of element (%d, %d) %w", p.Row, p.Column, ErrMismatch)
	}
	return nil
}

// AppendSlice appends a window of a row's elements from..to-1, as VerifySlice takes it.
func (s StoredLine) AppendSlice(dst []byte, from, to int, w Window) ([]byte, error) {
	if s.header.Saving(w, to-from) == 0 {
		return s.AppendRun(dst, from, to)
	}
	dst, err := s.appendChecked(dst, s.line.data[from*s.header.ElementSize():], from, w)
	if err != nil {
		return nil, err
	}
	return append(dst, s.line.digest...), nil
}

// AppendSample appends a window of the line's element j, below n, as VerifySample takes it.
func (s StoredLine) AppendSample(dst []byte, j int, w Window) ([]byte, error) {
	h := s.header
	if h.Saving(w, 1) == 0 {
		return s.AppendElement(dst, j)
	}
	scratch := pool.Get(h.ElementSize())
	defer scratch.Release()
	dst, err := s.appendChecked(dst, h.appendElement(scratch.B[:0], s.line.data, j), j, w)
	if err != nil {
		return nil, err
	}
	return s.line.digest.span(0, h.Seats()).appendPath(s.appendRightRoot(dst), j), nil
}

// appendChecked verifies the slice as its reader will. That covers every byte of its elements.
func (s StoredLine) appendChecked(dst, elements []byte, first int, w Window) ([]byte, error) {
	start := len(dst)
	dst = s.header.appendSlice(dst, elements, w)
	if _, leaves, _ := s.header.openSlice(dst[start:], w); string(leaves) != string(s.line.digest.span(first, first+leaves.len())) {
		return nil, s.damaged()
	}
	return dst, nil
}
