package stripetest

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/internal/stripe"
)

// Retain implements stripe.Store.
func (s *Store) Retain(ctx context.Context, _ stripe.Label, until time.Time) (stripe.Upload, error) {
	return s.Begin(ctx, until.Add(time.Second-1))
}

// Level implements stripe.Store.
func (s *Store) Level() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.level
}

// SetLevel changes the swarm's format level, which starts as the newest.
func (w *swarm) SetLevel(level int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.level = level
}

// Time implements stripe.Store.
func (s *Store) Time(context.Context) (time.Time, error) { return s.Now(), nil }

// Now reads the seats' clock.
func (w *swarm) Now() time.Time {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.now()
}
