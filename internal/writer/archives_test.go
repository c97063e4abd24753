package writer

import (
	"encoding/base64"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/internal/stripe"
)

func TestMergedPagesListEachPinOnce(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 1))
	for range 300 {
		var want, got []stripe.Pin
		owned := make([][]stripe.Pin, 3)
		for i := range r.IntN(20) {
			pin := stripe.Pin{}
			pin.Root[0], pin.ID[0] = byte(i/2+1), byte(i)
			w := r.IntN(len(owned))
			want, owned[w] = append(want, pin), append(owned[w], pin)
		}
		order := func(p stripe.Pin) []byte { return slices.Concat(p.Root[:], p.ID[:]) }
		for after, limit := []byte(nil), 1+r.IntN(4); ; {
			var pages []stripe.Page
			for _, pins := range owned {
				page := stripe.Page{Pins: slices.DeleteFunc(slices.Clone(pins), func(p stripe.Pin) bool { return slices.Compare(order(p), after) <= 0 })}
				if length := 1 + r.IntN(limit); len(page.Pins) > length { // a page may be short
					page = stripe.Page{Pins: page.Pins[:length], Next: base64.RawURLEncoding.EncodeToString(order(page.Pins[length-1]))}
				}
				pages = append(pages, page)
			}
			merged := mergePages(pages, limit)
			if got = append(got, merged.Pins...); len(merged.Pins) > limit {
				t.Fatalf("a page of %d has %d", limit, len(merged.Pins))
			}
			if after, _ = base64.RawURLEncoding.DecodeString(merged.Next); merged.Next == "" {
				break
			}
		}
		if !slices.Equal(got, want) {
			t.Fatalf("listed %d of %d pins, or out of order", len(got), len(want))
		}
	}
}
