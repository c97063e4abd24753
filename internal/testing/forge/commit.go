package forge

import (
	"encoding/binary"
	"slices"

	"lukechampine.com/blake3"
)

// Stripe is a committed matrix. It gives each part as a writer or a seat sends it.
type Stripe struct {
	// Header holds the header's bytes.
	Header []byte
	// CID is the header's hash.
	CID [32]byte

	matrix                        *Matrix
	left, right, columns, bundles []tree // by line
}

// Commit hashes the matrix, which must not change afterwards.
func (m *Matrix) Commit() *Stripe {
	y, keyed := m.Layout, blake3.New(32, []byte("avidp2p merkle inner node v1...."))
	inner := func(left, right []byte) []byte {
		keyed.Reset()
		_, _ = keyed.Write(slices.Concat(left, right)) // a hash never fails
		return keyed.Sum(nil)
	}
	s := &Stripe{matrix: m}
	var rows, columns, bundles []byte
	for i, row := range m.Rows {
		s.left, s.right = append(s.left, grow(row[:y.Seats()], inner)), append(s.right, grow(row[y.Seats():], inner))
		rows = append(rows, inner(s.left[i].root(), s.right[i].root())...)
		if y.HasColumns() {
			s.columns = append(s.columns, grow(m.Columns[i], inner))
			columns = append(columns, s.columns[i].root()...)
		}
		if y.Regenerates() {
			s.bundles = append(s.bundles, grow(m.Bundles[i], inner))
			bundles = append(bundles, s.bundles[i].root()...)
		}
	}

	fields := [][]byte{
		number("l", y.Needed()), number("n", y.Seats()), number("v", 1), number("kind", int(m.Kind)),
		blob("rows", rows), number("class", int(y.Class())), number("length", y.Length()),
	}
	if bundles != nil {
		fields = append(fields, blob("bundles", bundles))
	}
	if columns != nil {
		fields = append(fields, blob("columns", columns))
	}
	fields = append(fields, number("element", y.ElementSize()))
	s.Header = append(cborHead(5, len(fields)), slices.Concat(fields...)...)
	s.CID = blake3.Sum256(s.Header)
	return s
}

// Share returns a seat's share as it is sent.
func (s *Stripe) Share(seat int) []byte {
	var column []byte
	if y := s.matrix.Layout; y.HasColumns() {
		column = slices.Concat(s.matrix.Columns[seat][:y.Needed()]...)
	}
	return slices.Concat(column, s.matrix.Row(seat), s.right[seat].root())
}

// Element returns M[row][column], proved under its row.
func (s *Stripe) Element(row, column int) []byte {
	n := len(s.left)
	half, other := s.left[row], s.right[row]
	if column >= n {
		half, other = other, half
	}
	return slices.Concat(s.matrix.Rows[row][column], other.root(), half.path(column%n))
}

// ColumnElement returns M[row][column], proved under its column.
func (s *Stripe) ColumnElement(row, column int) []byte {
	return slices.Concat(s.matrix.Columns[column][row], s.columns[column].path(row))
}

// Spread returns the elements of the spread message to keeper. late holds the
// seats outside S, in order.
func (s *Stripe) Spread(keeper int, late []int) (elements []byte) {
	for _, row := range late {
		elements = append(elements, s.Element(row, len(s.left)+keeper)...)
		if !s.matrix.Layout.HasColumns() {
			elements = append(elements, s.Element(row, keeper)...)
		}
	}
	return elements
}

// Run returns the elements from..to-1 of a row, with the row's digest.
func (s *Stripe) Run(row, from, to int) []byte {
	return append(slices.Concat(s.matrix.Rows[row][from:to]...), s.digest(row)...)
}

// Help returns what a Clay row gives to repair the lost seat.
func (s *Stripe) Help(row, lost int) (help []byte) {
	for _, b := range s.matrix.Layout.HelpBundles(lost) {
		help = append(help, s.matrix.Bundles[row][b]...)
	}
	return append(help, s.digest(row)...)
}

func (s *Stripe) digest(row int) []byte {
	digest := append(slices.Concat(s.left[row][0]...), s.right[row].root()...)
	if s.bundles != nil {
		digest = append(digest, slices.Concat(s.bundles[row][0]...)...)
	}
	return digest
}

// A tree is its levels, from the leaves up. A node with no sibling moves up as it is.
type tree [][][]byte

func grow(parts [][]byte, inner func(left, right []byte) []byte) tree {
	var level [][]byte
	for _, part := range parts {
		leaf := blake3.Sum256(part)
		level = append(level, leaf[:])
	}
	t := tree{level}
	for len(level) > 1 {
		var above [][]byte
		for pair := range slices.Chunk(level, 2) {
			if len(pair) == 2 {
				above = append(above, inner(pair[0], pair[1]))
			} else {
				above = append(above, pair[0])
			}
		}
		level, t = above, append(t, above)
	}
	return t
}

func (t tree) root() []byte { return t[len(t)-1][0] }

// path returns the siblings of a leaf, from the root down.
func (t tree) path(leaf int) (path []byte) {
	for height, level := range slices.Backward(t) {
		if sibling := leaf>>height ^ 1; sibling < len(level) {
			path = append(path, level[sibling]...)
		}
	}
	return path
}

func number(key string, value int) []byte { return append(text(key), cborHead(0, value)...) }

func blob(key string, value []byte) []byte {
	return slices.Concat(text(key), cborHead(2, len(value)), value)
}

func text(s string) []byte { return append(cborHead(3, len(s)), s...) }

func cborHead(major byte, value int) []byte {
	switch major <<= 5; {
	case value < 24:
		return []byte{major | byte(value)}
	case value < 1<<8:
		return []byte{major | 24, byte(value)}
	case value < 1<<16:
		return binary.BigEndian.AppendUint16([]byte{major | 25}, uint16(value))
	}
	return binary.BigEndian.AppendUint32([]byte{major | 26}, uint32(value))
}
