// Package forge plays a hostile writer in tests: it commits to any matrix,
// whether or not a payload encodes to it.
//
// It follows docs/formats.md and shares no code with package kzgfree, so where
// the two agree on an honest stripe, the page is right too. It favours plain
// code over speed, and holds the whole matrix in memory.
package forge

import (
	"bytes"
	"slices"

	"github.com/avidp2p/avidp2p/encoding"
)

// Matrix is what a writer is about to commit to. Change any byte of it, but no size.
type Matrix struct {
	Layout encoding.Layout
	Kind   uint8
	// Rows[i][j] is M[i][j] as row i's tree has it, for j below 2n.
	Rows [][][]byte
	// Columns[j][i] is M[i][j] as column j's tree has it. Only standard has them.
	Columns [][][]byte
	// Bundles[i][b] is bundle b of row i. Only a Clay stripe has them.
	Bundles [][][]byte
}

// Encode returns the matrix that an honest writer commits to, as a data stripe.
// It panics if the payload is longer than a stripe.
func Encode(code encoding.Code, payload []byte) *Matrix {
	layout, err := code.Layout(len(payload))
	if err != nil {
		panic(err)
	}
	n := layout.Seats()
	m := &Matrix{Layout: layout, Kind: 1, Rows: make([][][]byte, n), Bundles: make([][][]byte, n)}
	rows := layout.Encode(payload)
	defer rows.Release()
	for i := range n {
		m.setRow(i, rows.Row(i))
	}
	m.deriveColumns()
	return m
}

// setRow makes a sound row i, with its bundles, from its first l elements. It
// leaves the columns as they are.
func (m *Matrix) setRow(i int, line []byte) {
	y := m.Layout
	row := make([]byte, 2*y.Seats()*y.ElementSize())
	y.Extend(row[copy(row, line):], line, y.Needed())
	m.Rows[i], m.Bundles[i] = slices.Collect(slices.Chunk(row, y.ElementSize())), nil
	for b := range y.Bundles() {
		m.Bundles[i] = append(m.Bundles[i], slices.Concat(y.Bundle(line, b)...))
	}
}

// Row returns a copy of the first l elements of row i.
func (m *Matrix) Row(i int) []byte { return slices.Concat(m.Rows[i][:m.Layout.Needed()]...) }

func (m *Matrix) deriveColumns() {
	if !m.Layout.HasColumns() {
		return
	}
	m.Columns = make([][][]byte, len(m.Rows))
	for j := range m.Columns {
		for _, row := range m.Rows {
			m.Columns[j] = append(m.Columns[j], bytes.Clone(row[j]))
		}
	}
}
