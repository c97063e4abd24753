package wake

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestAWaitEndsWithTheSignalTheTimeOrTheContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		s, start := New(), time.Now()
		s.Send()
		s.Send()
		for _, want := range []struct {
			wait, endsAt time.Duration
			live         bool
		}{{Forever, 0, true}, {time.Minute, time.Minute, true}, {Forever, time.Hour, false}} {
			if live := s.Wait(ctx, want.wait); live != want.live || time.Since(start) != want.endsAt {
				t.Errorf("%+v: returned %v at %v", want, live, time.Since(start))
			}
		}
	})
}
