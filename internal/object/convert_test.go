package object

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// converted returns the states of a conversion of all pins, unless it names some.
func converted(ctx context.Context, s *Service, o ConvertOptions) (states string, _ error) {
	var all []string
	o.All = o.Refs == nil
	o.Report = func(c Conversion) { all = append(all, c.State) }
	err := s.Convert(ctx, o)
	return strings.Join(all, " "), err
}

func wantConverted(t testing.TB, s *Service, o ConvertOptions, want string) {
	t.Helper()
	if got, err := converted(t.Context(), s, o); err != nil || got != want {
		t.Fatalf("got %q, want %q: %v", got, want, err)
	}
}

func listed(s *Service) []stripe.Pin {
	pins := must(s.Pins(context.Background(), stripe.Query{})).Pins
	sortVersions(pins)
	return pins
}

// wantOnly checks that the swarm holds so many pins, and nothing beside them.
func wantOnly(t testing.TB, store *stripetest.Store, count int) {
	t.Helper()
	if c := store.Counters(); c.Pins != int64(count) || c.OpenUploads != 0 || len(store.ListDrafts()) != 0 {
		t.Fatalf("want %d pins: %+v, %d drafts", count, c, len(store.ListDrafts()))
	}
}

func TestConvertKeepsAllButTheCID(t *testing.T) {
	t.Parallel()
	s, store := newService()
	archive := tarOf(file("a", random(1, 500)))
	for i, o := range []PutOptions{{Name: "x"}, {Name: "x", Class: encoding.Compact}, {Class: encoding.Regenerating}, {Name: "secret", Encrypt: true}} {
		put(t, s, random(byte(i), 1000), o)
	}
	must(s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{Name: "folder", Encrypt: true}))
	before := listed(s)
	wantConverted(t, s, ConvertOptions{}, "unchanged unchanged unchanged unchanged unchanged")
	store.Grow(7)
	wantConverted(t, another(store, ""), ConvertOptions{}, "converted converted converted converted converted") // with no key
	after := listed(s)
	for i, pin := range after {
		want := DescribePin(before[i])
		want.CID, want.Pin, want.Origin, want.Copy, want.ConvertedFrom = pin.Root.String(), pin.ID.String(), want.Pin, 1, want.CID
		if DescribePin(pin) != want || pin.Root == before[i].Root {
			t.Errorf("got %+v, want %+v", DescribePin(pin), want)
		}
		if i < 4 {
			wantBytes(t, s, pin.Root, random(byte(i), 1000))
		}
	}
	wantTar(t, must(s.Open(t.Context(), after[4].Root)), archive)
	if wantOnly(t, store, 5); !store.Retire(4) {
		t.Error("the old generation is still in use")
	}
	puts := store.Counters().Puts
	wantConverted(t, s, ConvertOptions{Refs: []string{before[0].Root.String(), before[1].ID.String(), after[1].Root.String()}}, "unchanged unchanged")
	if !slices.Equal(listed(s), after) || store.Counters().Puts != puts {
		t.Error("a repeat did something")
	}
}

func TestConvertARetainedPin(t *testing.T) {
	t.Parallel()
	s, store := newService()
	old := put(t, s, []byte("x"), PutOptions{Name: "x", RetainUntil: time.Now().Add(time.Hour)})
	wantConverted(t, s, ConvertOptions{Class: encoding.Compact}, "retained")
	wantConverted(t, s, ConvertOptions{}, "retained")
	store.Grow(7)
	wantConverted(t, s, ConvertOptions{}, "retained retained")
	versions := must(s.Versions(t.Context(), "x"))
	last := versions[len(versions)-1]
	if len(versions) != 3 || last.Class != encoding.Compact || !last.RetainUntil.Equal(old.RetainUntil) || must(s.Open(t.Context(), last.Root)).Seats != 7 {
		t.Fatalf("got %+v", versions)
	}
	store.Advance(2 * time.Hour)
	if plan := must(s.PlanPrune(t.Context(), "x", names.Keep{Last: 1})); len(plan.Removed) > 0 {
		t.Errorf("a prune counts on a copy: %+v", plan)
	}
	wantConverted(t, s, ConvertOptions{}, "converted converted")
	if got := listed(s); !slices.Equal(got, []stripe.Pin{last}) || !store.Retire(4) {
		t.Errorf("got %+v", got)
	}
}

func TestConvertWithKeep(t *testing.T) {
	t.Parallel()
	s, store := newService()
	put(t, s, []byte("first"), PutOptions{Name: "x"})
	second := put(t, s, []byte("second"), PutOptions{Name: "x"})
	o := ConvertOptions{Refs: []string{second.Root.String()}, Class: encoding.Compact, Keep: true}
	wantConverted(t, s, o, "kept")
	wantConverted(t, s, o, "kept")
	wantConverted(t, s, ConvertOptions{}, "unchanged unchanged unchanged")
	if plan := must(s.PlanPrune(t.Context(), "x", names.Keep{Last: 2})); len(plan.Kept) != 3 {
		t.Errorf("a prune takes a copy for a version: %+v", plan)
	}
	store.Grow(7)
	wantConverted(t, s, ConvertOptions{Keep: true}, "kept kept kept")
	wantOnly(t, store, 6)
	moved := store.Counters().PutBytes
	wantConverted(t, s, ConvertOptions{}, "converted converted converted")
	if wantOnly(t, store, 3); store.Counters().PutBytes != moved || !store.Retire(4) {
		t.Errorf("got %+v", listed(s))
	}
	wantConverted(t, s, ConvertOptions{Class: encoding.Standard}, "unchanged converted")
	wantOnly(t, store, 2)
}

func TestConvertGoesOnPastAFailure(t *testing.T) {
	t.Parallel()
	s, store := newService()
	lost, full := put(t, s, []byte("lost"), PutOptions{}), put(t, s, []byte("too much"), PutOptions{})
	put(t, s, []byte("x"), PutOptions{})
	store.Drop(lost.Root)
	store.Prepare(7)
	_, err := converted(t.Context(), s, ConvertOptions{})
	wantKind(t, err, fault.Unavailable)
	store.Grow(7)
	store.SetHook(func(_ context.Context, c stripetest.Call) error {
		if c.Op == stripetest.OpPut && int64(c.Bytes) == full.Size {
			return fault.Quota.Errorf("over the quota")
		}
		return nil
	})
	wantConverted(t, s, ConvertOptions{}, "failed failed converted")
	wantConverted(t, s, ConvertOptions{Refs: []string{kzgfree.CID{1}.String()}}, "failed")
	wantOnly(t, store, 3)
	store.SetLevel(1)
	_, err = converted(t.Context(), s, ConvertOptions{})
	wantKind(t, err, fault.Forbidden)
}

// atEachCall runs a conversion once for each of its calls to the store, and lets something happen just before that one.
func atEachCall(t *testing.T, prepare func(*Service), event func(*stripetest.Store) error, verify func(*stripetest.Store)) {
	t.Helper()
	for n := int64(1); ; n++ {
		s, store := newService()
		prepare(s)
		store.Grow(7)
		var calls atomic.Int64
		var atSeal atomic.Bool
		store.SetHook(func(_ context.Context, c stripetest.Call) error {
			if calls.Add(1) == n {
				atSeal.Store(c.Op == stripetest.OpSeal)
				return event(store)
			}
			return nil
		})
		_ = s.Convert(t.Context(), ConvertOptions{All: true, Report: func(c Conversion) {
			if c.State == api.ConvertGone && c.New.IsCopy() && atSeal.Load() { // the user does as told
				must(s.PinRemoveID(t.Context(), c.New.ID))
			}
		}})
		if store.SetHook(nil); calls.Load() < n {
			return
		}
		if verify(store); t.Failed() {
			t.Fatalf("at call %d", n)
		}
	}
}

func TestConvertSurvivesACrashAtAnyStep(t *testing.T) {
	t.Parallel()
	for _, retain := range []time.Time{{}, time.Now().Add(time.Hour)} {
		for _, failure := range []error{nil, errDown, stripetest.LostReply(errDown)} {
			var restarted *stripetest.Store
			atEachCall(t, func(s *Service) {
				must(s.PutTree(t.Context(), bytes.NewReader(tarOf(file("a", []byte("a")))), PutOptions{Name: "x", RetainUntil: retain}))
			}, func(store *stripetest.Store) error {
				if restarted = store; failure == nil {
					restarted = store.Crash()
				}
				return failure
			}, func(*stripetest.Store) {
				if failure != nil && !errors.Is(failure, errDown) { // the reply to a Begin may be the one lost
					restarted = restarted.Crash()
				}
				s := must(New(restarted, Options{}))
				pins := listed(s)
				wantTar(t, must(s.Open(t.Context(), pins[len(pins)-1].Root)), tarOf(file("a", []byte("a"))))
				must(converted(t.Context(), s, ConvertOptions{}))
				restarted.Advance(2 * time.Hour)
				must(converted(t.Context(), s, ConvertOptions{}))
				if wantOnly(t, restarted, 1); !restarted.Retire(4) {
					t.Error("the old generation is still in use")
				}
			})
		}
	}
}

func TestConvertAgainstOthers(t *testing.T) {
	t.Parallel()
	var first stripe.Pin
	prepare := func(s *Service) {
		first = put(t, s, []byte("1"), PutOptions{Name: "x"})
		put(t, s, []byte("2"), PutOptions{Name: "x"})
	}
	want := func(contents string) func(*stripetest.Store) {
		return func(store *stripetest.Store) {
			s, got := another(store, ""), ""
			for _, pin := range listed(s) {
				got += fmt.Sprintf("%s/%d ", must(read(t, s, pin.Root)), must(s.Open(t.Context(), pin.Root)).Seats)
			}
			if got != contents {
				t.Errorf("got %q, want %q", got, contents)
			}
			wantOnly(t, store, strings.Count(contents, "/"))
		}
	}
	atEachCall(t, prepare, func(store *stripetest.Store) error {
		must(converted(t.Context(), another(store, ""), ConvertOptions{}))
		return nil
	}, want("1/7 2/7 "))
	atEachCall(t, prepare, func(store *stripetest.Store) error {
		must(another(store, "").Prune(t.Context(), "x", names.Keep{Last: 1}))
		return nil
	}, want("2/7 "))
	var removed bool
	atEachCall(t, prepare, func(store *stripetest.Store) error {
		other := another(store, "")
		copied := slices.ContainsFunc(listed(other), func(p stripe.Pin) bool { return p.Copy.Replaces == first.ID })
		_, err := other.PinRemove(t.Context(), first.Root) // which leaves a copy that is listed beside it
		removed = err == nil && !copied
		return nil
	}, func(store *stripetest.Store) { want(map[bool]string{true: "2/7 ", false: "1/7 2/7 "}[removed])(store) })
}

func TestConvertDoesNotCountOnACopyThatHasGone(t *testing.T) {
	t.Parallel()
	s, store := newService()
	put(t, s, []byte("x"), PutOptions{Name: "x"})
	store.Grow(7)
	other, removed := another(store, ""), false
	store.SetHook(func(context.Context, stripetest.Call) error {
		if pins := listed(other); len(pins) == 2 && !removed {
			removed = other.store.Unpin(t.Context(), pins[1].ID) == nil // as a released gateway would
		}
		return nil
	})
	wantConverted(t, s, ConvertOptions{}, "converted")
	wantOnly(t, store, 1)
}

func TestConvertReadsAndSendsNothingTwice(t *testing.T) {
	t.Parallel()
	s, store := newService()
	big := random(1, 3*stripeSize)
	for version := range 2 {
		must(s.PutTree(t.Context(), bytes.NewReader(tarOf(file("big", big), file("small", random(byte(version), 9)))), PutOptions{Name: "x", Class: encoding.Compact}))
	}
	store.Grow(7)
	before := store.Counters()
	ctx, interrupt := context.WithCancel(t.Context())
	var stored atomic.Int64
	_, err := converted(ctx, s, ConvertOptions{Progress: func(p api.ConvertProgress) {
		if p.Bytes > int64(2*stripeSize) && stored.CompareAndSwap(0, p.Bytes) {
			interrupt()
		}
	}})
	if err == nil {
		t.Fatal("it was not interrupted")
	}
	cut := store.Counters()
	store = store.Crash()
	wantConverted(t, must(New(store, Options{})), ConvertOptions{}, "converted converted")
	after := store.Counters()
	if sent := after.PutBytes - before.PutBytes; sent > int64(len(big)+5000) {
		t.Errorf("sent %d bytes for %d", sent, len(big))
	}
	if read, left := after.ReadBytes-cut.ReadBytes, int64(len(big))-stored.Load(); read > 2*left+5000 {
		t.Errorf("read %d bytes for the %d left", read, left)
	}
	wantOnly(t, store, 2)
}

// paging lists one pin on each page.
type paging struct{ *stripetest.Store }

func (p paging) Pins(ctx context.Context, q stripe.Query) (stripe.Page, error) {
	q.Limit = 1
	return p.Store.Pins(ctx, q)
}

func TestANameIsFoundThoughItsPinMovesToAnEarlierPage(t *testing.T) {
	t.Parallel()
	for name := range 8 {
		store := stripetest.New(4)
		s := must(New(paging{store}, Options{}))
		for i := range 8 {
			put(t, s, []byte{byte(i)}, PutOptions{Name: fmt.Sprint(i)})
		}
		store.Grow(7)
		var pages atomic.Int64
		store.SetHook(func(_ context.Context, c stripetest.Call) error {
			if c.Op == stripetest.OpPins && pages.Add(1) == 5 {
				must(converted(t.Context(), s, ConvertOptions{}))
			}
			return nil
		})
		if versions := must(s.Versions(t.Context(), fmt.Sprint(name))); len(versions) != 1 {
			t.Errorf("%d has %d versions", name, len(versions))
		}
	}
}
