package forge

import (
	"slices"

	"github.com/avidp2p/avidp2p/encoding"
)

// Flaw is a way to make a stripe invalid. Each centres on one seat, its victim.
type Flaw string

// Every seat accepts its share of a stripe with one of the first three flaws.
const (
	// RightHalf changes an element in the right half of the victim's row.
	RightHalf Flaw = "right half"
	// ForeignRow gives the victim a sound row of another payload. It then
	// disagrees with the other rows, and with the columns if there are any.
	ForeignRow Flaw = "foreign row"
	// Padding encodes a payload whose padding is not zero.
	Padding Flaw = "padding"
	// LeftHalf changes a parity element in the left half of the victim's row, and
	// in the last seat's column. Those seats refuse their shares.
	LeftHalf Flaw = "left half"
	// ColumnParity changes a parity element in the victim's column tree alone. The
	// victim refuses its share.
	ColumnParity Flaw = "column parity"
	// WrongBundle changes a bundle of the victim's Clay row. The victim refuses its share.
	WrongBundle Flaw = "wrong bundle"
)

// Flaws returns the flaws that a stripe of this layout can have.
func Flaws(y encoding.Layout) []Flaw {
	flaws := []Flaw{RightHalf, ForeignRow, LeftHalf}
	if _, ok := longer(y); ok {
		flaws = append(flaws, Padding)
	}
	if y.HasColumns() {
		flaws = append(flaws, ColumnParity)
	}
	if y.Regenerates() {
		flaws = append(flaws, WrongBundle)
	}
	return flaws
}

// longer returns the layout of one byte more, if that byte lies in y's padding.
func longer(y encoding.Layout) (encoding.Layout, bool) {
	next, err := y.Layout(y.Length() + 1)
	return next, err == nil && next.ElementSize() == y.ElementSize() && next.Regenerates() == y.Regenerates()
}

// Spoil gives an honest matrix one of the Flaws of its layout, and returns it.
func (m *Matrix) Spoil(flaw Flaw, victim int) *Matrix {
	y := m.Layout
	if !slices.Contains(Flaws(y), flaw) {
		panic("forge: this stripe cannot have the flaw " + flaw)
	}
	last := y.Seats() - 1
	switch flaw {
	case RightHalf:
		m.Rows[victim][y.Seats()+victim][0] ^= 1
	case ForeignRow:
		line := m.Row(victim)
		line[0] ^= 1
		m.setRow(victim, line)
	case Padding:
		var payload []byte
		for i := range y.Needed() {
			payload = append(payload, m.Row(i)...)
		}
		padded := Encode(y.Code, append(payload[:y.Length()], 1))
		m.Rows, m.Columns, m.Bundles = padded.Rows, padded.Columns, padded.Bundles
	case LeftHalf:
		m.Rows[victim][last][0] ^= 1
		m.deriveColumns()
	case ColumnParity:
		m.Columns[victim][last][0] ^= 1
	case WrongBundle:
		m.Bundles[victim][0][0] ^= 1
	}
	return m
}
