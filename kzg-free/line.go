package kzgfree

import (
	"fmt"

	"github.com/avidp2p/avidp2p/encoding"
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

// digestOf computes a line's digest from its first count elements: n, which leaves
// out the root of a row's right half, or 2n, which also gives that half's leaves.
// It fills parity, if not nil, and takes the hashes of the first elements from known.
func digestOf(y encoding.Layout, axis Axis, line, parity []byte, known hashes, count int) (digest, right hashes) {
	n := y.Seats()
	digest = make(hashes, digestSize(y, axis))
	leaves := leavesOf(y, line, parity, known, count)
	copy(digest, leaves.span(0, n))
	if right = leaves.span(n, count); count > n {
		digest.set(n, right.root())
	}
	if axis == Row && y.Regenerates() {
		for b := range y.Bundles() {
			digest.set(n+1+b, leafHash(y.Bundle(line, b)...))
		}
	}
	return digest, right
}

func leavesOf(y encoding.Layout, line, parity []byte, known hashes, count int) hashes {
	leaves := append(make(hashes, 0, count*hashSize), known...)
	var running []leafHasher
	y.Sweep(line, parity, count, func(parts [][]byte) {
		for i, part := range parts[known.len():] {
			if len(part) == y.ElementSize() {
				leaves = leaves.add(leafHash(part))
				continue
			}
			if i == len(running) {
				running = append(running, newLeafHasher())
			}
			running[i].write(part)
		}
	})
	for _, l := range running {
		leaves = leaves.add(l.finish())
	}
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

// Data returns the line's first l elements.
func (l *Line) Data() []byte { return l.data }

// Digest returns the hashes to store beside the data, for OpenLine.
func (l *Line) Digest() []byte { return l.digest }

// checkLine returns nil if the header commits to another line. It computes a
// row's right half unless it is told that half's root.
func (h *Header) checkLine(axis Axis, seat int, data []byte, right *hash) *Line {
	count := h.Seats()
	if axis == Row && right == nil {
		count *= 2
	}
	digest, _ := digestOf(h.Layout, axis, data, nil, nil, count)
	if right != nil {
		digest.set(h.Seats(), *right)
	}
	if !h.commitsTo(axis, seat, digest) {
		return nil
	}
	return &Line{axis, seat, data, digest}
}

// FindLines returns, by seat, the rows or the columns that consist of these bytes. There are
// several only where a stripe repeats itself.
func (h *Header) FindLines(axis Axis, data []byte) map[int]*Line {
	if !h.hasLine(axis, 0) || len(data) != h.LineSize() {
		return nil
	}
	count, lines := h.Seats(), map[int]*Line{}
	if axis == Row {
		count *= 2
	}
	digest, _ := digestOf(h.Layout, axis, data, nil, nil, count)
	for seat := range h.Seats() {
		if h.commitsTo(axis, seat, digest) {
			lines[seat] = &Line{axis, seat, data, digest}
		}
	}
	return lines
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
