package object

import (
	"bytes"
	"context"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const roundTrip = 50 * time.Millisecond

func delayReads(store *stripetest.Store) {
	store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpRead {
			time.Sleep(roundTrip)
		}
		return nil
	})
}

func TestRangesInSequenceSeldomWait(t *testing.T) {
	const step = 10_000
	data := random(1, 200*step)
	for _, encrypt := range []bool{false, true} {
		for _, own := range []bool{false, true} {
			synctest.Test(t, func(t *testing.T) {
				s, store := newService()
				root := putSmall(s, data, encrypt, 500_000, maxFanOut)
				if !own {
					store = store.Twin()
					s = must(New(store, Options{Identity: testKey}))
				}
				delayReads(store)
				o, start := must(s.Open(t.Context(), root)), time.Now()
				for end := step; end <= len(data); end += step {
					if !bytes.Equal(must(readRange(t, o, int64(end-step), step)), data[end-step:end]) {
						t.Fatalf("the range before %d is wrong", end)
					}
					// Someone else's ciphertext comes in whole chunks.
					if read := store.Counters().ReadBytes; (own || !encrypt) && read > 2*int64(end)+2000 {
						t.Fatalf("encrypt=%v: %d bytes were read for %d", encrypt, read, end)
					}
				}
				if waits := time.Since(start) / roundTrip; waits > 30 {
					t.Errorf("encrypt=%v, own=%v: 200 ranges waited for %d round trips", encrypt, own, waits)
				}
				if read := store.Counters().ReadBytes; own && read > int64(len(data))*101/100 {
					t.Errorf("encrypt=%v: %d bytes were read for all %d", encrypt, read, len(data))
				}
			})
		}
	}
}

func TestScatteredRangesFetchOnlyTheirBytes(t *testing.T) {
	data := random(1, 20*ageChunkBytes)
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		o := must(s.Open(t.Context(), putSmall(s, data, encrypt, 100_000, maxFanOut)))
		before := store.Counters().ReadBytes
		for _, chunk := range rand.New(rand.NewPCG(1, 0)).Perm(19) {
			offset := (chunk+1)*ageChunkBytes - 300*chunk // some lie in two chunks
			if !bytes.Equal(must(readRange(t, o, int64(offset), 4096)), data[offset:][:4096]) {
				t.Fatalf("the range at %d is wrong", offset)
			}
		}
		if read := store.Counters().ReadBytes - before; read > 19*(4096+ageTagBytes)+ageHeaderBytes {
			t.Errorf("encrypt=%v: 19 ranges of 4 KiB read %d bytes", encrypt, read)
		}
	}
}

func TestAnyRangeOfOwnCiphertext(t *testing.T) {
	for _, size := range []int{2*ageChunkBytes - 1, 2 * ageChunkBytes, 2*ageChunkBytes + 1} {
		s, _ := newService()
		data := random(1, size)
		o := must(s.Open(t.Context(), putSmall(s, data, true, 30_000, 3)))
		edges := []int{0, 1, 63, 64, 65, 20_000, ageChunkBytes - 1, ageChunkBytes, ageChunkBytes + 1, size - 1, size}
		for i, from := range edges {
			for _, to := range edges[i+1:] {
				if got, err := readRange(t, o, int64(from), int64(to-from)); err != nil || !bytes.Equal(got, data[from:to]) {
					t.Fatalf("%d to %d of %d: %v", from, to, size, err)
				}
			}
		}
	}
}

func TestAShortRangeOfSomeoneElsesCiphertextIsAuthenticated(t *testing.T) {
	s, store := newService()
	root := put(t, s, random(1, 3*ageChunkBytes), PutOptions{Encrypt: true}).Root
	flipped := bytes.Clone(store.Payloads()[root])
	flipped[ageHeaderBytes+ageSealedBytes+7] ^= 1
	copied := forge(store.Twin(), kzgfree.Data|kzgfree.Encrypted, flipped).CID
	must(s.PinAdd(t.Context(), copied, PinOptions{}))
	_, err := readRange(t, must(s.Open(t.Context(), copied)), ageChunkBytes, 100)
	wantKind(t, err, fault.Invalid)
}

func TestPrefetchingIsBoundedAndEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, store := newService()
		leaf := forge(store, kzgfree.Data, random(1, 1<<20))
		o := must(s.Open(t.Context(), forgeIndex(store, 1, slices.Repeat([]ref{leaf}, 100)...).CID))
		for client := range int64(6) {
			for i := range int64(3) {
				must(o.Range(t.Context(), (16*client+2*i)<<20, 2<<20)).Close()
			}
		}
		held := func() int64 {
			synctest.Wait()
			s.prefetcher.mu.Lock()
			defer s.prefetcher.mu.Unlock()
			return s.prefetcher.bytes
		}
		if held() != allPrefetchBytes {
			t.Errorf("six clients hold %d bytes", held())
		}
		if time.Sleep(prefetchLife); held() != 0 {
			t.Errorf("%d bytes are still held", held())
		}
		wantIdle(t, s)
	})
}

func TestAFailedPrefetchFailsNoRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, store := newService()
		data := random(1, 100_000)
		o := must(s.Open(t.Context(), putSmall(s, data, false, 2000, maxFanOut)))
		ahead := must(parseIndex(store.Payloads()[o.CID])).Children[1].CID
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.CID == ahead {
				return errDown
			}
			return nil
		})
		must(readRange(t, o, 0, 900))
		must(readRange(t, o, 900, 900))
		synctest.Wait()
		store.SetHook(nil)
		if !bytes.Equal(must(readRange(t, o, 1800, 900)), data[1800:2700]) {
			t.Error("the range is wrong")
		}
	})
}
