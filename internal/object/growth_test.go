package object

import (
	"bytes"
	"context"
	"io"
	"sync"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

type onRead func()

func (f onRead) Read([]byte) (int, error) {
	f()
	return 0, io.EOF
}

func TestAWriteFollowsAGrowthBeforeItsFirstStripe(t *testing.T) {
	t.Parallel()
	// The stripes on 7 seats are a little shorter than those on 4.
	between := random(1, stripeSize-1)
	for name, data := range map[string][]byte{
		"short": between[:9], "between": between, "long": random(1, stripeSize+1), "folder": tarOf(file("small", between[:300_000]), file("large", between)),
	} {
		s, store := newService()
		write := map[bool]func(context.Context, io.Reader, PutOptions) (stripe.Pin, error){false: s.Put, true: s.PutTree}[name == "folder"]
		grow := onRead(func() { store.Grow(7); store.Retire(4) })
		o := PutOptions{Class: encoding.Compact}
		pin, err := write(t.Context(), io.MultiReader(bytes.NewReader(data[:len(data)/2]), grow, bytes.NewReader(data[len(data)/2:])), o)
		if err != nil || pin.Root != must(write(t.Context(), bytes.NewReader(data), o)).Root {
			t.Errorf("%s: it differs from a later put: %v", name, err)
		}
		wantIdle(t, s)
	}
}

func TestAWriteThatTheSeatsTellOfAGrowth(t *testing.T) {
	t.Parallel()
	for _, size := range []int{9, stripeSize + 1} {
		s, store := newService()
		grow := sync.OnceFunc(func() { store.Grow(7); store.Retire(4) })
		store.SetHook(func(_ context.Context, c stripetest.Call) error {
			if c.Op == stripetest.OpPut {
				grow()
			}
			return nil
		})
		data := random(1, size)
		if pin, err := s.Put(t.Context(), bytes.NewReader(data), PutOptions{Class: encoding.Compact}); size < stripeSize {
			check(t, err)
			wantBytes(t, s, pin.Root, data)
		} else {
			wantKind(t, err, fault.Unavailable)
			wantEmpty(t, store)
		}
	}
}

func TestASettingOutlivesAGrowth(t *testing.T) {
	t.Parallel()
	store, o := stripetest.New(4), Options{Class: encoding.Regenerating, Gamma: 1.8}
	store.Grow(31)
	s := must(New(store, o))
	if code := must(s.Code(0, 0)); code.Class() != encoding.Regenerating || code.Needed() != 14 {
		t.Errorf("got %+v", code)
	}
	_, err := s.Code(0, 1.8)
	wantKind(t, err, fault.Malformed)
	_, err = New(stripetest.New(31), o)
	wantKind(t, err, fault.Malformed)
}

func TestReadsLookInTheGenerationOfTheRoot(t *testing.T) {
	t.Parallel()
	s, store := newService()
	archive := tarOf(file("small", []byte("x")), file("large", random(1, ownObjectBytes)))
	o := putTree(t, s, archive, true)
	store.Grow(7)
	store.SetHook(func(ctx context.Context, c stripetest.Call) error {
		if c.Op == stripetest.OpHeader && c.CID != o.CID && stripe.ParentSeats(ctx) != 4 {
			t.Errorf("a stripe is sought without its parent")
		}
		return nil
	})
	wantTar(t, o, archive)
	store.Drop(o.dir.Pack.CID)
	if c := must(s.Check(t.Context(), o.CID)); c.Seats != 4 || c.Weakest[0].Needed != 3 {
		t.Errorf("got %+v", c)
	}
}
