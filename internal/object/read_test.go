package object

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"testing"
	"testing/iotest"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestAnyRangeOfAnyTree(t *testing.T) {
	all := random(1, 5*ageChunkBytes)
	for seed := range sized(60, 8) {
		dice := rand.New(rand.NewPCG(uint64(seed), 0))
		// Half of all positions lie at or next to the edge of an encrypted chunk.
		position := func(limit int) int {
			if dice.IntN(2) == 0 {
				return min(max(dice.IntN(6)*ageChunkBytes+dice.IntN(3)-1, 0), limit)
			}
			return dice.IntN(limit + 1)
		}
		s, store := newService()
		data, encrypt := all[:position(len(all))], seed%2 == 1
		root := putSmall(s, data, encrypt, 5000+dice.IntN(60_000), 3+dice.IntN(4))
		s = another(store, testKey)
		o := must(s.Open(t.Context(), root))
		if o.Size != int64(len(data)) || o.Encrypted != encrypt {
			t.Fatalf("seed %d: %+v", seed, o)
		}
		for range 12 {
			a, b := position(len(data)), position(len(data))
			from, to := min(a, b), max(a, b)
			if got, err := readRange(t, o, int64(from), int64(to-from)); err != nil || !bytes.Equal(got, data[from:to]) {
				t.Fatalf("seed %d: %d to %d of %d: %v", seed, from, to, len(data), err)
			}
		}
		wantIdle(t, s)
	}
}

func TestReaderKeepsTheContractOfReaders(t *testing.T) {
	data := random(1, 70_000)
	for _, encrypt := range []bool{false, true} {
		s, _ := newService()
		o := must(s.Open(t.Context(), putSmall(s, data, encrypt, 9000, 4)))
		r := must(o.Range(t.Context(), 5, 69_000))
		check(t, iotest.TestReader(r, data[5:69_005]))
		r.Close()
		if _, err := r.Read(make([]byte, 1)); !errors.Is(err, fs.ErrClosed) {
			t.Errorf("after Close: %v", err)
		}
		for _, bad := range [][2]int64{{-1, 1}, {0, -1}, {70_000, 1}, {1, 1<<63 - 1}} {
			_, err := o.Range(t.Context(), bad[0], bad[1])
			wantKind(t, err, fault.Malformed)
		}
	}
}

func TestARangeTouchesOnlyItsStripes(t *testing.T) {
	s, store := newService()
	root := putSmall(s, random(1, 100_000), false, 1000, maxFanOut)
	o := must(another(store, "").Open(t.Context(), root))
	before := store.Counters()
	must(readRange(t, o, 41_990, 1020))
	if c := store.Counters(); c.Reads-before.Reads != 3 || c.FetchedBytes-before.FetchedBytes != 3000 {
		t.Fatalf("%d reads fetched %d bytes", c.Reads-before.Reads, c.FetchedBytes-before.FetchedBytes)
	}
}

func TestALostStripeIsAnErrorAndNeverAnEnd(t *testing.T) {
	data := random(1, 4*ageChunkBytes)
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		root := putSmall(s, data, encrypt, 100_000, maxFanOut)
		stripes := must(parseIndex(store.Payloads()[root])).Children
		for i, lost := range stripes {
			twin := store.Twin()
			twin.SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.Op == stripetest.OpRead && call.CID == lost.CID {
					return errDown
				}
				return nil
			})
			s := must(New(twin, Options{Identity: testKey}))
			got, err := read(t, s, root)
			if !errors.Is(err, errDown) || !bytes.HasPrefix(data, got) || (i == 0) != (got == nil) {
				t.Errorf("stripe %d: %d bytes and %v", i, len(got), err)
			}
			wantIdle(t, s)
		}
		store.Drop(stripes[1].CID)
		_, err := read(t, another(store, testKey), root)
		wantKind(t, err, fault.Invalid)
	}
}

func TestAnUnknownObjectIsNotFound(t *testing.T) {
	s, _ := newService()
	_, err := s.Open(t.Context(), kzgfree.CID{1})
	wantKind(t, err, fault.NotFound)
	_, err = s.Check(t.Context(), kzgfree.CID{1})
	wantKind(t, err, fault.NotFound)
	_, err = s.PinAdd(t.Context(), kzgfree.CID{1}, PinOptions{})
	wantKind(t, err, fault.NotFound)
}
