package kzgfree

import (
	"bytes"
	"fmt"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// Run is consecutive elements of one row that a header commits to.
type Run struct {
	seat   int
	data   []byte
	digest hashes
}

// Data returns the elements' bytes.
func (r Run) Data() []byte { return r.data }

// RunSize returns the size of so many elements as they are sent: their bytes,
// then their row's digest.
func (h *Header) RunSize(elements int) int {
	return elements*h.ElementSize() + digestSize(h.Layout, Row)
}

// VerifyRun checks the elements from..to-1, below l, of a seat's row.
func (h *Header) VerifyRun(seat, from, to int, raw []byte) (Run, error) {
	if 0 <= from && from < to && to <= h.Needed() && len(raw) == h.RunSize(to-from) {
		size := (to - from) * h.ElementSize()
		run := Run{seat, raw[:size:size], raw[size:]}
		if h.commitsTo(Row, seat, run.digest) && run.digest.match(from, run.data, h.ElementSize()) {
			return run, nil
		}
	}
	return Run{}, fmt.Errorf("row %d %w", seat, ErrMismatch)
}

// Assemble fills dst, which has room for l lines, with the payload and padding
// that l distinct whole rows give. Other rows could give other bytes unless the
// stripe is known to be valid: without that knowledge, use Retrieve.
func (h *Header) Assemble(dst []byte, rows []Run) error {
	if len(rows) != h.Needed() {
		return fmt.Errorf("a stripe cannot be decoded from %d rows", len(rows))
	}
	bySeat := make([][]byte, h.Seats())
	for _, row := range rows {
		if bySeat[row.seat] != nil || len(row.data) != h.LineSize() {
			return fmt.Errorf("row %d is repeated or not whole", row.seat)
		}
		bySeat[row.seat] = row.data
	}
	h.Decode(dst, bySeat)
	return nil
}

// Retrieve is Assemble, and then encodes the payload again. If that gives another
// CID then the writer cheated, any other l rows show the same, and the result is
// a proof of it.
func (h *Header) Retrieve(dst []byte, rows []Run) (*Fraud, error) {
	stripe, fraud, err := h.reencode(dst, rows)
	if stripe != nil {
		stripe.Release()
	}
	return fraud, err
}

// RebuildRow computes a seat's row from l other whole rows, or proves fraud.
func (h *Header) RebuildRow(seat int, rows []Run) (*Line, *Fraud, error) {
	scratch := pool.Get(h.Needed() * h.LineSize())
	defer scratch.Release()
	stripe, fraud, err := h.reencode(scratch.B, rows)
	if stripe == nil {
		return nil, fraud, err
	}
	defer stripe.Release()
	return &Line{Row, seat, bytes.Clone(stripe.rows.Row(seat)), stripe.digests[seat]}, nil, nil
}

func (h *Header) reencode(dst []byte, rows []Run) (*Stripe, *Fraud, error) {
	if err := h.Assemble(dst, rows); err != nil {
		return nil, nil, err
	}
	// With zero padding, encoding gives the same l rows back, so the hashes that
	// verified them need not be computed again.
	if padding := dst[h.Length():]; bytes.Count(padding, []byte{0}) == len(padding) {
		known := make([]hashes, h.Seats())
		for _, row := range rows {
			known[row.seat] = row.digest.span(0, h.Needed())
		}
		stripe := commit(h.Layout, h.Kind(), dst[:h.Length()], known, false)
		if stripe.header.cid == h.cid {
			return stripe, nil, nil
		}
		stripe.Release()
	}
	return nil, rowsFraud(rows), nil
}
