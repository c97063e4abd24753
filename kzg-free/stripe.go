package kzgfree

import (
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// Stripe is an encoded and committed payload, as its writer holds it. It is safe
// for concurrent use until Release.
type Stripe struct {
	header  *Header
	rows    *encoding.Rows
	parity  *pool.Buffer // elements l..n-1 of the first l rows: the later seats' columns
	digests []hashes     // by row
	right   []hashes     // by row: the leaves of its right half
}

// Commit encodes a payload, which must not change until Release.
func Commit(code encoding.Code, kind Kind, payload []byte) (*Stripe, error) {
	layout, err := code.Layout(len(payload))
	if err != nil {
		return nil, err
	}
	return commit(layout, kind, payload, make([]hashes, layout.Seats()), layout.HasColumns()), nil
}

// commit hashes each element once, row by row, while it is still in the cache.
// The right half is never kept: few dispersals need any of it. Only Share needs
// the columns.
func commit(y encoding.Layout, kind Kind, payload []byte, known []hashes, keepColumns bool) *Stripe {
	n := y.Seats()
	s := &Stripe{rows: y.Encode(payload), digests: make([]hashes, n), right: make([]hashes, n)}
	paritySize := (n - y.Needed()) * y.ElementSize()
	if keepColumns {
		s.parity = pool.Get(y.Needed() * paritySize)
	}
	var rows, columns, bundles hashes
	for i := range n {
		var parity []byte
		if keepColumns && i < y.Needed() {
			parity = s.parity.B[i*paritySize:][:paritySize]
		}
		s.digests[i], s.right[i] = digestOf(y, Row, s.rows.Row(i), parity, known[i], 2*n)
		rows = rows.add(rowRoot(s.digests[i], n))
		if y.Regenerates() {
			bundles = bundles.add(bundleHashes(s.digests[i], n).root())
		}
	}
	if y.HasColumns() {
		leaves := make(hashes, n*hashSize)
		for j := range n {
			for i := range n {
				leaves.set(i, s.digests[i].at(j))
			}
			columns = columns.add(leaves.root())
		}
	}
	s.header = newHeader(y, kind, rows, columns, bundles)
	return s
}

// Header returns the stripe's header, which outlives Release.
func (s *Stripe) Header() *Header { return s.header }

// Share returns a seat's share as VerifyShare takes it, in segments that are
// valid until Release.
func (s *Stripe) Share(seat int) [][]byte {
	h := s.header
	n, l, size := h.Seats(), h.Needed(), h.ElementSize()
	var segments [][]byte
	for i := 0; i < l && h.HasColumns(); i++ {
		if seat < l {
			segments = append(segments, s.rows.Row(i)[seat*size:][:size])
		} else {
			segments = append(segments, s.parity.B[(i*(n-l)+seat-l)*size:][:size])
		}
	}
	return append(segments, s.rows.Row(seat), s.digests[seat].span(n, n+1))
}

// AppendElement appends any element of the matrix, proved under its row.
func (s *Stripe) AppendElement(dst []byte, row, column int) []byte {
	n := s.header.Seats()
	half, other := s.digests[row].span(0, n), s.right[row]
	if column >= n {
		half, other = other, half
	}
	dst = s.header.appendElement(dst, s.rows.Row(row), column)
	return half.appendPath(hashes(dst).add(other.root()), column%n)
}

// Release frees the stripe's memory for reuse.
func (s *Stripe) Release() {
	s.rows.Release()
	s.parity.Release()
}
