package catalog

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

const cachedKeys = 40

func startCached(t *testing.T, store stripe.Store, dir string) *Catalog {
	t.Helper()
	options := testOptions(store)
	options.CacheDir = dir
	c := open(options, small)
	t.Cleanup(c.Close)
	<-c.tried
	check(t, c.Err())
	return c
}

// fillCached gives every key a blob of its own, and leaves them all in one run.
func fillCached(t *testing.T, c *Catalog, round uint64) {
	t.Helper()
	for i := range uint64(cachedKeys) {
		check(t, put(c, fmt.Sprint(i), noise(round+i, 2100)))
	}
	check(t, c.Collect(context.Background()))
}

func expectCached(t *testing.T, c *Catalog, round uint64) {
	t.Helper()
	check(t, c.Collect(context.Background()))
	for i := range uint64(cachedKeys) {
		expect(t, c, fmt.Sprint(i), noise(round+i, 2100))
	}
}

func onlyTable(t *testing.T, dir string) string {
	t.Helper()
	files := must(filepath.Glob(filepath.Join(dir, "*.table")))
	if len(files) != 1 {
		t.Fatal("the cache holds", files)
	}
	return files[0]
}

func TestRestartFetchesOnlyWhatTheCopyLacks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, dir := stripetest.New(4), t.TempDir()
		fillCached(t, startCached(t, store, dir), 0)
		readsOfAStart := func() (reads int) {
			store = store.Crash()
			on(store, stripetest.OpRead, func() error { reads++; return nil })
			c := startCached(t, store, dir)
			store.SetHook(nil)
			expectCached(t, c, 0)
			c.Close()
			check(t, os.Remove(filepath.Join(dir, "log.table"))) // as after a crash
			return reads
		}
		warm := readsOfAStart()
		check(t, os.Remove(onlyTable(t, dir)))
		if cold, again := readsOfAStart(), readsOfAStart(); warm != 1 || cold != 2 || again != 1 {
			t.Errorf("starts read %d, %d and %d stripes", warm, cold, again)
		}
	})
}

func TestStartAfterACleanStopFetchesAndListsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, dir := stripetest.New(4), t.TempDir()
		c := startCached(t, store, dir)
		fillCached(t, c, 0)
		check(t, put(c, "in the log", []byte("small")))
		synctest.Wait()
		c.Close()

		store = store.Crash()
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.Op != stripetest.OpClaim && call.Op != stripetest.OpCommit {
				t.Error("the start calls", call.Op)
			}
			return nil
		})
		c = startCached(t, store, dir)
		synctest.Wait()
		store.SetHook(nil)
		expect(t, c, "in the log", []byte("small"))
		c.Close()

		check(t, put(start(t, store.Twin(), small), "in the log", []byte("by another gateway")))
		c = startCached(t, store.Twin(), dir)
		expect(t, c, "in the log", []byte("by another gateway"))
		expectCached(t, c, 0)
	})
}

func TestOldCopyBringsNothingBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, dir := stripetest.New(4), t.TempDir()
		fillCached(t, startCached(t, store, dir), 0)
		fillCached(t, startCached(t, store.Twin(), t.TempDir()), 100)
		expectCached(t, startCached(t, store.Twin(), dir), 100)
		onlyTable(t, dir)
	})
}

func TestForgottenBucketsAreNotBegunAnew(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		options, blank := testOptions(stripetest.New(4)), stripetest.New(4)
		options.CacheDir = t.TempDir()
		startCached(t, options.Store, options.CacheDir).Close()
		options.Store = blank
		c := open(options, small)
		defer c.Close()
		if <-c.tried; !fault.Invalid.Is(c.Err()) || blank.Counters().Pins > 0 {
			t.Error("in a swarm that has lost everything:", c.Err())
		}
	})
}

func TestUsersOfAPin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, stripetest.New(4), small)
		fillCached(t, c, 0)
		data := must(must(c.View()).Get("7")).Data
		check(t, c.Update(func(txn *Txn) error { txn.Put("copy", nil, Join(data, data)); return nil }))
		pin := data[0].blob.Pin
		if users := must(c.Users(context.Background(), []avid.PinID{pin})); !slices.Equal(users[pin], []string{"7", "copy"}) {
			t.Error("its users are", users)
		}
	})
}

func TestDamagedCopyLosesNothingAndIsMended(t *testing.T) {
	// The first blocks hold entries, and the later ones the uses that keep data pinned.
	for _, percent := range []int64{0, 40, 90} {
		synctest.Test(t, func(t *testing.T) {
			store, dir := stripetest.New(4), t.TempDir()
			c := startCached(t, store, dir)
			fillCached(t, c, 0)
			file := must(os.OpenFile(onlyTable(t, dir), os.O_WRONLY, 0))
			must(file.WriteAt([]byte("damage"), must(file.Stat()).Size()*percent/100))
			check(t, file.Close())

			on(store, stripetest.OpRead, func() error { return errDown })
			var errs []error
			for i := range cachedKeys {
				// This takes a failed read for a missing key.
				errs = append(errs, c.Update(func(txn *Txn) error {
					if entry, _ := txn.Get(fmt.Sprint(i)); entry == nil {
						txn.Put(fmt.Sprint(i), nil, nil)
					}
					return nil
				}))
			}
			if err := errors.Join(append(errs, c.Collect(context.Background()))...); !fault.Unavailable.Is(err) {
				t.Fatal("using a damaged copy:", err)
			}
			store.SetHook(nil)
			time.Sleep(time.Minute)
			expectCached(t, c, 0)
			onlyTable(t, dir)
		})
	}
}
