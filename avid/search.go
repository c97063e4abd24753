package avid

import (
	"slices"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Fetcher is a machine that asks seats for parts of a stripe: a HeaderSearch, a
// Reader or a Recovery. It asks just enough of them, and more when one is slow,
// lacks the part or lies. One attempt goes like this:
//
//	send what Next returns; stop if Finished;
//	give it the next answer, or UponDelay if none comes for a while; repeat.
//
// Every Ask must get exactly one answer in the end, if only Silence.
type Fetcher interface {
	Next() []Ask
	// UponAnswer keeps data until the result has been taken. An error means that
	// the seat lied.
	UponAnswer(ask Ask, answer Answer, data []byte) error
	UponDelay()
	Finished() bool
	// Failed returns the seats that were silent, lied or lacked a part.
	Failed() Seats
}

type progress uint8

const (
	idle progress = iota
	pending
	slow
	got
	failed
)

// A want is a list of asks, best first, of which any need will do.
type want struct {
	need  int
	asks  []Ask
	state []progress
}

func newWant(need int, seats []int, ask Ask) *want {
	return (&want{need: need}).add(seats, ask)
}

func (w *want) add(seats []int, ask Ask) *want {
	for _, ask.Seat = range seats {
		w.asks, w.state = append(w.asks, ask), append(w.state, idle)
	}
	return w
}

func (w *want) count(states ...progress) (n int) {
	for _, state := range w.state {
		if slices.Contains(states, state) {
			n++
		}
	}
	return n
}

func (w *want) met() bool { return w.count(got) >= w.need }

// starved reports whether the want cannot be met without the slow seats.
func (w *want) starved() bool { return w.count(idle, pending, got) < w.need }

// next starts as many asks as are missing, and turns to slow seats last.
func (w *want) next(slowSeats Seats) (asks []Ask) {
	missing := w.need - w.count(pending, got)
	for _, avoid := range []Seats{slowSeats, {}} {
		for i, ask := range w.asks {
			if len(asks) < missing && w.state[i] == idle && !avoid.Has(ask.Seat) {
				asks, w.state[i] = append(asks, ask), pending
			}
		}
	}
	return asks
}

// search is the bookkeeping that all Fetchers share.
type search struct {
	header  *kzgfree.Header
	wants   []*want
	proof   *want // of the seats that said Invalid
	fraud   *kzgfree.Fraud
	slow    Seats
	failed  Seats
	unknown Seats
}

func newSearch(header *kzgfree.Header) search {
	proof := &want{need: 1}
	return search{header: header, wants: []*want{proof}, proof: proof}
}

func (s *search) track(w *want) *want {
	s.wants = append(s.wants, w)
	return w
}

// UponDelay gives up counting on the asks in flight, which still may be answered.
func (s *search) UponDelay() {
	for _, w := range s.wants {
		for i, state := range w.state {
			if state == pending {
				w.state[i] = slow
				s.slow.Add(w.asks[i].Seat)
			}
		}
	}
}

// Failed returns the seats that were silent, lied or lacked a part.
func (s *search) Failed() Seats { return s.failed }

func (s *search) waiting() bool {
	return slices.ContainsFunc(s.wants, func(w *want) bool { return w.count(pending, slow) > 0 })
}

// settle files an answer. accept verifies and keeps the bytes for the given want.
func (s *search) settle(ask Ask, answer Answer, data []byte, accept func(*want) error) (lie error) {
	w, i := s.inFlight(ask)
	if w == nil {
		return nil
	}
	switch {
	case answer == Have && w == s.proof:
		var fraud *kzgfree.Fraud
		if fraud, lie = s.header.VerifyFraud(data); lie == nil {
			s.fraud = fraud
		}
	case answer == Have:
		lie = accept(w)
	case answer == Unknown:
		s.unknown.Add(ask.Seat)
	case answer == Invalid && s.header != nil:
		if !slices.Contains(s.proof.asks, Ask{Seat: ask.Seat, Part: FraudPart}) {
			s.proof.add([]int{ask.Seat}, Ask{Part: FraudPart})
		}
	}
	if answer == Have && lie == nil {
		w.state[i] = got
		return nil
	}
	w.state[i] = failed
	s.failed.Add(ask.Seat)
	if answer != Lacks {
		s.giveUpOn(ask.Seat)
	}
	return lie
}

func (s *search) inFlight(ask Ask) (*want, int) {
	for _, w := range s.wants {
		if i := slices.Index(w.asks, ask); i >= 0 && (w.state[i] == pending || w.state[i] == slow) {
			return w, i
		}
	}
	return nil, 0
}

// giveUpOn asks a seat for nothing more in this attempt, but for a fraud proof.
func (s *search) giveUpOn(seat int) {
	for _, w := range s.wants {
		for i, ask := range w.asks {
			if ask.Seat == seat && w.state[i] == idle && w != s.proof {
				w.state[i] = failed
			}
		}
	}
}

// skip rules out an ask that has not been sent.
func (w *want) skip(ask Ask) {
	if i := slices.Index(w.asks, ask); i >= 0 && w.state[i] == idle {
		w.state[i] = failed
	}
}
