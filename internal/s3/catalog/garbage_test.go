package catalog

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// fillPack stores 100 keys of 10,000 bytes in one pack.
func fillPack(t *testing.T, c *Catalog) (keys []string) {
	t.Helper()
	check(t, c.Update(func(txn *Txn) error {
		for i := range 100 {
			keys = append(keys, fmt.Sprint(i))
			txn.Put(keys[i], nil, must(readLoose(bytes.NewReader(noise(uint64(i), 10_000)), 10_000)))
		}
		return nil
	}))
	return keys
}

func TestSpaceIsFreedWithoutBeingAskedFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		check(t, put(c, "large", noise(1, 1<<20)))
		check(t, put(c, "large", noise(2, 1<<20)))
		check(t, remove(c, fillPack(t, c)[10:]...))
		check(t, remove(c, fillPack(t, c)[10:]...))
		time.Sleep(10 * time.Minute)

		if held := store.Counters().HeldBytes; held > 1<<20+110_000 {
			t.Errorf("the seats still hold %d bytes", held)
		}
		expect(t, c, "9", noise(9, 10_000))
		expect(t, c, "large", noise(2, 1<<20))

		on(store, stripetest.OpPut, func() error { t.Error("an idle catalog keeps writing"); return nil })
		time.Sleep(longWhile)
	})
}

func TestOnlyMostlyDeadPacksAreRewritten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		keys := fillPack(t, c)
		collect := func() (written int64) {
			before := store.Counters().PutBytes
			check(t, c.Collect(context.Background()))
			return store.Counters().PutBytes - before
		}
		check(t, remove(c, keys[60:]...))
		if written := collect(); written > 10_000 {
			t.Errorf("wrote %d bytes for a pack that is mostly alive", written)
		}
		check(t, remove(c, keys[30:]...))
		collect()
		if held := store.Counters().HeldBytes; held > 310_000 {
			t.Errorf("the seats hold %d bytes for 300,000", held)
		}
		collect()
		if written := collect(); written != 0 {
			t.Errorf("collecting again wrote %d bytes", written)
		}
		c = start(t, store.Twin(), defaults)
		for i, key := range keys[:30] {
			expect(t, c, key, noise(uint64(i), 10_000))
		}
	})
}

func TestALostPackHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		keys := fillPack(t, c)
		check(t, c.Update(func(txn *Txn) error {
			txn.Put("lost", nil, must(txn.Get("0")).Data)
			return nil
		}))
		lost := must(must(c.View()).Get("lost")).Data[0].blob.Root
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.CID == lost && (call.Op == stripetest.OpHeader || call.Op == stripetest.OpRead) {
				return fault.NotFound.Errorf("lost")
			}
			time.Sleep(time.Millisecond)
			return nil
		})
		fillPack(t, c)
		check(t, remove(c, keys[1:]...))
		if err := c.Collect(context.Background()); !fault.NotFound.Is(err) {
			t.Errorf("collecting returned %v", err)
		}
		if held := store.Counters().HeldBytes; held > 1_100_000 {
			t.Errorf("the seats still hold %d bytes", held)
		}
		expect(t, c, "0", noise(0, 10_000))
	})
}

func TestRepackYieldsToAConcurrentWrite(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		check(t, remove(c, fillPack(t, c)[3:]...))
		reading := make(chan struct{})
		on(store, stripetest.OpRead, func() error { <-reading; return nil })
		collected := make(chan error)
		go func() { collected <- c.Collect(context.Background()) }()
		synctest.Wait()

		check(t, put(c, "0", []byte("new")))
		check(t, remove(c, "1"))
		close(reading)
		check(t, <-collected)
		expect(t, c, "0", []byte("new"))
		expect(t, c, "1", nil)
		expect(t, c, "2", noise(2, 10_000))
	})
}

func TestReadInProgressKeepsItsData(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		check(t, put(c, "key", noise(1, 50_000)))
		view, release, err := c.Hold("key")
		check(t, err)
		check(t, remove(c, "key"))
		check(t, c.Collect(context.Background()))
		if !bytes.Equal(must(readAll(c, must(view.Get("key")).Data)), noise(1, 50_000)) {
			t.Error("wrong bytes")
		}
		release()
		synctest.Wait()
		if held := store.Counters().HeldBytes; held > 500 {
			t.Errorf("the seats still hold %d bytes", held)
		}
	})
}

func TestFailedCommitKeepsItsDataUntilSettled(t *testing.T) {
	for _, takeover := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			store := stripetest.New(4)
			c := start(t, store, small)
			on(store, stripetest.OpCommit, func() error { return stripetest.LostReply(errDown) })
			if put(c, "key", noise(1, 50_000)) == nil {
				t.Fatal("a write succeeded without its commit")
			}
			time.Sleep(longWhile / 6)
			expect(t, c, "key", nil)
			if takeover {
				expect(t, start(t, store.Twin(), small), "key", noise(1, 50_000))
				return
			}
			store.SetHook(nil)
			time.Sleep(longWhile)
			if held := store.Counters().HeldBytes; held > 500 {
				t.Errorf("the seats still hold %d bytes", held)
			}
			expect(t, start(t, store.Twin(), small), "key", nil)
		})
	}
}

func TestStartRemovesOrphansAndNothingElse(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, store := context.Background(), stripetest.New(4)
		c := start(t, store, small)
		for range 3 {
			_, _, err := c.Write(ctx, bytes.NewReader(noise(1, 50_000)), 50_000)
			check(t, err)
		}
		upload := must(store.Begin(ctx, time.Time{}))
		root := must(upload.Put(ctx, must(encoding.Choose(c.Class(), 4, 0)), kzgfree.Data, []byte("the user's")))
		users := must(upload.Seal(ctx, stripe.Label{Root: root, Class: c.Class(), Kind: kzgfree.Data}))

		c = start(t, store.Crash(), small)
		pending, release, err := c.Write(ctx, bytes.NewReader(noise(2, 9000)), 9000)
		check(t, err)
		defer release()
		synctest.Wait()
		check(t, c.sweep(ctx))
		check(t, c.unpin(ctx))
		if held := store.Counters().HeldBytes; held > 9500 {
			t.Errorf("the seats still hold %d bytes", held)
		}
		_, err = c.opts.Store.Pin(ctx, users.ID)
		check(t, err)
		if !bytes.Equal(must(readAll(c, pending)), noise(2, 9000)) {
			t.Error("wrong bytes")
		}
	})
}

func TestDeletingWorksWhenNothingElseFits(t *testing.T) {
	for _, full := range []fault.Kind{fault.Quota, fault.NoSpace} {
		synctest.Test(t, func(t *testing.T) {
			store := stripetest.New(4)
			c := start(t, store, defaults)
			var keys []string
			for i := range 35 {
				keys = append(keys, fmt.Sprint("key", i))
				check(t, put(c, keys[i], noise(uint64(i), 200_000)))
			}
			synctest.Wait()
			before := store.Counters().PutBytes
			c = start(t, store.Crash(), defaults)
			synctest.Wait()
			if put := store.Counters().PutBytes - before; put >= defaults.pieceBytes {
				t.Errorf("a start put %d bytes, though there is a reserve", put)
			}
			limit := store.Counters().HeldBytes
			c.opts.Store.(*stripetest.Store).SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.Op == stripetest.OpPut && store.Counters().HeldBytes+int64(call.Bytes) > limit {
					return full.Errorf("full")
				}
				return nil
			})

			var clients sync.WaitGroup
			for _, key := range keys[:10] {
				clients.Go(func() {
					if err := put(c, "more", noise(1, 200_000)); err != nil && !full.Is(err) {
						t.Error(err)
					}
				})
				clients.Go(func() {
					if err := remove(c, key); err != nil {
						t.Error("deleting:", err)
					}
				})
			}
			clients.Wait()
			time.Sleep(10 * time.Minute)
			check(t, put(c, "fits now", noise(1, 1<<20)))
			expect(t, c, keys[10], noise(10, 200_000))
			if c.mu.Lock(); len(c.reserve) != reservePieces {
				t.Errorf("the reserve is back to only %d pieces", len(c.reserve))
			}
			c.mu.Unlock()
		})
	}
}

func TestWriteRefusesWrongLength(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		for _, size := range []int64{1, 1000, 5000} {
			for _, actual := range []int64{size - 1, size + 1} {
				if _, _, err := c.Write(context.Background(), io.LimitReader(bytes.NewReader(noise(1, 6000)), actual), size); err == nil {
					t.Errorf("took %d bytes for %d", actual, size)
				}
			}
		}
		if held := store.Counters().HeldBytes; held > 500 {
			t.Errorf("the seats hold %d bytes", held)
		}
	})
}
