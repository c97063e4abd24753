package avid

import (
	"errors"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/internal/pool"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The ways in which a retrieval fails.
var (
	// ErrNotFound needs k seats to say so. Of those t+1 are honest, and a stored
	// stripe is known to all but t honest seats.
	ErrNotFound = errors.New("no such stripe")
	// ErrUnavailable means that too few seats answered to tell.
	ErrUnavailable = errors.New("too few seats answered")
	// ErrInvalid is the paper's ⊥. Every reader of the stripe gets it.
	ErrInvalid = errors.New("its writer stored something that is not a valid encoding")
)

func (s *search) notFound(thresholds Thresholds) bool { return s.unknown.Len() >= thresholds.Quorum }

func (s *search) failure(thresholds Thresholds) error {
	switch {
	case s.fraud != nil:
		return ErrInvalid
	case s.notFound(thresholds):
		return ErrNotFound
	}
	return ErrUnavailable
}

// HeaderSearch is the Fetcher that finds a stripe's header.
type HeaderSearch struct {
	search
	thresholds Thresholds
	cid        kzgfree.CID
	one        *want
	found      *kzgfree.Header
}

// NewHeaderSearch takes all the group's seats, in the order to ask them.
func NewHeaderSearch(cid kzgfree.CID, order []int) *HeaderSearch {
	s := &HeaderSearch{search: newSearch(nil), thresholds: ThresholdsOf(len(order)), cid: cid}
	s.one = s.track(newWant(1, order, Ask{Part: HeaderPart}))
	return s
}

// Next asks one seat and, if that does not do, all the others: a header is small.
func (s *HeaderSearch) Next() []Ask {
	if s.found != nil {
		return nil
	}
	if s.one.count(slow, failed) > 0 {
		s.one.need = s.thresholds.N
	}
	return s.one.next(s.slow)
}

// UponAnswer implements Fetcher.
func (s *HeaderSearch) UponAnswer(ask Ask, answer Answer, data []byte) error {
	return s.settle(ask, answer, data, func(*want) error {
		if kzgfree.CIDOf(data) != s.cid {
			return errors.New("the header does not match its CID")
		}
		// No honest seat stores a header that fails these checks.
		header, err := kzgfree.ParseHeader(data)
		if err != nil {
			return err
		}
		if header.Seats() != s.thresholds.N {
			return fmt.Errorf("the header is for %d seats", header.Seats())
		}
		s.found = header
		return nil
	})
}

// Finished implements Fetcher.
func (s *HeaderSearch) Finished() bool {
	return s.found != nil || s.notFound(s.thresholds) || !s.waiting()
}

// Result returns the header, ErrNotFound or ErrUnavailable.
func (s *HeaderSearch) Result() (*kzgfree.Header, error) {
	if s.found == nil {
		return nil, s.failure(s.thresholds)
	}
	return s.found, nil
}

// Range is a part of a stripe's payload. Length is above zero unless the payload
// is empty.
type Range struct {
	Offset, Length int
	// Checked says that this party has encoded the stripe, or retrieved it in
	// full. Only then do a slice's proofs show that it is the payload.
	Checked bool
}

// Reader is the Fetcher that retrieves a payload, or a part of one.
type Reader struct {
	search
	thresholds Thresholds
	part       Range
	parts      []*rowPart // just the bytes in the range; nil if that saves nothing
	whole      *want
	rows       []kzgfree.Run
}

// NewReader takes all the group's seats, in the order to ask them. It does not
// count on the doubtful ones.
func NewReader(header *kzgfree.Header, part Range, order []int, doubtful Seats) *Reader {
	l := header.Needed()
	r := &Reader{search: newSearch(header), thresholds: ThresholdsOf(header.Seats()), part: part}
	r.whole = r.track(newWant(l, order, Ask{Part: RunPart, To: l}))
	if part.Checked && part.Length > 0 && part.Length < header.Length() {
		r.parts = r.rowParts(order, doubtful)
	}
	for _, p := range r.parts {
		if r.track(p.direct); p.decode != nil {
			r.track(p.decode)
		}
	}
	return r
}

// Next implements Fetcher.
func (r *Reader) Next() []Ask {
	if r.complete() {
		return nil
	}
	asks := r.proof.next(r.slow)
	if r.parts == nil || slices.ContainsFunc(r.parts, (*rowPart).stuck) {
		return append(asks, r.whole.next(r.slow)...)
	}
	for _, p := range r.parts {
		asks = append(asks, p.next(r.slow)...)
	}
	return asks
}

// UponAnswer implements Fetcher.
func (r *Reader) UponAnswer(ask Ask, answer Answer, data []byte) error {
	return r.settle(ask, answer, data, func(w *want) error {
		if w == r.whole {
			run, err := r.header.VerifyRun(ask.Seat, ask.From, ask.To, data)
			if err == nil && !w.met() {
				r.rows = append(r.rows, run)
			}
			return err
		}
		slice, err := r.header.VerifySlice(ask.Seat, ask.From, ask.To, ask.Window, data)
		if err != nil {
			return err
		}
		for _, p := range r.parts {
			p.take(w, slice)
		}
		return nil
	})
}

func (r *Reader) complete() bool {
	return r.fraud != nil || r.whole.met() || r.parts != nil && !slices.ContainsFunc(r.parts, func(p *rowPart) bool { return !p.met() })
}

// Finished implements Fetcher.
func (r *Reader) Finished() bool { return r.complete() || r.notFound(r.thresholds) || !r.waiting() }

// Result returns the range's bytes, or one of the three errors. After a success
// the stripe counts as Checked.
func (r *Reader) Result() (*pool.Buffer, error) {
	if r.fraud != nil || !r.complete() {
		return nil, r.failure(r.thresholds)
	}
	if !r.whole.met() {
		out := pool.Get(r.part.Length)
		rest := out.B
		for _, p := range r.parts {
			if err := p.fill(rest[:p.length], r.header); err != nil {
				out.Release()
				return nil, err
			}
			rest = rest[p.length:]
		}
		return out, nil
	}
	out := pool.Get(r.header.Needed() * r.header.LineSize())
	var err error
	if r.part.Checked {
		err = r.header.Assemble(out.B, r.rows)
	} else if r.fraud, err = r.header.Retrieve(out.B, r.rows); r.fraud != nil {
		err = ErrInvalid
	}
	if err != nil {
		out.Release()
		return nil, err
	}
	out.B = out.B[r.part.Offset:][:r.part.Length]
	if r.part.Length <= r.header.Length()/2 { // or a few bytes would tie up a whole stripe
		defer out.Release()
		part := pool.Get(r.part.Length)
		copy(part.B, out.B)
		return part, nil
	}
	return out, nil
}
