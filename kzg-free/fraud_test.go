package kzgfree

import (
	"errors"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
)

// eachFlaw visits a stripe with each flaw, centred on a data row and on a parity row.
func eachFlaw(t *testing.T, test func(f fixture, flaw forge.Flaw, victim int)) {
	eachShape(t, func(f fixture) {
		for _, flaw := range forge.Flaws(f.Layout) {
			for _, victim := range []int{1, f.Seats() - 1} {
				forged := forge.Encode(f.Code, f.payload).Spoil(flaw, victim).Commit()
				test(fixture{T: f.T, Header: must(ParseHeader(forged.Header)), forged: forged, rng: f.rng}, flaw, victim)
			}
		}
	})
}

func (f fixture) wantProves(flaw forge.Flaw, fraud *Fraud, err error) {
	f.Helper()
	if fraud == nil || err != nil {
		f.Fatalf("%s went unnoticed: %v", flaw, err)
	}
	if size := len(fraud.Bytes()); size > f.FraudLimit() {
		f.Fatalf("%s: the proof has %d bytes, over the limit of %d", flaw, size, f.FraudLimit())
	}
	again, err := f.VerifyFraud(fraud.Bytes())
	if err != nil {
		f.Fatalf("%s: %v", flaw, err)
	}
	f.wantEqual("verified proof", again.Bytes(), fraud.Bytes())
}

func TestEveryReaderOfAFlawedStripeProvesFraud(t *testing.T) {
	eachFlaw(t, func(f fixture, flaw forge.Flaw, victim int) {
		for range 4 {
			fraud, err := f.Retrieve(make([]byte, f.Needed()*f.LineSize()), someRows(f.Header, f.forged, f.rng))
			f.wantProves(flaw, fraud, err)
		}
		line, fraud, err := f.RebuildRow(victim, someRows(f.Header, f.forged, f.rng))
		if f.wantProves(flaw, fraud, err); line != nil {
			f.Fatalf("%s: got a row too", flaw)
		}
	})
}

func TestFlawedLineProvesFraudFromAnyElements(t *testing.T) {
	eachFlaw(t, func(f fixture, flaw forge.Flaw, victim int) {
		axis := Row
		switch flaw {
		case forge.Padding, forge.ForeignRow: // each line by itself is sound
			return
		case forge.ColumnParity:
			axis = Column
		}
		for range 4 {
			line, fraud, err := f.RebuildLine(axis, victim, someElements(f.Header, f.forged, axis, victim, f.rng))
			if f.wantProves(flaw, fraud, err); line != nil {
				f.Fatalf("%s: got a line too", flaw)
			}
		}
		if f.Regenerates() && f.RepairRow(victim, someHelp(f.Header, f.forged, victim, f.rng)) != nil {
			f.Fatalf("%s: the row was repaired", flaw)
		}
	})
}

func TestRowThatDisagreesWithTheColumnsProvesFraud(t *testing.T) {
	eachFlaw(t, func(f fixture, flaw forge.Flaw, victim int) {
		if flaw != forge.ForeignRow || !f.HasColumns() {
			return
		}
		var elements []Element
		for j := range f.Needed() {
			elements = append(elements, must(f.VerifyElement(Position{victim, j, Column}, f.forged.ColumnElement(victim, j))))
		}
		_, fraud, err := f.RebuildLine(Row, victim, elements)
		f.wantProves(flaw, fraud, err)
	})
}

func TestSeatsRefuseOnlyTheirOwnFlawedLines(t *testing.T) {
	eachFlaw(t, func(f fixture, flaw forge.Flaw, victim int) {
		for seat := range f.Seats() {
			refuses := seat == victim && slices.Contains([]forge.Flaw{forge.LeftHalf, forge.ColumnParity, forge.WrongBundle}, flaw) ||
				seat == f.Seats()-1 && flaw == forge.LeftHalf && f.HasColumns()
			if _, err := f.VerifyShare(seat, f.forged.Share(seat)); (err != nil) != refuses {
				f.Errorf("%s at seat %d: seat %d says %v", flaw, victim, seat, err)
			}
		}
	})
}

func TestNoFraudProofExistsForAnHonestStripe(t *testing.T) {
	eachShape(t, func(f fixture) {
		proofs := [][]byte{nil, {fraudVersion, lineForm, 0, 0}, {fraudVersion, 3, 0, 0}}
		for seat := range f.Seats() {
			rows := someRows(f.Header, f.forged, f.rng)
			proofs = append(proofs, rowsFraud(rows).raw, rowsFraud(rows[1:]).raw, rowsFraud(append(rows[1:], rows[1])).raw)
			for _, axis := range f.Axes() {
				elements := someElements(f.Header, f.forged, axis, seat, f.rng)
				proofs = append(proofs,
					lineFraud(axis, seat, elements).raw, lineFraud(axis, seat, elements[1:]).raw,
					lineFraud(1-axis, seat, elements).raw, lineFraud(axis, seat+1, elements).raw, lineFraud(2, seat, elements).raw,
					lineFraud(axis, seat, append(elements[1:], elements[1])).raw)
			}
		}
		proofs = slices.Concat(proofs, tamperings(proofs[3]), tamperings(proofs[6]))
		for i, proof := range proofs {
			if fraud, err := f.VerifyFraud(proof); fraud != nil || err == nil {
				f.Fatalf("proof %d was accepted", i)
			}
		}
	})
}

func TestTamperedFraudProofIsRefused(t *testing.T) {
	eachShape(t, func(f fixture) {
		forged := forge.Encode(f.Code, f.payload).Spoil(forge.RightHalf, 0).Commit()
		h := must(ParseHeader(forged.Header))
		_, ofLine, _ := h.RebuildLine(Row, 0, someElements(h, forged, Row, 0, f.rng))
		_, ofRows, _ := h.RebuildRow(0, someRows(h, forged, f.rng))
		for _, proof := range [][]byte{ofLine.raw, ofRows.raw} {
			if _, err := f.VerifyFraud(proof); err == nil {
				f.Error("a proof against one stripe convicts another")
			}
			if _, err := h.VerifyFraud(flipped(proof, 0)); !errors.Is(err, codec.ErrVersion) {
				f.Errorf("another version: %v", err)
			}
			for i, bad := range tamperings(proof) {
				// In a stripe of zeros, a changed position can be true as well.
				if _, err := h.VerifyFraud(bad); err == nil && f.Length() >= 100 {
					f.Errorf("form %d, tampering %d was accepted", proof[1], i)
				}
			}
		}
	})
}
