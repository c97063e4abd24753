package kzgfree

import (
	"fmt"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// Axis tells a row from a column.
type Axis uint8

// The axes.
const (
	Row Axis = iota
	Column
)

func (a Axis) String() string {
	if a == Row {
		return "row"
	}
	return "column"
}

// Axes returns the lines that make up a share of this stripe, as they are sent.
func (h *Header) Axes() []Axis {
	if h.HasColumns() {
		return []Axis{Column, Row}
	}
	return []Axis{Row}
}

func (h *Header) hasLine(axis Axis, i int) bool {
	return h.isSeat(i) && (axis == Row || axis == Column && h.HasColumns())
}

// A line's digest is the hashes of its first n elements. A row's goes on with
// the root of its right half, and then the hashes of its bundles, if any. With
// it a seat proves any part of the line without hashing the rest.
func digestSize(y encoding.Layout, axis Axis) int {
	if axis == Column {
		return y.Seats() * hashSize
	}
	return (y.Seats() + 1 + y.Bundles()) * hashSize
}

func rowRoot(digest hashes, n int) hash { return innerHash(digest.span(0, n).root(), digest.at(n)) }

func bundleHashes(digest hashes, n int) hashes { return digest.span(n+1, digest.len()) }

func (h *Header) commitsTo(axis Axis, i int, digest hashes) bool {
	switch n := h.Seats(); {
	case !h.hasLine(axis, i) || len(digest) != digestSize(h.Layout, axis):
		return false
	case axis == Column:
		return digest.root() == h.fields.Columns.at(i)
	default:
		return rowRoot(digest, n) == h.fields.Rows.at(i) &&
			(!h.Regenerates() || bundleHashes(digest, n).root() == h.fields.Bundles.at(i))
	}
}

// digestOf computes all of a line's digest but the root of a row's right half.
// It leaves the line's parity elements in parity, if that is not nil, and takes
// the hashes of the first elements from known.
func digestOf(y encoding.Layout, axis Axis, line, parity []byte, known hashes) hashes {
	n, l, size := y.Seats(), y.Needed(), y.ElementSize()
	if parity == nil {
		scratch := pool.Get((n - l) * size)
		defer scratch.Release()
		parity = scratch.B
	}
	digest := make(hashes, digestSize(y, axis))
	copy(digest, known)
	y.Extend(parity, line, l)
	digest.hashEach(l, parity, size)
	digest.hashEach(known.len(), line[known.len()*size:], size)
	if axis == Row && y.Regenerates() {
		scratch := pool.Get(y.HelpSize())
		defer scratch.Release()
		for b := range y.Bundles() {
			digest.set(n+1+b, leafHash(y.AppendBundle(scratch.B[:0], line, b)))
		}
	}
	return digest
}

// rightLeaves hashes the elements n to 2n-1 of a row.
func rightLeaves(y encoding.Layout, row []byte) hashes {
	n := y.Seats()
	scratch := pool.Get(n * y.ElementSize())
	defer scratch.Release()
	y.Extend(scratch.B, row, n)
	leaves := make(hashes, n*hashSize)
	leaves.hashEach(0, scratch.B, y.ElementSize())
	return leaves
}

// Line is a seat's whole row or column, known to match its header.
type Line struct {
	axis   Axis
	seat   int
	data   []byte
	digest hashes
}

// Axis returns whether the line is a row or a column.
func (l *Line) Axis() Axis { return l.axis }

// Seat returns the line's index, which is that of the seat that stores it.
func (l *Line) Seat() int { return l.seat }

// Data returns the line's first l elements.
func (l *Line) Data() []byte { return l.data }

// Digest returns the hashes to store beside the data, for OpenLine.
func (l *Line) Digest() []byte { return l.digest }

// checkLine returns nil if the header commits to another line. It computes a
// row's right half unless it is told that half's root.
func (h *Header) checkLine(axis Axis, seat int, data []byte, right *hash) *Line {
	digest := digestOf(h.Layout, axis, data, nil, nil)
	if right != nil {
		digest.set(h.Seats(), *right)
	} else if axis == Row {
		digest.set(h.Seats(), rightLeaves(h.Layout, data).root())
	}
	if !h.commitsTo(axis, seat, digest) {
		return nil
	}
	return &Line{axis, seat, data, digest}
}

// SentShareSize returns the size of a share as it is sent: its column if the
// class has one, its row, and the root of the row's right half.
func (h *Header) SentShareSize() int { return h.ShareSize() + hashSize }

// VerifyShare checks a seat's share as it is sent, and returns its lines.
func (h *Header) VerifyShare(seat int, raw []byte) ([]*Line, error) {
	if len(raw) != h.SentShareSize() {
		return nil, fmt.Errorf("a share of %d bytes %w", len(raw), ErrMismatch)
	}
	size := h.LineSize()
	var lines []*Line
	for i, axis := range h.Axes() {
		var right *hash
		if axis == Row {
			right = (*hash)(raw[h.ShareSize():])
		}
		line := h.checkLine(axis, seat, raw[i*size:][:size:size], right)
		if line == nil {
			return nil, fmt.Errorf("%v %d %w", axis, seat, ErrMismatch)
		}
		lines = append(lines, line)
	}
	return lines, nil
}
