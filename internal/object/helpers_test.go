package object

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"filippo.io/age"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var (
	code4      = must(encoding.Choose(encoding.Standard, 4, 0))
	stripeSize = code4.StripeSize()
	testKey    = must(age.GenerateX25519Identity()).String()
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func random(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func newService() (*Service, *stripetest.Store) {
	store := stripetest.New(4)
	return must(New(store, Options{Identity: testKey})), store
}

// another returns a gateway of the same swarm that has seen nothing yet.
func another(store *stripetest.Store, key string) *Service {
	return must(New(store.Twin(), Options{Identity: key}))
}

func put(t testing.TB, s *Service, data []byte, o PutOptions) stripe.Pin {
	t.Helper()
	pin, err := s.Put(t.Context(), bytes.NewReader(data), o)
	if err != nil {
		t.Fatal(err)
	}
	return pin
}

func readRange(t testing.TB, o *Object, offset, length int64) ([]byte, error) {
	r, err := o.Range(t.Context(), offset, length)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	var out bytes.Buffer
	out.Grow(int(min(length, 128<<20)))
	_, err = io.Copy(&out, r)
	return out.Bytes(), err
}

func read(t testing.TB, s *Service, cid kzgfree.CID) ([]byte, error) {
	o, err := s.Open(t.Context(), cid)
	if err != nil {
		return nil, err
	}
	return readRange(t, o, 0, o.Size)
}

func wantBytes(t testing.TB, s *Service, cid kzgfree.CID, want []byte) {
	t.Helper()
	if got, err := read(t, s, cid); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("read %d bytes, want the %d written: %v", len(got), len(want), err)
	}
}

func wantKind(t testing.TB, err error, kind fault.Kind) {
	t.Helper()
	if !kind.Is(err) {
		t.Fatalf("got %v (%v), want %v", err, fault.KindOf(err), kind)
	}
}

func wantEmpty(t testing.TB, store *stripetest.Store) {
	t.Helper()
	if c := store.Counters(); c.Stripes+c.Pins+c.OpenUploads != 0 {
		t.Fatalf("left behind: %+v", c)
	}
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// putSmall stores data in stripes of chunk bytes, which gives a tall index quickly.
func putSmall(s *Service, data []byte, encrypt bool, chunk, fanOut int) kzgfree.CID {
	ctx := context.Background()
	up := must(s.store.Begin(ctx, time.Time{}))
	t := must(s.transfer(ctx, up, WriteOptions{Encrypt: encrypt}))
	defer t.end()
	stream := t.stream(t.flag, chunk, 0)
	stream.fanOut = fanOut
	k := must(stream.sink())
	must(0, k.write(data))
	root, kind, err := k.finish()
	return must(up.Seal(ctx, stripe.Label{Root: must(must(root, err).await()).CID, Kind: kind})).Root
}

// forge stores any payload as a stripe of any kind.
func forge(store *stripetest.Store, kind kzgfree.Kind, payload []byte) ref {
	ctx := context.Background()
	return ref{CID: must(must(store.Begin(ctx, time.Time{})).Put(ctx, code4, kind, payload)), Length: int64(len(payload))}
}

var errDown = fault.Unavailable.Errorf("the seats are down")

// failNth fails one call to the store, and reports whether it came to that.
func failNth(store *stripetest.Store, n int64) (reached func() bool) {
	var calls atomic.Int64
	store.SetHook(func(context.Context, stripetest.Call) error {
		if calls.Add(1) == n {
			return errDown
		}
		return nil
	})
	return func() bool {
		store.SetHook(nil)
		return calls.Load() >= n
	}
}

// wantIdle waits until the service has all of its memory back.
func wantIdle(t testing.TB, s *Service) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	const bulk = defaultMemory - expressLaneBytes
	for gate, size := range map[*semaphore.Weighted]int64{
		s.budget.bulk.Load().gates[moving]: bulk, s.budget.bulk.Load().gates[filling]: bulk - int64(s.budget.stripe()),
		s.budget.bulk.Load().gates[parked]: bulk - 2*int64(s.budget.stripe()), s.budget.express.gates[moving]: expressLaneBytes,
		s.dirMemory: dirBuilderBytes, s.batches: sortingBytes,
	} {
		if gate.Acquire(ctx, size) != nil {
			t.Fatalf("some of a budget of %d bytes was not given back", size)
		}
		gate.Release(size)
	}
}

// sized cuts a size under -short.
func sized(usual, short int) int {
	if testing.Short() {
		return short
	}
	return usual
}
