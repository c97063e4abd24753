package stripetest

import (
	"slices"

	"github.com/avidp2p/avidp2p/internal/stripe"
)

// Seats implements stripe.Store.
func (s *Store) Seats() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Max(s.generations)
}

// Growing implements stripe.Store.
func (s *Store) Growing() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.growing
}

// Generation implements stripe.Store.
func (s *Store) Generation() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.growths
}

// Prepare starts a generation that takes nothing until Grow.
func (w *swarm) Prepare(seats int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.growing = seats
}

// Grow makes a generation of so many seats the active one.
func (w *swarm) Grow(seats int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.generations, w.growing = append(w.generations, seats), 0
	w.growths++
	w.conditions = append(w.conditions, slices.Repeat([]string{stripe.Intact}, seats-len(w.conditions))...)
}

// Retire ends the older generation of so many seats, unless it holds a stripe.
func (w *swarm) Retire(seats int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.stripesOn(seats) > 0 || seats == slices.Max(w.generations) {
		return false
	}
	w.generations = slices.DeleteFunc(w.generations, func(n int) bool { return n == seats })
	return true
}

// StripesOn counts the stripes in the generation of so many seats.
func (w *swarm) StripesOn(seats int) int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.stripesOn(seats)
}

func (w *swarm) stripesOn(seats int) (count int) {
	for _, h := range w.stripes {
		if h.header.Seats() == seats {
			count++
		}
	}
	return count
}
