package encoding

import (
	"bytes"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/klauspost/reedsolomon"
)

// eachClay visits every regenerating code on these group sizes, with the
// smallest rows that divide into sub-chunks and elements.
func eachClay(from, to int, visit func(y Layout, rows *Rows, payload []byte, rng *rand.Rand)) {
	for n := from; n <= to; n++ {
		for l := 1; l < n; l++ {
			code, err := NewCode(Regenerating, n, l)
			if err != nil {
				continue
			}
			c := newClay(n, l)
			element := c.planes / gcd(l, c.planes)
			y := Layout{code, l * l * element, element, c}
			rng := rand.New(rand.NewPCG(uint64(n), uint64(l)))
			payload := randomBytes(rng, y.length)
			visit(y, y.Encode(payload), payload, rng)
		}
	}
}

func subsets(n, size int) (all [][]int) {
	for mask := range uint(1) << n {
		if bits.OnesCount(mask) == size {
			all = append(all, slices.DeleteFunc(span(0, n), func(i int) bool { return mask>>i&1 == 0 }))
		}
	}
	return all
}

func canRepair(y Layout, lost int, helpers []int) bool {
	return !slices.Contains(helpers, lost) && !slices.ContainsFunc(span(0, y.n), func(i int) bool {
		return y.MustHelp(i, lost) && !slices.Contains(helpers, i)
	})
}

func wantRepairs(t *testing.T, y Layout, rows *Rows, lost int, helpers []int) {
	t.Helper()
	help := make([][]byte, y.n)
	for _, i := range helpers {
		for _, b := range y.HelpBundles(lost) {
			help[i] = append(help[i], slices.Concat(y.Bundle(rows.Row(i), b)...)...)
		}
		if q := Quorum(y.n) - y.l + 1; len(help[i])*q != y.LineSize() {
			t.Fatalf("n=%d l=%d: a helper sends %d of %d bytes, not 1/%d", y.n, y.l, len(help[i]), y.LineSize(), q)
		}
	}
	got := bytes.Repeat([]byte{0xee}, y.LineSize())
	if y.Repair(got, lost, help); !bytes.Equal(got, rows.Row(lost)) {
		t.Fatalf("n=%d l=%d: helpers %v do not repair seat %d", y.n, y.l, helpers, lost)
	}
}

func TestClayExhaustively(t *testing.T) {
	eachClay(MinSeats, 10, func(y Layout, rows *Rows, payload []byte, _ *rand.Rand) {
		for _, seats := range subsets(y.n, y.l) {
			wantDecodes(t, y, rows, seats, payload)
		}
		for lost := range y.n {
			choices := slices.DeleteFunc(subsets(y.n, Quorum(y.n)), func(h []int) bool { return !canRepair(y, lost, h) })
			if len(choices) == 0 {
				t.Fatalf("n=%d l=%d: no set of helpers for seat %d", y.n, y.l, lost)
			}
			for _, helpers := range choices {
				wantRepairs(t, y, rows, lost, helpers)
			}
		}
	})
}

func TestClayBySampling(t *testing.T) {
	eachClay(11, 22, func(y Layout, rows *Rows, payload []byte, rng *rand.Rand) {
		for range 3 {
			wantDecodes(t, y, rows, rng.Perm(y.n)[:y.l], payload)
		}
		for lost := range y.n {
			helpers := []int{lost}
			for !canRepair(y, lost, helpers) {
				helpers = rng.Perm(y.n)[:Quorum(y.n)]
			}
			wantRepairs(t, y, rows, lost, helpers)
		}
	})
}

func TestClayOnAFullStripe(t *testing.T) {
	rng := rand.New(rand.NewPCG(4, 4))
	size := layoutOf(t, Regenerating, 16, 0).StripeSize()
	payload := randomBytes(rng, size-1)
	y := layoutOf(t, Regenerating, 16, len(payload))
	rows := y.Encode(payload)
	wantDecodes(t, y, rows, rng.Perm(16)[:9], payload)
	wantRepairs(t, y, rows, 0, span(1, 12))
}

// This follows the words of docs/formats.md, and shares nothing with the encoder.
func TestClayIsTheCodeThatTheFormatDefines(t *testing.T) {
	eachClay(MinSeats, 10, func(y Layout, rows *Rows, _ []byte, _ *rand.Rand) {
		q := Quorum(y.n) - y.l + 1
		sections := (y.n + q - 1) / q
		weight := func(section int) int { return int(math.Pow(float64(q), float64(sections-1-section))) }
		planes, zeros := q*weight(0), q*sections-y.n
		stored := func(node, plane int) byte { // the first byte of the sub-chunk
			if node >= y.l+zeros {
				node -= zeros
			} else if node >= y.l {
				return 0
			}
			return rows.Row(node)[plane*y.LineSize()/planes]
		}
		library, err := reedsolomon.New(y.l+zeros, y.n-y.l)
		if err != nil {
			t.Fatal(err)
		}
		for plane := range planes {
			var uncoupled [][]byte
			for node := range q * sections {
				u, place, picked := stored(node, plane), node%q, plane/weight(node/q)%q
				if picked != place {
					u ^= mul(2, stored(node-place+picked, plane+(place-picked)*weight(node/q)))
				}
				uncoupled = append(uncoupled, []byte{u})
			}
			if ok, err := library.Verify(uncoupled); !ok {
				t.Fatalf("n=%d l=%d: plane %d is no codeword (%v)", y.n, y.l, plane, err)
			}
		}
	})
}
