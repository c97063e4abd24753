// Package avid is the dispersal, recovery and retrieval protocol of Locher and
// Pignolet (SPAA 2026), as state machines.
//
// It does no I/O, starts no goroutine and reads no clock. An event goes in; what
// to persist and what to send comes out. Messages may be lost, repeated or
// reordered, and timers only ever cause a retry, so safety rests on the
// thresholds in this file alone.
package avid

import (
	"iter"
	"math/bits"

	"github.com/avidp2p/avidp2p/encoding"
)

// Thresholds holds the counts that matter in a group of N seats.
type Thresholds struct {
	N int
	// Faults is t: so many seats may lie or vanish.
	Faults int
	// Quorum is k = n-t: so many can be waited for, and any two sets of that
	// size share an honest seat.
	Quorum int
	// OneHonest is t+1: among so many seats, one tells the truth.
	OneHonest int
}

// ThresholdsOf returns the thresholds for n seats.
func ThresholdsOf(n int) Thresholds {
	t := encoding.Faults(n)
	return Thresholds{N: n, Faults: t, Quorum: encoding.Quorum(n), OneHonest: t + 1}
}

// All returns the set of all seats.
func (q Thresholds) All() (s Seats) {
	for i := range q.N {
		s.Add(i)
	}
	return s
}

// Seats is a set of seat indices. The zero value is empty.
type Seats [encoding.MaxSeats / 64]uint64

// Add puts a seat in the set.
func (s *Seats) Add(seat int) { s[seat/64] |= 1 << (seat % 64) }

// Remove takes a seat out of the set.
func (s *Seats) Remove(seat int) { s[seat/64] &^= 1 << (seat % 64) }

// Has reports whether the set holds the seat, which may be any number.
func (s Seats) Has(seat int) bool {
	return seat >= 0 && seat < encoding.MaxSeats && s[seat/64]>>(seat%64)&1 == 1
}

// Len returns the number of seats in the set.
func (s Seats) Len() int { return bits.OnesCount64(s[0]) + bits.OnesCount64(s[1]) }

// Without returns the seats that are not in other.
func (s Seats) Without(other Seats) Seats { return Seats{s[0] &^ other[0], s[1] &^ other[1]} }

// With returns the seats that are in either set.
func (s Seats) With(other Seats) Seats { return Seats{s[0] | other[0], s[1] | other[1]} }

// Each yields the seats in order.
func (s Seats) Each() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(i*64 + bits.TrailingZeros64(word)) {
					return
				}
			}
		}
	}
}
