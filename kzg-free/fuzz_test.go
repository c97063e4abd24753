package kzgfree

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

var fuzzShapes = []shape{{encoding.Standard, 5, 4, 40}, {encoding.Compact, 4, 3, 20}, {encoding.Regenerating, 4, 2, 510}}

func FuzzParseHeader(f *testing.F) {
	for _, s := range shapes {
		f.Add(s.matrix().Commit().Header)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		if h, err := ParseHeader(raw); err == nil && (!bytes.Equal(h.Bytes(), raw) || h.CID() != CIDOf(raw) || h.FraudLimit() > MaxFraudSize) {
			t.Fatalf("accepted as %x", h.Bytes())
		}
	})
}

func FuzzParseCID(f *testing.F) {
	f.Add(CIDOf(nil).String())
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseCID(text); err == nil && must(ParseCID(id.String())) != id {
			t.Fatalf("%v does not survive printing", id)
		}
	})
}

// fuzzPart checks that verify accepts nothing but what the writer committed to.
// The numbers a, b and c say which part is meant.
func fuzzPart(f *testing.F, verify func(h *Header, a, b, c int, raw []byte) error, part func(s *forge.Stripe, a, b, c int) []byte) {
	var headers []*Header
	var stripes []*forge.Stripe
	for i, s := range fuzzShapes {
		stripes = append(stripes, s.matrix().Commit())
		headers = append(headers, must(ParseHeader(stripes[i].Header)))
	}
	f.Add(uint8(len(stripes)-1), 2, 1, 2, part(stripes[len(stripes)-1], 2, 1, 2))
	f.Add(uint8(0), 1, 1, 1, stripes[0].ColumnElement(1, 1))
	f.Add(uint8(0), 1, 0, 0, stripes[0].Share(1))
	f.Fuzz(func(t *testing.T, which uint8, a, b, c int, raw []byte) {
		i := int(which) % len(stripes)
		if verify(headers[i], a, b, c, raw) == nil && !bytes.Equal(raw, part(stripes[i], a, b, c)) {
			t.Fatal("accepted bytes that the writer did not commit to")
		}
	})
}

func FuzzVerifyShare(f *testing.F) {
	fuzzPart(f, func(h *Header, seat, _, _ int, raw []byte) error { return errorOf(h.VerifyShare(seat, raw)) },
		func(s *forge.Stripe, seat, _, _ int) []byte { return s.Share(seat) })
}

func FuzzVerifyElement(f *testing.F) {
	fuzzPart(f, func(h *Header, row, column, under int, raw []byte) error {
		return errorOf(h.VerifyElement(Position{row, column, Axis(under)}, raw))
	}, func(s *forge.Stripe, row, column, under int) []byte {
		return proved(s, Position{row, column, Axis(under)})
	})
}

func FuzzVerifyRun(f *testing.F) {
	fuzzPart(f, func(h *Header, seat, from, to int, raw []byte) error {
		return errorOf(h.VerifyRun(seat, from, to, raw))
	}, (*forge.Stripe).Run)
}

func FuzzVerifyHelp(f *testing.F) {
	fuzzPart(f, func(h *Header, helper, lost, _ int, raw []byte) error {
		return errorOf(h.VerifyHelp(helper, lost, raw))
	}, func(s *forge.Stripe, helper, lost, _ int) []byte { return s.Help(helper, lost) })
}

func FuzzVerifyFraud(f *testing.F) {
	var honest, flawed []*Header
	rng := rand.New(rand.NewPCG(1, 1))
	for _, s := range fuzzShapes {
		add := func(m *forge.Matrix) *Header {
			stripe := m.Commit()
			h := must(ParseHeader(stripe.Header))
			f.Add(lineFraud(Row, 0, someElements(h, stripe, Row, 0, rng)).raw)
			f.Add(rowsFraud(someRows(h, stripe, rng)).raw)
			return h
		}
		honest, flawed = append(honest, add(s.matrix())), append(flawed, add(s.matrix().Spoil(forge.RightHalf, 0)))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		for i := range honest {
			if _, err := honest[i].VerifyFraud(raw); err == nil {
				t.Fatal("convicted an honest writer")
			}
			if fraud, err := flawed[i].VerifyFraud(raw); err == nil && !bytes.Equal(fraud.Bytes(), raw) {
				t.Fatal("the verified proof is another one")
			}
		}
	})
}
