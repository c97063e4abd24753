package avid

import (
	"bytes"
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestHeaderSearch(t *testing.T) {
	f := newFixture(encoding.Standard)
	for _, c := range []struct {
		conduct
		want error
	}{
		{conduct{}, nil},
		{conduct{lying: seatsOf(0), frozen: seatsOf(1), denying: seatsOf(2, 3, 4, 5)}, nil},
		{conduct{denying: seatsOf(0, 1, 2, 3), frozen: seatsOf(4, 5, 6)}, ErrUnavailable},
		{conduct{denying: seatsOf(0, 1, 2, 3, 4), frozen: seatsOf(5, 6)}, ErrNotFound},
	} {
		search := NewHeaderSearch(f.id.CID, inOrder)
		got, caught := f.drive(search, c.conduct)
		header, err := search.Result()
		if !errors.Is(err, c.want) || caught != c.lying || err == nil && (header.CID() != f.id.CID || got[HeaderPart] != 1) {
			t.Errorf("%+v: got %v after %v", c.conduct, err, got)
		}
	}
}

func TestReaderTakesJustEnoughRows(t *testing.T) {
	for _, class := range classes {
		f := newFixture(class)
		tooMany := seatsOf(inOrder[f.header.Needed()-1:]...)
		for c, want := range map[conduct]error{
			{}: nil, {lying: seatsOf(0), frozen: seatsOf(2)}: nil, {denying: seatsOf(1, 3)}: nil,
			{frozen: tooMany}: ErrUnavailable, {lying: tooMany}: ErrUnavailable,
		} {
			reader := NewReader(f.header, Range{Length: len(f.payload)}, inOrder, Seats{})
			got, caught := f.drive(reader, c)
			out, err := reader.Result()
			if !errors.Is(err, want) || caught != c.lying || err == nil && (!bytes.Equal(out.B, f.payload) || got[RunPart] != f.header.Needed()) {
				t.Errorf("%v, %+v: got %v after %v", class, c, err, got)
			}
		}
	}
}

func TestOnlyACheckedStripeIsReadFromTheRangesOwnRows(t *testing.T) {
	f := newFixture(encoding.Standard)
	offset := f.header.LineSize() - 10 // the range lies in rows 0 and 1
	for _, c := range []struct {
		checked  bool
		doubtful Seats
		conduct
		runs int
	}{
		{checked: true, runs: 2}, {runs: 5}, {checked: true, doubtful: seatsOf(1), runs: 5},
		{checked: true, conduct: conduct{lying: seatsOf(1)}, runs: 6}, {checked: true, conduct: conduct{frozen: seatsOf(0)}, runs: 6},
	} {
		reader := NewReader(f.header, Range{offset, 300, c.checked}, inOrder, c.doubtful)
		got, _ := f.drive(reader, c.conduct)
		if out := must(reader.Result()); !bytes.Equal(out.B, f.payload[offset:][:300]) || got[RunPart] != c.runs {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func TestRecoveryTakesTheCheapestOpenWay(t *testing.T) {
	const lost = 6 // its Clay section has only a seat of zeros besides
	for name, c := range map[string]struct {
		class         encoding.Class
		seat          int
		late, learner bool
		conduct
		want map[Part]int
	}{
		"standard":          {class: encoding.Standard, seat: lost, want: map[Part]int{RowInfo: 5, ColumnInfo: 4}},
		"learner":           {class: encoding.Standard, seat: lost, learner: true, want: map[Part]int{SharePart: 1}},
		"lying holder":      {class: encoding.Standard, seat: lost, learner: true, conduct: conduct{lying: seatsOf(lost)}, want: map[Part]int{RowInfo: 5, ColumnInfo: 4}},
		"compact":           {class: encoding.Compact, seat: lost, want: map[Part]int{RunPart: 5}},
		"compact, late":     {class: encoding.Compact, seat: lost, late: true, conduct: conduct{frozen: seatsOf(0, 1, 2)}, want: map[Part]int{RowInfo: 4, RightInfo: 1}},
		"clay":              {class: encoding.Regenerating, want: map[Part]int{HelpPart: 5}},
		"clay, other lies":  {class: encoding.Regenerating, conduct: conduct{lying: seatsOf(2)}, want: map[Part]int{HelpPart: 5}},
		"clay, mate lies":   {class: encoding.Regenerating, conduct: conduct{lying: seatsOf(1)}, want: map[Part]int{RunPart: 4}},
		"clay, mate silent": {class: encoding.Regenerating, conduct: conduct{frozen: seatsOf(1)}, want: map[Part]int{RunPart: 4}},
	} {
		f := newFixture(c.class)
		own := f.shelves[c.seat].lines
		if !c.learner {
			f.shelves[c.seat].lines = nil
		}
		for seat := 0; seat < len(inOrder) && c.late; seat++ {
			f.shelves[seat].kept = f.spread(seat, seatsOf(c.seat))
		}
		recovery := NewRecovery(Holding{Header: f.header}, c.seat, c.learner, inOrder)
		got, caught := f.drive(recovery, c.conduct)
		lines, _ := recovery.Result()
		same := func(a *kzgfree.Line) bool {
			return slices.ContainsFunc(lines, func(b *kzgfree.Line) bool { return a.Axis() == b.Axis() && bytes.Equal(a.Data(), b.Data()) })
		}
		if !maps.Equal(got, c.want) || caught != c.lying || len(lines) != len(own) || !same(own[0]) || !same(own[len(own)-1]) {
			t.Errorf("%s: %d lines from %v", name, len(lines), got)
		}
	}
}

func TestLateSeatDoesNotFetchWholeRowsBecauseEveryoneIsSlow(t *testing.T) {
	f := newFixture(encoding.Compact)
	recovery := NewRecovery(Holding{Header: f.header}, 6, false, inOrder)
	var asks []Ask
	for range 10 {
		asks = append(asks, recovery.Next()...)
		recovery.UponDelay()
	}
	if len(asks) != 2*len(inOrder) || slices.ContainsFunc(asks, func(a Ask) bool { return a.Part == RunPart }) {
		t.Errorf("asks for %v", asks)
	}
}
