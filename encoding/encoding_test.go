package encoding

import (
	"bytes"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/klauspost/reedsolomon"
)

func randomBytes(rng *rand.Rand, size int) []byte {
	b := make([]byte, size)
	for i := range b {
		b[i] = byte(rng.Uint32())
	}
	return b
}

func layoutOf(t *testing.T, class Class, n, length int) Layout {
	t.Helper()
	code, err := Choose(class, n, 0)
	if err != nil {
		t.Fatal(err)
	}
	y, err := code.Layout(length)
	if err != nil {
		t.Fatal(err)
	}
	return y
}

func wantDecodes(t *testing.T, y Layout, rows *Rows, seats []int, payload []byte) {
	t.Helper()
	present := make([][]byte, y.n)
	for _, i := range seats {
		present[i] = rows.Row(i)
	}
	got := bytes.Repeat([]byte{0xee}, y.l*y.LineSize())
	y.Decode(got, present)
	if want := append(bytes.Clone(payload), make([]byte, len(got)-len(payload))...); !bytes.Equal(got, want) {
		t.Fatalf("n=%d l=%d: rows %v do not give the payload", y.n, y.l, seats)
	}
}

func TestAnyRowsAndAnyElementsDecodeAtEveryN(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for n := MinSeats; n <= MaxSeats; n++ {
		k := Quorum(n)
		payload := randomBytes(rng, rng.IntN(k*k*70))
		y := layoutOf(t, Standard, n, len(payload))
		rows := y.Encode(payload)
		wantDecodes(t, y, rows, rng.Perm(n)[:k], payload)

		row := rows.Row(rng.IntN(n))
		extended := append(bytes.Clone(row), make([]byte, (2*n-k)*y.element)...)
		y.Extend(extended[len(row):], row, k)
		elements := make([][]byte, 2*n)
		for _, j := range rng.Perm(2 * n)[:k] {
			elements[j] = split(extended, 2*n)[j]
		}
		got := make([]byte, len(row))
		if y.DecodeLine(got, elements); !bytes.Equal(got, row) {
			t.Fatalf("n=%d: k elements do not give their row", n)
		}
		rows.Release()
	}
}

func TestExtendedColumnsMeetExtendedRows(t *testing.T) {
	payload := randomBytes(rand.New(rand.NewPCG(2, 2)), 5000)
	y := layoutOf(t, Standard, 11, len(payload))
	rows := y.Encode(payload)
	cell := func(line []byte, j int) []byte {
		if j < y.l {
			return split(line, y.l)[j]
		}
		out := make([]byte, y.element)
		y.Extend(out, line, j)
		return out
	}
	for j := range y.n {
		var column []byte
		for i := range y.l {
			column = append(column, cell(rows.Row(i), j)...)
		}
		for i := range y.n {
			if !bytes.Equal(cell(column, i), cell(rows.Row(i), j)) {
				t.Fatalf("column %d and row %d disagree", j, i)
			}
		}
	}
}

func TestParityIsTheLibrarysDefaultMatrix(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 3))
	for _, n := range []int{4, 10, 31, 128} {
		y := layoutOf(t, Compact, n, Quorum(n)*Quorum(n)*100)
		want := randomBytes(rng, 2*n*y.element)
		library, err := reedsolomon.New(y.l, 2*n-y.l)
		if err != nil {
			t.Fatal(err)
		}
		if err := library.Encode(split(want, 2*n)); err != nil {
			t.Fatal(err)
		}
		got := make([]byte, len(want)-y.LineSize())
		if y.Extend(got, want[:y.LineSize()], y.l); !bytes.Equal(got, want[y.LineSize():]) {
			t.Errorf("n=%d: parity differs", n)
		}
	}
}

func TestEveryCodeHasSoundSizes(t *testing.T) {
	for n := MinSeats; n <= MaxSeats; n++ {
		for class := range classNames {
			for l := range n {
				code, err := NewCode(class, n, l)
				if err != nil {
					continue
				}
				size := code.StripeSize()
				full, _ := code.Layout(size)
				if size < 4<<20 || size > MaxStripeSize || l*full.LineSize() != size || full.Regenerates() != (class == Regenerating) {
					t.Errorf("%+v: full stripe of %d bytes is laid out as %+v", code, size, full)
				}
				if full.Regenerates() && full.LineSize()%full.clay.planes != 0 {
					t.Errorf("%+v: rows do not divide into sub-chunks", code)
				}
				if tiny, _ := code.Layout(1); tiny.ShareSize() > 2*l {
					t.Errorf("%+v: one byte takes %d a seat", code, tiny.ShareSize())
				}
				if _, err := code.Layout(size + 1); err == nil {
					t.Errorf("%+v: accepted more than a stripe", code)
				}
			}
		}
	}
}

func TestChooseGamma(t *testing.T) {
	for _, c := range []struct {
		n, l    int
		gamma   float64
		refusal string
	}{
		{n: 4, l: 2}, {n: 10, l: 6}, {n: 10, gamma: 2, l: 5}, {n: 16, l: 9}, {n: 22, l: 12},
		{n: 31, refusal: "4096 sub-chunks a row on 31 seats; the nearest that works is gamma 2.21"},
		{n: 31, gamma: 2.21, l: 14},
		{n: 100, refusal: "use class standard or compact"},
		{n: 10, gamma: 1.2, refusal: "gamma 1.67, or class compact at 1.43"},
		{n: 10, gamma: math.Inf(1), refusal: "the nearest that works is gamma 3.33"},
		{n: 10, gamma: math.NaN(), refusal: "impossible"},
		{n: 3, refusal: "4 to 128 seats"},
	} {
		code, err := Choose(Regenerating, c.n, c.gamma)
		if code.l != c.l || (err != nil) != (c.refusal != "") || err != nil && !strings.Contains(err.Error(), c.refusal) {
			t.Errorf("n=%d gamma=%g: got l=%d, %v", c.n, c.gamma, code.l, err)
		}
	}
}
