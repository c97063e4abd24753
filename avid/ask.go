package avid

import (
	"errors"
	"fmt"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Part names something that a seat i can be asked for. The numbers are on the wire.
type Part uint8

const (
	// HeaderPart is the stripe's header.
	HeaderPart Part = 1
	// RunPart is the elements From..To-1 of i's row.
	RunPart Part = 2
	// RowInfo is M[For][i], from i's column or else from a spread.
	RowInfo Part = 3
	// RightInfo is M[For][n+i], from a spread.
	RightInfo Part = 4
	// ColumnInfo is M[i][For], from i's row.
	ColumnInfo Part = 5
	// HelpPart is the part of i's Clay row that repairs the seat For.
	HelpPart Part = 6
	// SharePart is i's whole share, for a node that is taking over the seat.
	SharePart Part = 7
	// FraudPart is a fraud proof.
	FraudPart Part = 8
)

// Ask is a request to one seat about one stripe.
type Ask struct {
	_        struct{} `cbor:",toarray"`
	Seat     int
	Part     Part
	For      int
	From, To int
	// Window narrows a RunPart, or an element from a line, to a slice. It travels beside
	// the Ask, so a seat that knows no slices sends the whole elements, which do as well.
	Window kzgfree.Window `cbor:"-"`
}

// Answer says what came of an Ask. The numbers are on the wire.
type Answer uint8

const (
	// Silence stands for a request that failed or timed out.
	Silence Answer = 0
	// Have comes with the bytes asked for.
	Have Answer = 1
	// Lacks means that the seat cannot give this, at least for now.
	Lacks Answer = 2
	// Unknown means that the seat is caught up and has no such stripe.
	Unknown Answer = 3
	// Invalid means that the seat has a fraud proof instead.
	Invalid Answer = 4
)

// ErrLacks is a Shelf's and Reply's way to answer Lacks.
var ErrLacks = errors.New("the seat does not hold that")

// position returns where the element lies that one of the three info parts names.
func (a Ask) position(h *kzgfree.Header) kzgfree.Position {
	switch {
	case a.Part == ColumnInfo:
		return kzgfree.Position{Row: a.Seat, Column: a.For}
	case a.Part == RightInfo:
		return kzgfree.Position{Row: a.For, Column: h.Seats() + a.Seat}
	case h.HasColumns():
		return kzgfree.Position{Row: a.For, Column: a.Seat, Under: kzgfree.Column}
	default:
		return kzgfree.Position{Row: a.For, Column: a.Seat}
	}
}

// Limit returns the most bytes that can answer the Ask, or 0 if the Ask makes no
// sense for this stripe. h may be nil for a HeaderPart.
func (a Ask) Limit(h *kzgfree.Header) int {
	if a.Part == HeaderPart {
		return kzgfree.MaxHeaderSize
	}
	all := ThresholdsOf(h.Seats()).All()
	switch {
	case !all.Has(a.Seat) || !all.Has(a.For):
		return 0
	case a.Window != kzgfree.Window{} && (a.elements(h) == 0 || !h.Fits(a.Window, a.elements(h))):
		return 0
	case a.Part == RunPart && 0 <= a.From && a.From < a.To && a.To <= h.Needed():
		return h.RunSize(a.To - a.From)
	case a.Part == RowInfo || a.Part == RightInfo || a.Part == ColumnInfo:
		return h.ProvedSize(a.position(h))
	case a.Part == HelpPart && h.Regenerates():
		return h.SentHelpSize()
	case a.Part == SharePart:
		return h.SentShareSize()
	case a.Part == FraudPart:
		return h.FraudLimit()
	}
	return 0
}

// elements returns how many elements the Ask's window is of, or 0 if it can have none.
func (a Ask) elements(h *kzgfree.Header) int {
	switch {
	case a.Part == RunPart && 0 <= a.From && a.From < a.To && a.To <= h.Needed():
		return a.To - a.From
	case a.Part == ColumnInfo || a.Part == RowInfo && h.HasColumns():
		return 1
	}
	return 0
}

// Size is Limit for a seat that knows slices.
func (a Ask) Size(h *kzgfree.Header) int {
	limit := a.Limit(h)
	if limit == 0 || a.Part == HeaderPart {
		return limit
	}
	return limit - h.Saving(a.Window, a.elements(h))
}

// VerifySample checks the answer to one of the three info parts, which may have a window.
func (a Ask) VerifySample(h *kzgfree.Header, data []byte) error {
	return h.VerifySample(a.position(h), a.Window, data)
}

// VerifyElement checks the answer to one of the three info parts.
func (a Ask) VerifyElement(h *kzgfree.Header, data []byte) (kzgfree.Element, error) {
	return h.VerifyElement(a.position(h), data)
}

// Shelf is what a seat has on disk of one stripe. Each method returns ErrLacks
// for what is not there.
type Shelf interface {
	// Line lends a line for the duration of use.
	Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error
	// Kept returns the Spread.Elements kept for a late seat, under any pin.
	Kept(late int) ([]byte, error)
	// Fraud returns the stored fraud proof.
	Fraud() ([]byte, error)
}

// Reply appends the answer to an Ask, verified, to dst. kzgfree.ErrMismatch means
// that the shelf is damaged.
func (a Ask) Reply(dst []byte, h *kzgfree.Header, shelf Shelf) ([]byte, error) {
	fromLine := func(axis kzgfree.Axis, extract func(kzgfree.StoredLine) ([]byte, error)) error {
		return shelf.Line(axis, func(line kzgfree.StoredLine) (err error) {
			dst, err = extract(line)
			return err
		})
	}
	element := func(line kzgfree.StoredLine) ([]byte, error) { return line.AppendSample(dst, a.For, a.Window) }
	var err error
	switch {
	case a.Limit(h) == 0:
		err = fmt.Errorf("part %d of this stripe cannot be asked for in that way", a.Part)
	case a.Part == HeaderPart:
		dst = append(dst, h.Bytes()...)
	case a.Part == RunPart:
		err = fromLine(kzgfree.Row, func(row kzgfree.StoredLine) ([]byte, error) { return row.AppendSlice(dst, a.From, a.To, a.Window) })
	case a.Part == ColumnInfo:
		err = fromLine(kzgfree.Row, element)
	case a.Part == RowInfo && h.HasColumns():
		err = fromLine(kzgfree.Column, element)
	case a.Part == RowInfo || a.Part == RightInfo:
		return a.replyFromSpread(dst, h, shelf)
	case a.Part == HelpPart:
		err = fromLine(kzgfree.Row, func(row kzgfree.StoredLine) ([]byte, error) { return row.AppendHelp(dst, a.For) })
	case a.Part == SharePart:
		for _, axis := range h.Axes() {
			if err == nil {
				err = fromLine(axis, func(line kzgfree.StoredLine) ([]byte, error) { return line.AppendShare(dst) })
			}
		}
	default:
		return replyFraud(dst, h, shelf)
	}
	return dst, err
}

func (a Ask) replyFromSpread(dst []byte, h *kzgfree.Header, shelf Shelf) ([]byte, error) {
	kept, err := shelf.Kept(a.For)
	if err != nil {
		return nil, err
	}
	for _, at := range spreadPositions(h, a.Seat, a.For) {
		size := min(h.ProvedSize(at), len(kept))
		if at == a.position(h) {
			kept = kept[:size]
			break
		}
		kept = kept[size:]
	}
	if _, err := a.VerifyElement(h, kept); err != nil {
		return nil, err
	}
	return append(dst, kept...), nil
}

func replyFraud(dst []byte, h *kzgfree.Header, shelf Shelf) ([]byte, error) {
	proof, err := shelf.Fraud()
	if err != nil {
		return nil, err
	}
	if _, err := h.VerifyFraud(proof); err != nil {
		return nil, fmt.Errorf("the stored fraud proof %w", kzgfree.ErrMismatch)
	}
	return append(dst, proof...), nil
}
