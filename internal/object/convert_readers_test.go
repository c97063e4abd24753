package object

import (
	"context"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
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

func TestAUserWhoSeesBothPinsAndRemovesOneKeepsAnother(t *testing.T) {
	t.Parallel()
	for chosen, want := range []fault.Kind{fault.Other, fault.Conflict} {
		met := 0
		atEachCall(t, func(s *Service) { put(t, s, []byte("x"), PutOptions{Name: "x"}) }, func(store *stripetest.Store) error {
			other := another(store, "")
			if pins := listed(other); len(pins) == 2 {
				met++
				if _, err := other.PinRemove(t.Context(), pins[chosen].Root); (err != nil) != (want == fault.Conflict) || fault.KindOf(err) != want {
					t.Errorf("removing pin %d: %v", chosen, err)
				}
			}
			return nil
		}, func(store *stripetest.Store) { wantConvertedX(t, another(store, ""), store) })
		if met == 0 {
			t.Error("the two pins were never listed together")
		}
	}
}

func TestAPruneMayCountOnTheCopyOfARemovedPin(t *testing.T) {
	t.Parallel()
	s, store := newService()
	put(t, s, []byte("older"), PutOptions{Name: "x"})
	latest := put(t, s, []byte("x"), PutOptions{Name: "x"})
	store.Grow(7)
	other, sealed, pruned := another(store, ""), false, false
	store.SetHook(func(_ context.Context, c stripetest.Call) error {
		switch {
		case c.Op == stripetest.OpSeal:
			sealed = true
			must(other.PinRemoveID(t.Context(), latest.ID))
		case sealed && !pruned:
			pruned = len(must(other.Prune(t.Context(), "x", names.Keep{Last: 1})).Removed) == 1
		}
		return nil
	})
	var told Conversion
	err := s.Convert(t.Context(), ConvertOptions{Refs: []string{latest.ID.String()}, Report: func(c Conversion) { told = c }})
	if wantConvertedX(t, s, store); err != nil || !pruned || told.State != api.ConvertGone || told.New.ID != listed(s)[0].ID {
		t.Errorf("pruned %v, told %+v: %v", pruned, told, err)
	}
}

func TestACopyGoesOnlyAfterThePinsThatItStandsFor(t *testing.T) {
	t.Parallel()
	s, store := newService()
	put(t, s, []byte("x"), PutOptions{Name: "x"})
	store.SetHook(func(_ context.Context, c stripetest.Call) error {
		if c.Op == stripetest.OpUnpin {
			return errDown
		}
		return nil
	})
	for range 2 {
		wantConverted(t, s, ConvertOptions{Class: encoding.Compact, Refs: []string{listed(s)[0].ID.String()}}, "failed")
	}
	store.SetHook(nil)
	pins := listed(s)
	for i, pin := range pins {
		for _, later := range pins[i+1:] {
			_, err := s.PinRemoveID(t.Context(), later.ID)
			wantKind(t, err, fault.Conflict)
		}
		must(s.PinRemoveID(t.Context(), pin.ID))
	}
	if wantOnly(t, store, 0); len(pins) != 3 {
		t.Errorf("got %+v", pins)
	}
}

func TestConvertWaitsForDownloads(t *testing.T) {
	t.Parallel()
	for _, event := range []string{"ends", "never ends", "old removed", "interrupted"} {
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
