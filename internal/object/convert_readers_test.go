package object

import (
	"context"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// wantConvertedX checks that the only pin holds "x" on 7 seats.
func wantConvertedX(t *testing.T, s *Service, store *stripetest.Store) {
	t.Helper()
	wantOnly(t, store, 1)
	root := listed(s)[0].Root
	if wantBytes(t, s, root, []byte("x")); must(s.Open(t.Context(), root)).Seats != 7 {
		t.Error("it is not converted")
	}
}

func TestAStalledConversionLeavesTheCopyThatAUserCountsOn(t *testing.T) {
	t.Parallel()
	for _, op := range []stripetest.Op{stripetest.OpPins, stripetest.OpUnpin} {
		store, now := stripetest.New(4), time.Now()
		s, other := must(New(store, Options{Now: func() time.Time { return now }})), another(store, "")
		old := put(t, s, []byte("x"), PutOptions{Name: "x"})
		store.Grow(7)
		removed := false
		store.SetHook(func(_ context.Context, c stripetest.Call) error {
			if c.Op == op && len(listed(other)) == 2 {
				now, removed = now.Add(time.Minute), true
				must(other.PinRemove(t.Context(), old.Root))
			}
			return nil
		})
		_, err := converted(t.Context(), s, ConvertOptions{})
		if wantConvertedX(t, s, store); err != nil || !removed {
			t.Errorf("removed %v: %v", removed, err)
		}
	}
}

func TestAStalledConversionLeavesTheOldPinThatAUserCountsOn(t *testing.T) {
	t.Parallel()
	store, now := stripetest.New(4), time.Now()
	s := must(New(store, Options{Now: func() time.Time { return now }}))
	put(t, s, []byte("x"), PutOptions{Name: "x"})
	store.Grow(7)
	removed := false
	wantConverted(t, s, ConvertOptions{Moved: func(_, to kzgfree.CID) (err error) {
		if !removed {
			now, removed = now.Add(time.Minute), true
			_, err = s.PinRemove(t.Context(), to)
		}
		return err
	}}, "converted")
	wantConvertedX(t, s, store)
}

func TestConvertWaitsForDownloads(t *testing.T) {
	t.Parallel()
	for _, event := range []string{"ends", "never ends", "old removed", "copy removed", "interrupted"} {
		t.Run(event, func(t *testing.T) {
			s, store := newService()
			old := put(t, s, []byte("x"), PutOptions{Name: "x"})
			store.Grow(7)
			if event == "never ends" {
				s.readers.patience = time.Millisecond
			}
			release, waits := must(s.Open(t.Context(), old.Root)).Hold(), 0
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			_, err := converted(ctx, s, ConvertOptions{Progress: func(p api.ConvertProgress) {
				if p.Readers == 0 {
					return
				}
				switch waits++; event {
				case "never ends":
					return
				case "interrupted":
					interrupt()
					return
				case "old removed":
					must(s.PinRemoveID(ctx, old.ID))
				case "copy removed":
					must(s.PinRemoveID(ctx, listed(s)[1].ID))
				}
				release()
			}})
			if waits != 1 || (err != nil) != (event == "interrupted") {
				t.Fatalf("waited %d times: %v", waits, err)
			}
			if event == "interrupted" {
				wantOnly(t, store, 2)
				release()
				wantConverted(t, s, ConvertOptions{}, "converted")
			}
			wantConvertedX(t, s, store)
		})
	}
}
