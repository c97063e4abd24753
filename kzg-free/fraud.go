package kzgfree

import (
	"errors"
	"fmt"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/pool"
)

const (
	fraudVersion = 1
	// MaxFraudSize has room for l rows of the largest stripe, with their digests.
	MaxFraudSize = encoding.MaxStripeSize + 1<<20
)

// A fraud proof starts with its version and its form.
const (
	// Then an axis and a seat, and l times: row, column, axis, proved element.
	lineForm = 1
	// Then l times: a seat and its whole row as a run.
	rowsForm = 2
)

var errNoFraud = errors.New("the fraud proof proves nothing")

// FraudLimit returns the size of the largest fraud proof against this header.
func (h *Header) FraudLimit() int {
	return 4 + h.Needed()*max(1+h.RunSize(h.Needed()), 3+h.ProvedSize(Position{}))
}

// Fraud proves that a header commits to something that no payload encodes to.
// None exists for an honest writer's stripe.
type Fraud struct{ raw []byte }

// Bytes returns the proof as VerifyFraud takes it.
func (f *Fraud) Bytes() []byte { return f.raw }

func lineFraud(axis Axis, seat int, elements []Element) *Fraud {
	raw := []byte{fraudVersion, lineForm, byte(axis), byte(seat)}
	for _, e := range elements {
		raw = append(append(raw, byte(e.at.Row), byte(e.at.Column), byte(e.at.Under)), e.raw...)
	}
	return &Fraud{raw}
}

func rowsFraud(rows []Run) *Fraud {
	raw := []byte{fraudVersion, rowsForm}
	for _, row := range rows {
		raw = append(append(append(raw, byte(row.seat)), row.data...), row.digest...)
	}
	return &Fraud{raw}
}

// VerifyFraud repeats the decoding that a proof describes. The result does not
// share raw's memory.
func (h *Header) VerifyFraud(raw []byte) (*Fraud, error) {
	if len(raw) < 4 || len(raw) > h.FraudLimit() {
		return nil, errNoFraud
	}
	err := codec.CheckVersion(uint(raw[0]), fraudVersion)
	var fraud *Fraud
	switch {
	case err != nil:
	case raw[1] == lineForm:
		fraud, err = h.verifyLineFraud(Axis(raw[2]), int(raw[3]), raw[4:])
	case raw[1] == rowsForm:
		fraud, err = h.verifyRowsFraud(raw[2:])
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errNoFraud, err)
	}
	if fraud == nil {
		return nil, errNoFraud
	}
	return fraud, nil
}

func (h *Header) verifyLineFraud(axis Axis, seat int, raw []byte) (*Fraud, error) {
	var elements []Element
	for len(raw) > 0 {
		if len(raw) < 3 || len(elements) == h.Needed() {
			return nil, ErrMismatch
		}
		at := Position{int(raw[0]), int(raw[1]), Axis(raw[2])}
		if !h.hasPosition(at) {
			return nil, ErrMismatch
		}
		end := min(len(raw), 3+h.ProvedSize(at))
		element, err := h.VerifyElement(at, raw[3:end])
		if err != nil {
			return nil, err
		}
		elements, raw = append(elements, element), raw[end:]
	}
	_, fraud, err := h.RebuildLine(axis, seat, elements)
	return fraud, err
}

func (h *Header) verifyRowsFraud(raw []byte) (*Fraud, error) {
	l := h.Needed()
	size := 1 + h.RunSize(l)
	if len(raw) != l*size {
		return nil, ErrMismatch
	}
	rows := make([]Run, l)
	for i := range rows {
		var err error
		if rows[i], err = h.VerifyRun(int(raw[i*size]), 0, l, raw[i*size+1:(i+1)*size]); err != nil {
			return nil, err
		}
	}
	scratch := pool.Get(l * h.LineSize())
	defer scratch.Release()
	return h.Retrieve(scratch.B, rows)
}
