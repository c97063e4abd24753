package catalog

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var errDown = fault.Unavailable.Errorf("the swarm is down")

func TestWaitsForTheSwarmAndClaimsOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		on(store, stripetest.OpClaim, func() error { return errDown })
		c := open(testOptions(store), small)
		defer c.Close()
		time.Sleep(time.Minute)
		if _, err := c.View(); !fault.Unavailable.Is(err) || !errors.Is(err, errDown) {
			t.Fatal("while the swarm is down:", err)
		}

		var claims, commits atomic.Int32
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.Op == stripetest.OpClaim {
				claims.Add(1)
			}
			if call.Op == stripetest.OpCommit && commits.Add(1) < 5 {
				return errDown
			}
			return nil
		})
		time.Sleep(time.Minute)
		check(t, put(c, "key", []byte("value")))
		if claims.Load() != 1 {
			t.Errorf("claimed %d times", claims.Load())
		}
	})
}

func TestTakeover(t *testing.T) {
	firstCalls := map[string]func(*Catalog) error{
		"view":    func(c *Catalog) error { _, err := c.View(); return err },
		"read":    func(c *Catalog) error { _, err := get(c, "key"); return err },
		"write":   func(c *Catalog) error { return put(c, "key", []byte("late")) },
		"refusal": func(c *Catalog) error { return c.Update(func(*Txn) error { return errors.New("stale") }) },
		"collect": func(c *Catalog) error { return c.Collect(context.Background()) },
	}
	for name, call := range firstCalls {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := stripetest.New(4)
				old := start(t, store, small)
				check(t, put(old, "kept", []byte("kept")))
				check(t, put(old, "key", []byte("old")))
				young := start(t, store.Twin(), small)
				check(t, put(young, "key", []byte("young")))

				for range 2 {
					if err := call(old); !errors.Is(err, ErrReplaced) {
						t.Fatal("the replaced catalog answers:", err)
					}
					time.Sleep(longWhile)
				}
				expect(t, young, "key", []byte("young"))
				expect(t, young, "kept", []byte("kept"))
			})
		})
	}
}

func TestSweepSparesThePinsOfALaterTerm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		old := start(t, store, small)
		synctest.Wait()
		listing := make(chan struct{})
		on(store, stripetest.OpPins, func() error { <-listing; return nil })
		collected := make(chan error)
		go func() { collected <- old.Collect(context.Background()) }()
		synctest.Wait()

		check(t, put(start(t, store.Twin(), small), "key", noise(1, 5000)))
		close(listing)
		if err := <-collected; !errors.Is(err, ErrReplaced) {
			t.Error("collecting after a takeover:", err)
		}
		expect(t, start(t, store.Twin(), small), "key", noise(1, 5000))
	})
}

func TestRefusedTransactionChangesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := start(t, stripetest.New(4), defaults)
		check(t, put(c, "key", []byte("ab")))
		refusal := errors.New("no")
		for name, build := range map[string]func(*Txn){
			"refused":  func(*Txn) {},
			"long key": func(txn *Txn) { txn.Put(strings.Repeat("k", maxKey+1), nil, nil) },
			"heavy":    func(txn *Txn) { txn.Put("heavy", make([]byte, maxChangeBytes), nil) },
			"pieces":   func(txn *Txn) { txn.Put("pieces", nil, slices.Repeat(must(txn.Get("key")).Data, maxExtents+1)) },
		} {
			err := c.Update(func(txn *Txn) error {
				txn.Delete("key")
				if build(txn); name == "refused" {
					return refusal
				}
				return nil
			})
			if !errors.Is(err, refusal) && !fault.TooLarge.Is(err) {
				t.Errorf("%s: %v", name, err)
			}
			expect(t, c, "key", []byte("ab"))
		}
	})
}

func TestLargestTransactionFitsEveryCode(t *testing.T) {
	for _, class := range []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating} {
		for n := encoding.MinSeats; n <= encoding.MaxSeats; n++ {
			for l := range n {
				if code, err := encoding.NewCode(class, n, l); err == nil && code.StripeSize() < prefixSize+maxEncodedBytes+16 {
					t.Errorf("%v with %d of %d rows holds only %d bytes", class, l, n, code.StripeSize())
				}
			}
		}
	}
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		meta := make([]byte, maxChangeBytes-changeBytes-len("key"))
		check(t, c.Update(func(txn *Txn) error { txn.Put("key", meta, nil); return nil }))
		for range 2 { // from the log, and then from a checkpoint
			c = start(t, store.Twin(), defaults)
			if entry := must(must(c.View()).Get("key")); len(entry.Meta) != len(meta) {
				t.Fatal("the entry has", len(entry.Meta), "bytes")
			}
			check(t, c.Collect(context.Background()))
		}
	})
}

func TestConcurrentWritersShareCommits(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		const trip = 10 * time.Millisecond
		delay(store, trip)
		defer store.SetHook(nil)

		began := time.Now()
		check(t, put(c, "lone", noise(0, 4096)))
		if took := time.Since(began); took != 3*trip {
			t.Errorf("a lone write takes %v, which is not one Put, Seal and Commit", took)
		}

		const writers, rounds = 64, 20
		before := store.Counters().Puts
		var running sync.WaitGroup
		for w := range writers {
			running.Go(func() {
				for i := range rounds {
					time.Sleep(time.Duration(w) * 50 * time.Microsecond) // the way to the client and back
					if err := put(c, fmt.Sprint(w, "/", i), noise(uint64(w), 4096)); err != nil {
						t.Error(err)
					}
				}
			})
		}
		running.Wait()
		if puts := store.Counters().Puts - before; puts > rounds+3+reservePieces {
			t.Errorf("%d rounds of %d writers took %d stripes", rounds, writers, puts)
		}
		expect(t, c, "63/19", noise(63, 4096))
	})
}

func TestLongLogLoadsInFewRoundTrips(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const records = 1000
		lazy := defaults
		lazy.logRecords = 2 * records
		store := stripetest.New(4)
		c := start(t, store, lazy)
		for i := range records {
			check(t, put(c, fmt.Sprint(i), []byte{byte(i)}))
		}

		twin := store.Twin()
		on(twin, stripetest.OpRead, func() error { time.Sleep(time.Second); return nil })
		began := time.Now()
		c = start(t, twin, lazy)
		if trips := int(time.Since(began) / time.Second); trips > records/parallelCalls+20 {
			t.Errorf("loading %d records took %d round trips", records, trips)
		}
		if n := must(c.View()).index.entries.Len(); n != records {
			t.Errorf("loaded %d keys", n)
		}
	})
}

func TestCheckpointsBoundTheLogAndRewriteLittle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		// written returns what the swarm is sent for 300 more keys.
		written := func(round int) int64 {
			before := store.Counters().PutBytes
			for i := range 300 {
				check(t, put(c, fmt.Sprint(round, "/", i), nil))
				synctest.Wait()
				if s, _ := c.current(); len(s.log) >= small.logRecords || len(s.runs) > 10 {
					t.Fatalf("%d records and %d runs", len(s.log), len(s.runs))
				}
			}
			return store.Counters().PutBytes - before
		}
		grow := func(from, to int) {
			check(t, c.Update(func(txn *Txn) error {
				for i := from; i < to; i++ {
					txn.Put(fmt.Sprint("bulk/", i), nil, nil)
				}
				return nil
			}))
			check(t, c.Collect(context.Background()))
		}
		grow(0, 2000)
		few := written(0)
		grow(2000, 20_000)
		if many := written(1); many > few*12/10 {
			t.Errorf("with ten times the keys, writes send %d bytes instead of %d", many, few)
		}
	})
}

func TestCheckpointAfterARestartKeepsTheRunsThatItSwallows(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, defaults)
		keys := fillPack(t, c)
		check(t, c.checkpoint(context.Background(), false))
		check(t, put(c, "added", []byte("in the second run")))
		check(t, remove(c, keys[0]))
		check(t, c.checkpoint(context.Background(), false))

		c = start(t, store.Twin(), defaults)
		check(t, remove(c, keys[1:3]...))
		check(t, c.checkpoint(context.Background(), false))
		if s, _ := c.current(); len(s.runs) != 2 {
			t.Fatal("the third run has not swallowed just the second:", len(s.runs))
		}
		c = start(t, store.Twin(), defaults)
		expect(t, c, "added", []byte("in the second run"))
		expect(t, c, keys[0], nil)
	})
}

func TestSeatsSeeNoNamesOrData(t *testing.T) {
	for _, encrypt := range []bool{true, false} {
		synctest.Test(t, func(t *testing.T) {
			store := stripetest.New(4)
			options := testOptions(store)
			options.Encrypt = encrypt
			c := open(options, small)
			defer c.Close()
			<-c.tried
			seen := func(marker string) bool {
				for _, pin := range must(store.Pins(context.Background(), stripe.Query{Space: Space})).Pins {
					if strings.Contains(pin.Name, marker) {
						return true
					}
				}
				for _, payload := range store.Payloads() {
					if bytes.Contains(payload, []byte(marker)) {
						return true
					}
				}
				return false
			}
			check(t, put(c, "secret name", []byte("small secret")))
			check(t, put(c, "large", bytes.Repeat([]byte("large secret"), 1000)))
			for range 2 {
				if seen("secret name") || seen("small secret") || seen("large secret") == encrypt {
					t.Errorf("with Encrypt %v the seats see what they should not, or not what they should", encrypt)
				}
				check(t, c.Collect(context.Background()))
			}
			expect(t, start(t, store.Twin(), small), "large", bytes.Repeat([]byte("large secret"), 1000))
		})
	}
}

// headless is a swarm that has lost the head.
type headless struct{ stripe.Store }

type noHead struct{ stripe.Term }

func (noHead) Head() (kzgfree.CID, bool) { return kzgfree.CID{}, false }

func (s headless) Claim(ctx context.Context, name string) (stripe.Term, error) {
	term, err := s.Store.Claim(ctx, name)
	return noHead{term}, err
}

func TestUnreadableCatalogIsLeftAlone(t *testing.T) {
	for remedy, spoil := range map[string]func(*Options){
		"restore the keys/":    func(o *Options) { o.Secret = []byte("another") },
		"bring back the nodes": func(o *Options) { o.Store = headless{o.Store} },
	} {
		synctest.Test(t, func(t *testing.T) {
			store := stripetest.New(4)
			check(t, put(start(t, store, small), "key", noise(1, 5000)))

			options := testOptions(store.Twin())
			spoil(&options)
			c := open(options, small)
			defer c.Close()
			time.Sleep(longWhile)
			for _, err := range []error{put(c, "key", nil), c.Collect(context.Background())} {
				if !fault.Invalid.Is(err) || !strings.Contains(err.Error(), remedy) {
					t.Errorf("want advice to %s, got: %v", remedy, err)
				}
			}
			expect(t, start(t, store.Twin(), small), "key", noise(1, 5000))
		})
	}
}
