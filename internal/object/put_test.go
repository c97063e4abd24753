package object

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestRoundTrip(t *testing.T) {
	data := random(1, 2*stripeSize+100)
	for _, size := range []int{0, 1, 4096, 4097, ageChunkBytes, allowanceBytes, allowanceBytes + 1, stripeSize - 1, stripeSize, stripeSize + 1, len(data)} {
		for _, encrypt := range []bool{false, true} {
			if size >= stripeSize-1 && size != stripeSize+1 && (encrypt || testing.Short()) {
				continue
			}
			t.Run(fmt.Sprint(size, encrypt), func(t *testing.T) {
				s, store := newService()
				pin := put(t, s, data[:size], PutOptions{Name: "x", Encrypt: encrypt})
				if pin.Size != int64(size) || pin.Name != "x" || pin.Kind.IsEncrypted() != encrypt {
					t.Fatalf("pin: %+v", pin)
				}
				wantBytes(t, another(store, testKey), pin.Root, data[:size])
				if single := store.Counters().Stripes == 1; !encrypt && (single != (size <= stripeSize) || single != (pin.Kind == kzgfree.Data)) {
					t.Fatalf("kind %d in %d stripes", pin.Kind, store.Counters().Stripes)
				}
				again := must(s.Put(t.Context(), iotest.DataErrReader(bytes.NewReader(data[:size])), PutOptions{Encrypt: encrypt, Size: int64(size)}))
				if encrypt {
					wantBytes(t, s, again.Root, data[:size])
				} else if again.Root != pin.Root {
					t.Fatal("the CID depends on how the bytes arrived")
				}
				must(s.PinRemove(t.Context(), pin.Root))
				if encrypt {
					must(s.PinRemoveID(t.Context(), again.ID))
				}
				wantEmpty(t, store)
				wantIdle(t, s)
			})
		}
	}
}

func TestClasses(t *testing.T) {
	s, data := must(New(stripetest.New(10), Options{Class: encoding.Compact})), random(1, 5000)
	roots := map[kzgfree.CID]bool{}
	for o, want := range map[PutOptions]encoding.Class{{}: encoding.Compact, {Class: encoding.Standard}: encoding.Standard, {Gamma: 2}: encoding.Regenerating} {
		pin := put(t, s, data, o)
		if got := must(s.Open(t.Context(), pin.Root)).Class; got != want || pin.Class != want || roots[pin.Root] {
			t.Errorf("%+v: class %v, pin %+v", o, got, pin)
		}
		roots[pin.Root] = true
		wantBytes(t, s, pin.Root, data)
	}
}

func TestBadOptionsAreRefusedBeforeReading(t *testing.T) {
	store := stripetest.New(4)
	s := must(New(store, Options{}))
	for o, kind := range map[PutOptions]fault.Kind{
		{Class: encoding.Compact, Gamma: 2}:           fault.Malformed,
		{Gamma: 0.5}:                                  fault.Malformed,
		{Name: strings.Repeat("x", stripe.MaxName+1)}: fault.Malformed,
		{RetainUntil: time.Now().Add(-time.Hour)}:     fault.Malformed,
		{Size: 1 << 60}:                               fault.TooLarge,
		{Encrypt: true}:                               fault.Forbidden,
	} {
		_, err := s.Put(t.Context(), iotest.ErrReader(fault.Conflict.Errorf("the source was read")), o)
		wantKind(t, err, kind)
	}
	wantEmpty(t, store)
}

func TestABrokenUploadPinsNothing(t *testing.T) {
	data, broken := random(1, stripeSize+500_000), errors.New("connection reset")
	for name, c := range map[string]struct {
		end  error
		size int
	}{
		"error": {broken, 0}, "unexpected end": {io.ErrUnexpectedEOF, 0}, "short": {io.EOF, len(data) + 1}, "long": {io.EOF, len(data) - 1},
	} {
		t.Run(name, func(t *testing.T) {
			s, store := newService()
			o := PutOptions{Size: int64(c.size), RetainUntil: time.Now().Add(time.Hour)}
			_, err := s.Put(t.Context(), io.MultiReader(bytes.NewReader(data), iotest.ErrReader(c.end)), o)
			wantKind(t, err, fault.Malformed)
			if c.size == 0 && !errors.Is(err, c.end) {
				t.Errorf("%v hides the cause", err)
			}
			wantEmpty(t, store)
			wantIdle(t, s)
		})
	}
}

func TestEveryFailureOfTheStorePinsNothing(t *testing.T) {
	archive := tarOf(file("a", random(1, 300_000)), file("b/large", random(2, ownObjectBytes)))
	for n := int64(1); ; n++ {
		s, store := newService()
		reached := failNth(store, n)
		pin, err := s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{Space: "test"})
		if !reached() {
			if err != nil || n < 7 || pin.Size != 300_000+ownObjectBytes {
				t.Fatalf("%d calls gave %+v: %v", n, pin, err)
			}
			return
		}
		if !errors.Is(err, errDown) {
			t.Fatalf("call %d: %v", n, err)
		}
		wantEmpty(t, store)
		wantIdle(t, s)
	}
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestStripesOverlapUpToABound(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &nullStore{Store: stripetest.New(4), delay: time.Hour}
		s := must(New(store, Options{}))
		ctx, cancel := context.WithCancel(t.Context())
		var putting sync.WaitGroup
		putting.Go(func() {
			if _, err := s.Put(ctx, zeros{}, PutOptions{}); !errors.Is(err, context.Canceled) {
				t.Error(err)
			}
		})
		synctest.Wait()
		if stripes := store.held.Load() / int64(stripeSize); stripes < 6 || stripes > maxInFlight {
			t.Errorf("%d stripes in flight", stripes)
		}
		cancel()
		putting.Wait()
		wantEmpty(t, store.Store)
		wantIdle(t, s)
	})
}
