package object

import (
	"bytes"
	"context"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// nullStore takes its time over large stripes and counts the bytes in its calls.
// It neither encodes nor keeps those that it is given.
type nullStore struct {
	*stripetest.Store
	delay      time.Duration
	held, peak atomic.Int64
}

func (n *nullStore) hold(ctx context.Context, bytes int) error {
	held := n.held.Add(int64(bytes))
	defer n.held.Add(-int64(bytes))
	for peak := n.peak.Load(); held > peak && !n.peak.CompareAndSwap(peak, held); {
		peak = n.peak.Load()
	}
	select {
	case <-time.After(n.delay):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func (n *nullStore) Read(ctx context.Context, h *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	if err := n.hold(ctx, length); err != nil {
		return nil, err
	}
	return n.Store.Read(ctx, h, offset, length)
}

func (n *nullStore) Begin(ctx context.Context, until time.Time) (stripe.Upload, error) {
	up, err := n.Store.Begin(ctx, until)
	return nullUpload{up, n}, err
}

type nullUpload struct {
	stripe.Upload
	store *nullStore
}

func (u nullUpload) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	if len(payload) <= expressBytes {
		return u.Upload.Put(ctx, code, kind, payload)
	}
	return kzgfree.CID{}, u.store.hold(ctx, len(payload))
}

// repeated stores an object that is one full stripe so many times over.
func repeated(store *stripetest.Store, times int) (kzgfree.CID, []byte) {
	data := random(1, stripeSize)
	leaf, x := forge(store, kzgfree.Data, data), index{Version: indexVersion, Height: 1}
	for range times {
		x.Children = append(x.Children, leaf)
	}
	return forge(store, kzgfree.Index, codec.Marshal(x)).CID, data
}

// gate is a reader that is silent until it is closed, and then empty.
type gate chan struct{}

func (g gate) Read([]byte) (int, error) {
	<-g
	return 0, io.EOF
}

func TestParallelTransfersShareTheBudget(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &nullStore{Store: stripetest.New(4), delay: 50 * time.Millisecond}
		s := must(New(store, Options{}))
		root, _ := repeated(store.Store, 2)
		var all sync.WaitGroup
		for range sized(100, 10) {
			all.Go(func() {
				if _, err := s.Put(t.Context(), io.LimitReader(zeros{}, int64(2*stripeSize)), PutOptions{}); err != nil {
					t.Error(err)
				}
			})
			all.Go(func() {
				r := must(must(s.Open(t.Context(), root)).Range(t.Context(), 0, int64(2*stripeSize)))
				defer r.Close()
				must(r.WriteTo(io.Discard))
			})
		}
		all.Wait()
		if peak := store.peak.Load(); peak > defaultMemory || peak < defaultMemory/2 {
			t.Errorf("%d bytes were in the store's calls at once", peak)
		}
		wantIdle(t, s)
	})
}

func TestTheExcessIsUnavailableButSmallRequestsPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := must(New(&nullStore{Store: stripetest.New(4), delay: time.Hour}, Options{}))
		ctx, cancel := context.WithCancel(t.Context())
		var hogs sync.WaitGroup
		for range 3 {
			hogs.Go(func() { _, _ = s.Put(ctx, zeros{}, PutOptions{}) })
		}
		synctest.Wait()
		start := time.Now()
		put(t, s, make([]byte, 1<<20), PutOptions{Size: 1 << 20})
		_, err := s.Put(ctx, zeros{}, PutOptions{})
		wantKind(t, err, fault.Unavailable)
		if waited := time.Since(start); waited != defaultWait {
			t.Errorf("waited %v", waited)
		}
		cancel()
		hogs.Wait()
		wantIdle(t, s)
	})
}

func TestSilentUploadersStarveNobody(t *testing.T) {
	spool := t.TempDir()
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		s, silence := must(New(store, Options{Spool: spool})), make(gate)
		var slow sync.WaitGroup
		for i := range sized(40, 12) {
			slow.Go(func() {
				data := random(byte(i), 400_000)
				if i == 0 {
					data = random(0, stripeSize+400_000)
				}
				source := io.MultiReader(bytes.NewReader(data[:300_000]), silence, bytes.NewReader(data[300_000:]))
				pin := must(s.Put(t.Context(), source, PutOptions{}))
				if got, err := read(t, s, pin.Root); !bytes.Equal(got, data) {
					t.Errorf("upload %d changed on its way: %v", i, err)
				}
			})
		}
		synctest.Wait()
		start := time.Now()
		put(t, s, random(99, 3<<20), PutOptions{})
		if waited := time.Since(start); waited == 0 || waited > 5*time.Second {
			t.Errorf("an upload waited %v", waited)
		}
		close(silence)
		slow.Wait()
		wantIdle(t, s)
	})
	if left := must(os.ReadDir(spool)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestWithoutASpoolSlowUploadsKeepTheirMemory(t *testing.T) {
	spool := t.TempDir() + "/missing"
	synctest.Test(t, func(t *testing.T) {
		s, silence, data := must(New(stripetest.New(4), Options{Spool: spool})), make(gate), random(1, 300_000)
		var slow sync.WaitGroup
		var stored, refused atomic.Int64
		for range 10 {
			slow.Go(func() {
				if _, err := s.Put(t.Context(), io.MultiReader(bytes.NewReader(data), silence), PutOptions{}); err == nil {
					stored.Add(1)
				} else if fault.Unavailable.Is(err) {
					refused.Add(1)
				}
			})
		}
		time.Sleep(2 * defaultWait)
		close(silence)
		slow.Wait()
		if stored.Load() == 0 || refused.Load() == 0 || stored.Load()+refused.Load() != 10 {
			t.Errorf("%d stored and %d refused", stored.Load(), refused.Load())
		}
		wantIdle(t, s)
	})
}

func TestSlowReadersStarveNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := &nullStore{Store: stripetest.New(4), delay: 10 * time.Millisecond}
		s := must(New(store, Options{}))
		root, data := repeated(store.Store, 3)
		o := must(s.Open(t.Context(), root))
		var slow sync.WaitGroup
		for range sized(100, 12) {
			slow.Go(func() {
				r := must(o.Range(t.Context(), 0, o.Size))
				defer r.Close()
				got := make([]byte, 50_000)
				for offset := 0; offset < 1_000_000; offset += len(got) {
					if _, err := io.ReadFull(r, got); err != nil || !bytes.Equal(got, data[offset:][:len(got)]) {
						t.Errorf("at %d: %v", offset, err)
					}
					time.Sleep(time.Second)
				}
			})
		}
		synctest.Wait()
		start := time.Now()
		wantBytes(t, s, root, bytes.Repeat(data, 3))
		if waited := time.Since(start); waited > 10*time.Second {
			t.Errorf("a fast reader took %v", waited)
		}
		slow.Wait()
		wantIdle(t, s)
	})
}

func TestMemoryIsAwaitedWhileTheLineIsCongested(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		start := time.Now()
		b := newBudget(0, defaultWait, 4, func() bool { return time.Since(start) < time.Hour })
		for b.spare(b.stripe(), moving) != nil {
		}
		if _, err := b.borrow(t.Context(), b.stripe(), moving, false); !fault.Unavailable.Is(err) || time.Since(start) != time.Hour {
			t.Errorf("after %v: %v", time.Since(start), err)
		}
	})
}
