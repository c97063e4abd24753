package kzgfree

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
)

// someWindow returns a random range of a row, as the elements that it touches and a window of those.
func (f fixture) someWindow() (from, to int, w Window) {
	start, size := f.rng.IntN(f.LineSize()), f.ElementSize()
	length := 1 + f.rng.IntN(1+f.rng.IntN(f.LineSize()-start))
	return start / size, (start+length-1)/size + 1, Window{Offset: start % size, Length: length}
}

// eachSlicedShape has elements of one chunk, of a chunk and a bit, and of many with a short last one.
func eachSlicedShape(t *testing.T, test func(f fixture)) {
	eachOf(t, []shape{
		{encoding.Standard, 4, 3, 100},
		{encoding.Standard, 4, 3, 9 * 1056},
		{encoding.Standard, 4, 3, 9 * 1057},
		{encoding.Standard, 5, 4, 700_000},
		{encoding.Compact, 10, 7, 49 * 4096},
		{encoding.Regenerating, 4, 2, 1 << 17},
	}, test)
}

func TestSlicesGiveTheRowsBytes(t *testing.T) {
	eachSlicedShape(t, func(f fixture) {
		var rows []StoredLine
		for seat := range f.Seats() {
			rows = append(rows, f.stored(Row, seat))
		}
		for range 40 {
			from, to, w := f.someWindow()
			var got []Slice
			for _, seat := range f.rng.Perm(f.Seats())[:f.Needed()+1] {
				raw := must(rows[seat].AppendSlice(nil, from, to, w))
				if len(raw) != f.RunSize(to-from)-f.Saving(w, to-from) || len(raw) > f.RunSize(0)+w.Length+3*ChunkSize {
					f.Fatalf("%+v is sent as %d bytes", w, len(raw))
				}
				if f.rng.IntN(4) == 0 { // as from a seat that knows no slices
					raw = f.forged.Run(seat, from, to)
				}
				slice := must(f.VerifySlice(seat, from, to, w, raw))
				f.wantEqual("slice", slice.Data(), f.forged.Run(seat, from, to)[w.Offset:][:w.Length])
				got = append(got, slice)
			}
			decoded := make([]byte, w.Length)
			if err := f.DecodeSlice(decoded, got[0].seat, got[1:]); (err != nil) != f.Regenerates() {
				f.Fatalf("decoding: %v", err)
			} else if err == nil {
				f.wantEqual("decoded slice", decoded, got[0].Data())
			}
			if f.DecodeSlice(decoded, got[1].seat, got[1:]) == nil || f.DecodeSlice(decoded, got[0].seat, got[2:]) == nil {
				f.Fatal("decoded from too few other rows")
			}
		}
	})
}

func TestFalseSlicesAreRefused(t *testing.T) {
	eachSlicedShape(t, func(f fixture) {
		from, to, w := f.someWindow()
		raw := must(f.stored(Row, 1).AppendSlice(nil, from, to, w))
		f.wantRefusesTampering("slice", raw, func(raw []byte) error { return errorOf(f.VerifySlice(1, from, to, w, raw)) })
		if errorOf(f.VerifySlice(2, from, to, w, raw)) == nil {
			f.Fatal("one seat's slice passed for another's")
		}
		first := Window{Length: 1}
		raw = must(f.stored(Row, 1).AppendSlice(nil, 0, 1, first))
		if errorOf(f.VerifySlice(1, 1, 2, first, raw)) == nil {
			f.Fatal("one element's slice passed for another's")
		}
		if f.ElementSize() > 2*ChunkSize && errorOf(f.VerifySlice(1, 0, 1, Window{Offset: ChunkSize, Length: 1}, raw)) == nil {
			f.Fatal("one chunk passed for its neighbour")
		}
		for _, w := range []Window{{Offset: -1, Length: 2}, {Offset: 1}, {Length: -1}, {Offset: f.ElementSize(), Length: 1}, {Offset: 1, Length: math.MaxInt}} {
			if f.Fits(w, 1) || errorOf(f.VerifySlice(1, 0, 1, w, raw)) == nil || f.VerifySample(Position{Row: 1}, w, raw) == nil {
				f.Fatalf("%+v was accepted", w)
			}
		}
	})
}

func TestSamples(t *testing.T) {
	eachSlicedShape(t, func(f fixture) {
		for _, axis := range f.Axes() {
			for _, j := range []int{0, f.Seats() - 1} {
				at, w := Position{Row: 1, Column: j}, Window{Offset: f.rng.IntN(f.ElementSize()), Length: 1}
				if axis == Column {
					at = Position{Row: j, Column: 1, Under: Column}
				}
				line, verify := f.stored(axis, 1), func(raw []byte) error { return f.VerifySample(at, w, raw) }
				f.wantRefusesTampering("sample", must(line.AppendSample(nil, j, w)), verify)
				if err := verify(proved(f.forged, at)); err != nil {
					f.Fatalf("the whole element in a sample's place: %v", err)
				}
			}
		}
	})
}

func TestASliceFindsDamageAnywhereInItsElement(t *testing.T) {
	eachSlicedShape(t, func(f fixture) {
		line, w := f.stored(Row, 2), Window{Length: 1}
		line.line.data = flipped(line.line.data, f.ElementSize()-1)
		for _, err := range []error{errorOf(line.AppendSlice(nil, 0, 1, w)), errorOf(line.AppendSample(nil, 0, w)), errorOf(line.AppendSample(nil, f.Seats()-1, w))} {
			if !errors.Is(err, ErrMismatch) {
				f.Fatalf("got %v", err)
			}
		}
	})
}

func TestSliceVectors(t *testing.T) {
	s := shape{encoding.Standard, 4, 3, 9 * 3100}
	stripe := must(Commit(s.code(), Data, payloadOf(s.length)))
	lines := must(stripe.header.VerifyShare(3, slices.Concat(stripe.Share(3)...)))
	column, row := StoredLine{stripe.header, *lines[0]}, StoredLine{stripe.header, *lines[1]}
	got := []string{
		fmt.Sprintf("slice %x", must(row.AppendSlice(nil, 1, 3, Window{Offset: 3090, Length: 20}))),
		fmt.Sprintf("sample %x", must(column.AppendSample(nil, 3, Window{Offset: 3072, Length: 1}))),
	}
	if !slices.Equal(got, vectors(t, "slices.txt")) {
		t.Errorf("the vectors are now\n%s", strings.Join(got, "\n"))
	}
}
