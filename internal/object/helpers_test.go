package object

import (
	"bytes"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/stripe/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"

	"filippo.io/age"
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
