package object

import (
	"context"
	"maps"
	"sync"
	"testing"

	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

func TestStripeLengthsAreThoseThatAPutStores(t *testing.T) {
	const chunk = 30
	for _, size := range []int{0, 1, chunk, chunk + 1, 30 * chunk, sized(maxFanOut, 2) * chunk, sized(maxFanOut+1, 3)*chunk + 7} {
		s, store := newService()
		var mu sync.Mutex
		got := map[int]int64{}
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			mu.Lock()
			defer mu.Unlock()
			if call.Op == stripetest.OpPut {
				got[call.Bytes]++
			}
			return nil
		})
		putSmall(s, random(1, size), false, chunk, maxFanOut)
		if want := StripeLengths(int64(size), chunk); !maps.Equal(got, want) {
			t.Errorf("%d bytes are stored as %v, not %v", size, got, want)
		}
	}
}
