package kzgfree

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

// payloadOf returns the first bytes of BLAKE3's output for no input, which any
// other implementation can make too.
func payloadOf(length int) []byte {
	payload := make([]byte, length)
	_, _ = blake3.New(32, nil).XOF().Read(payload)
	return payload
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type shape struct {
	class  encoding.Class
	n, l   int
	length int
}

func (s shape) String() string { return fmt.Sprintf("%v,n=%d,l=%d,%dB", s.class, s.n, s.l, s.length) }

func (s shape) code() encoding.Code { return must(encoding.NewCode(s.class, s.n, s.l)) }

func (s shape) matrix() *forge.Matrix { return forge.Encode(s.code(), payloadOf(s.length)) }

// The last three are Clay stripes, two of them with an n that q does not divide.
var shapes = []shape{
	{encoding.Standard, 4, 3, 0},
	{encoding.Standard, 4, 3, 1000},
	{encoding.Standard, 5, 4, 70_000},
	{encoding.Standard, 9, 7, 1},
	{encoding.Standard, 16, 11, 9000},
	{encoding.Compact, 4, 3, 100},
	{encoding.Compact, 10, 7, 5000},
	{encoding.Regenerating, 7, 4, 30},
	{encoding.Regenerating, 4, 2, 510},
	{encoding.Regenerating, 7, 4, 4090},
	{encoding.Regenerating, 8, 4, 27_640},
}

// fixture is an honest stripe, made both by this package and by forge.
type fixture struct {
	*testing.T
	*Header
	payload []byte
	stripe  *Stripe
	forged  *forge.Stripe
	rng     *rand.Rand
}

func eachShape(t *testing.T, test func(f fixture)) {
	eachOf(t, shapes, func(f fixture) {
		if clay := slices.Contains(shapes[len(shapes)-3:], shape{f.Class(), f.Seats(), f.Needed(), f.Length()}); f.Regenerates() != clay {
			f.Fatalf("Regenerates is %v", !clay)
		}
		test(f)
	})
}

func eachOf(t *testing.T, shapes []shape, test func(f fixture)) {
	for i, s := range shapes {
		t.Run(s.String(), func(t *testing.T) {
			payload := payloadOf(s.length)
			stripe := must(Commit(s.code(), Data, payload))
			defer stripe.Release()
			h := must(ParseHeader(stripe.Header().Bytes()))
			test(fixture{t, h, payload, stripe, s.matrix().Commit(), rand.New(rand.NewPCG(uint64(i), 0))})
		})
	}
}

// stored returns a seat's line as its disk would give it back.
func (f fixture) stored(axis Axis, seat int) StoredLine {
	line := must(f.VerifyShare(seat, f.forged.Share(seat)))[slices.Index(f.Axes(), axis)]
	return must(f.OpenLine(line.Axis(), seat, line.Data(), line.Digest()))
}

func (f fixture) wantEqual(what string, got, want []byte) {
	f.Helper()
	if !bytes.Equal(got, want) {
		f.Fatalf("%s: got %d bytes %.16x, want %d bytes %.16x", what, len(got), got, len(want), want)
	}
}

// tamperings returns raw cut, lengthened, and with one bit changed in each of
// many places, among them every hash at its end.
func tamperings(raw []byte) [][]byte {
	all := [][]byte{nil, raw[:len(raw)-1], raw[1:], append(slices.Clone(raw), 0)}
	for at := len(raw) - 1; at >= 0; at -= max(hashSize-1, (len(raw)-at)/64) {
		all = append(all, flipped(raw, at))
	}
	return append(all, flipped(raw, 0))
}

func flipped(raw []byte, at int) []byte {
	raw = slices.Clone(raw)
	raw[at] ^= 1 << (at % 8)
	return raw
}

func (f fixture) wantRefusesTampering(what string, raw []byte, verify func([]byte) error) {
	f.Helper()
	if err := verify(raw); err != nil {
		f.Fatalf("%s as it is: %v", what, err)
	}
	for i, bad := range tamperings(raw) {
		if err := verify(bad); !errors.Is(err, ErrMismatch) {
			f.Fatalf("%s, tampering %d: got %v", what, i, err)
		}
	}
}

func errorOf[T any](_ T, err error) error { return err }

func proved(s *forge.Stripe, at Position) []byte {
	if at.Under == Column {
		return s.ColumnElement(at.Row, at.Column)
	}
	return s.Element(at.Row, at.Column)
}

// someElements returns l elements of a line, each under either of its trees.
func someElements(h *Header, s *forge.Stripe, axis Axis, seat int, rng *rand.Rand) (elements []Element) {
	count := 2 * h.Seats()
	if axis == Column {
		count = h.Seats()
	}
	for _, i := range rng.Perm(count)[:h.Needed()] {
		at := Position{Row: seat, Column: i}
		if axis == Column {
			at = Position{Row: i, Column: seat}
		}
		if h.HasColumns() && at.Column < h.Seats() && rng.IntN(2) == 0 {
			at.Under = Column
		}
		elements = append(elements, must(h.VerifyElement(at, proved(s, at))))
	}
	return elements
}

func someRows(h *Header, s *forge.Stripe, rng *rand.Rand) (rows []Run) {
	for _, seat := range rng.Perm(h.Seats())[:h.Needed()] {
		rows = append(rows, must(h.VerifyRun(seat, 0, h.Needed(), s.Run(seat, 0, h.Needed()))))
	}
	return rows
}

func someHelp(h *Header, s *forge.Stripe, lost int, rng *rand.Rand) (help []Help) {
	var helpers []int
	for _, seat := range rng.Perm(h.Seats()) {
		if h.MustHelp(seat, lost) {
			helpers = slices.Insert(helpers, 0, seat)
		} else if seat != lost {
			helpers = append(helpers, seat)
		}
	}
	for _, seat := range helpers[:encoding.Quorum(h.Seats())] {
		help = append(help, must(h.VerifyHelp(seat, lost, s.Help(seat, lost))))
	}
	return help
}
