// Package wake lets a loop sleep until it is wanted, its time is up or its context ends.
package wake

import (
	"context"
	"time"
)

// Forever is a wait that no clock ends.
const Forever = time.Duration(1<<63 - 1)

// Signal wakes one loop. Several sends may count as one.
type Signal chan struct{}

// New returns a signal that has not been sent.
func New() Signal { return make(Signal, 1) }

// Send never blocks.
func (s Signal) Send() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Wait ends with the signal, or after d. It returns false if ctx has ended.
func (s Signal) Wait(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-s:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Sleep is Wait without a signal.
func Sleep(ctx context.Context, d time.Duration) bool { return Signal(nil).Wait(ctx, d) }

// Doubled returns the next wait of a backoff.
func Doubled(wait, least, most time.Duration) time.Duration { return min(max(2*wait, least), most) }
