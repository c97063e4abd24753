package kzgfree

import "fmt"

// Position places an element in the matrix, and names the tree that proves it:
// that of its row or that of its column. Only a row's tree has the right half.
type Position struct {
	Row, Column int
	Under       Axis
}

func (h *Header) hasPosition(p Position) bool {
	if p.Under == Row {
		return h.isSeat(p.Row) && p.Column >= 0 && p.Column < 2*h.Seats()
	}
	return h.isSeat(p.Row) && h.hasLine(p.Under, p.Column)
}

// ProvedSize returns the size of an element as it is sent: its bytes, the root
// of the other half if it is under a row, and its Merkle path.
func (h *Header) ProvedSize(p Position) int {
	n := h.Seats()
	if p.Under == Row {
		return h.ElementSize() + (1+pathLen(n, p.Column%n))*hashSize
	}
	return h.ElementSize() + pathLen(n, p.Row)*hashSize
}

// Element is one element that a header commits to.
type Element struct {
	at  Position
	raw []byte
}

// VerifyElement checks an element that was sent with its proof.
func (h *Header) VerifyElement(p Position, raw []byte) (Element, error) {
	size := h.ElementSize()
	if !h.hasPosition(p) || len(raw) != h.ProvedSize(p) || !h.proves(p, leafHash(raw[:size]), raw[size:]) {
		return Element{}, fmt.Errorf("element (%d, %d) %w", p.Row, p.Column, ErrMismatch)
	}
	return Element{p, raw}, nil
}

func (h *Header) proves(p Position, leaf hash, proof hashes) bool {
	n := h.Seats()
	if p.Under == Column {
		return climb(leaf, n, p.Row, proof) == h.fields.Columns.at(p.Column)
	}
	left, right := climb(leaf, n, p.Column%n, proof[hashSize:]), proof.at(0)
	if p.Column >= n {
		left, right = right, left
	}
	return innerHash(left, right) == h.fields.Rows.at(p.Row)
}

// along returns the element's index within a line, or false if it lies elsewhere.
func (p Position) along(axis Axis, line int) (int, bool) {
	if axis == Row {
		return p.Column, p.Row == line
	}
	return p.Row, p.Column == line
}

// RebuildLine decodes a seat's line from l distinct elements of it. If the header
// commits to another line then its writer cheated, and the elements prove it.
func (h *Header) RebuildLine(axis Axis, seat int, elements []Element) (*Line, *Fraud, error) {
	if !h.hasLine(axis, seat) || len(elements) != h.Needed() {
		return nil, nil, fmt.Errorf("%v %d cannot be decoded from %d elements", axis, seat, len(elements))
	}
	byIndex := make([][]byte, 2*h.Seats())
	for _, e := range elements {
		i, ok := e.at.along(axis, seat)
		if !ok || byIndex[i] != nil {
			return nil, nil, fmt.Errorf("element (%d, %d) is repeated or not in %v %d", e.at.Row, e.at.Column, axis, seat)
		}
		byIndex[i] = e.raw[:h.ElementSize()]
	}
	data := make([]byte, h.LineSize())
	h.DecodeLine(data, byIndex)
	if line := h.checkLine(axis, seat, data, nil); line != nil {
		return line, nil, nil
	}
	return nil, lineFraud(axis, seat, elements), nil
}
