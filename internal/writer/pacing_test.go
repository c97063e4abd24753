package writer

import (
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/internal/wake"
)

func TestPinningAgainWaitsForABusySeatButNotForAFrozenOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLineLab(t, unlimited)
		if err := l.write(t.Context()); err != nil {
			t.Fatal(err)
		}
		add := func() error { return l.upload.disperse(t.Context(), l.stripe.Header(), nil, true) }
		l.change(func() {
			for _, s := range l.seats {
				s.ackDelay = time.Millisecond
			}
			l.seats[0].ackDelay = time.Second
		})
		l.upload.reading.client.Peers.Lagged(l.epoch.Group(0).Seats[0])
		if err := add(); err != nil {
			t.Errorf("with a seat that has lagged: %v", err)
		}

		l.change(func() { l.seats[0].frozen = true })
		for _, limit := range []time.Duration{2500 * time.Millisecond, 300 * time.Millisecond} {
			start := time.Now()
			if err := add(); !errors.Is(err, errNeedsPayload) || time.Since(start) > limit {
				t.Errorf("with a frozen seat, after %v: %v", time.Since(start), err)
			}
		}
	})
}

func TestASeatThatSitsOnItsAcksHoldsUpOnlyOneStripe(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := newLineLab(t, unlimited)
		if err := l.write(t.Context()); err != nil {
			t.Fatal(err)
		}
		l.change(func() {
			for _, s := range l.seats {
				s.ackDelay = time.Millisecond
			}
			l.seats[0].ackDelay = 4 * time.Second
		})
		go func() {
			for wake.Sleep(t.Context(), 100*time.Millisecond) {
				l.upload.reading.client.Probe(l.epoch.Group(0).Seats[0], 0)
			}
		}()
		for _, limit := range []time.Duration{5 * time.Second, 2500 * time.Millisecond, 2500 * time.Millisecond} {
			start := time.Now()
			if err := l.upload.disperse(t.Context(), l.stripe.Header(), nil, true); err != nil && !errors.Is(err, errNeedsPayload) || time.Since(start) > limit {
				t.Errorf("after %v: %v", time.Since(start), err)
			}
		}
	})
}
