package catalog

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// dice is a seeded source of chance for several goroutines.
type dice struct {
	mu  sync.Mutex
	rng *rand.Rand
}

func (d *dice) roll(n int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.rng.IntN(n)
}

// shakyHead takes all the liberty that stripe.Term allows: each new term starts
// from the last committed value, or from any whose commit has failed since.
type shakyHead struct {
	dice *dice
	mu   sync.Mutex
	// A zero value stands for none.
	values []kzgfree.CID
}

type shakyStore struct {
	*stripetest.Store
	head *shakyHead
}

type shakyTerm struct {
	stripe.Term
	head  *shakyHead
	start kzgfree.CID
}

func (s shakyStore) Claim(ctx context.Context, name string) (stripe.Term, error) {
	term, err := s.Store.Claim(ctx, name)
	s.head.mu.Lock()
	defer s.head.mu.Unlock()
	return shakyTerm{term, s.head, s.head.values[s.head.dice.roll(len(s.head.values))]}, err
}

func (t shakyTerm) Head() (kzgfree.CID, bool) { return t.start, t.start != kzgfree.CID{} }

func (t shakyTerm) Commit(ctx context.Context, value kzgfree.CID) error {
	err := t.Term.Commit(ctx, value)
	t.head.mu.Lock()
	defer t.head.mu.Unlock()
	if err == nil {
		t.head.values = nil
	}
	t.head.values = append(t.head.values, value)
	return err
}

// mishap is what can go wrong with a call to the store.
type mishap int

const (
	fails mishap = iota
	losesReply
	crashes
	crashesAfter
	mishaps
	none = mishaps
)

// world is a gateway that is restarted whenever it crashes.
type world struct {
	t      *testing.T
	dice   *dice
	head   *shakyHead
	choose func(call int) mishap

	mu      sync.Mutex
	calls   int
	crashed bool
	store   *stripetest.Store

	catalog *Catalog
	// cacheDir outlives crashes. It may be set at any time.
	cacheDir string
}

func newWorld(t *testing.T, seed uint64, choose func(call int) mishap) *world {
	d := &dice{rng: rand.New(rand.NewPCG(seed, 0))}
	w := &world{t: t, dice: d, head: &shakyHead{dice: d, values: []kzgfree.CID{{}}}, choose: choose, store: stripetest.New(4)}
	t.Cleanup(func() { w.catalog.Close() })
	w.restart()
	return w
}

func (w *world) hook(context.Context, stripetest.Call) error {
	// Calls take different times, so that they overtake each other.
	time.Sleep(time.Duration(w.dice.roll(1000)) * time.Microsecond)
	w.mu.Lock()
	defer w.mu.Unlock()
	err := fault.Unavailable.Errorf("injected")
	if w.crashed {
		return err
	}
	w.calls++
	m := w.choose(w.calls)
	w.crashed = m == crashes || m == crashesAfter
	switch m {
	case fails, crashes:
		return err
	case losesReply, crashesAfter:
		return stripetest.LostReply(err)
	}
	return nil
}

func (w *world) isDown() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.crashed
}

func (w *world) restart() {
	for {
		w.store = w.store.Crash()
		if w.catalog != nil {
			w.catalog.Close()
		}
		w.mu.Lock()
		w.crashed = false
		w.mu.Unlock()
		w.store.SetHook(w.hook)
		options := testOptions(shakyStore{w.store, w.head})
		options.CacheDir = w.cacheDir
		w.catalog = open(options, small)
		for deadline := time.Now().Add(longWhile); !w.isDown(); time.Sleep(5 * time.Millisecond) {
			err := w.catalog.Err()
			if err == nil {
				return
			}
			if !fault.Unavailable.Is(err) || time.Now().After(deadline) {
				w.t.Fatal("the catalog does not load:", err)
			}
		}
	}
}

func (w *world) heal() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.choose = func(int) mishap { return none }
}

// client owns some keys, and knows what each may hold: the last acknowledged
// value, or that of a write which has failed since.
type client struct {
	*world
	rng  *rand.Rand
	keys []string
	may  map[string][][]byte
}

func (w *world) client(seed uint64, name string) *client {
	c := &client{world: w, rng: rand.New(rand.NewPCG(seed, 1)), may: map[string][][]byte{}}
	for i := range 6 {
		key := fmt.Sprint(name, i)
		c.keys, c.may[key] = append(c.keys, key), [][]byte{nil}
	}
	return c
}

func (c *client) wrote(key string, value []byte, err error) {
	if c.tolerate(err) {
		c.may[key] = nil
	}
	c.may[key] = append(c.may[key], value)
}

// tolerate accepts only the injected failure: NotFound would be lost data.
func (c *client) tolerate(err error) (succeeded bool) {
	if err != nil && !fault.Unavailable.Is(err) {
		c.t.Error("unexpected failure:", err)
	}
	return err == nil
}

func (c *client) verify(key string, got []byte) {
	if !slices.ContainsFunc(c.may[key], func(v []byte) bool { return bytes.Equal(v, got) && (v == nil) == (got == nil) }) {
		c.t.Errorf("%s holds %d bytes that it should not", key, len(got))
	}
}

func (c *client) step() {
	key, other := c.keys[c.rng.IntN(len(c.keys))], c.keys[c.rng.IntN(len(c.keys))]
	switch n := c.rng.IntN(20); {
	case n < 9:
		value := noise(c.rng.Uint64(), []int{0, 10, 700, 1900, 2001, 5000}[c.rng.IntN(6)])
		c.wrote(key, value, put(c.catalog, key, value))
	case n < 12:
		c.wrote(key, nil, remove(c.catalog, key))
	case n < 15:
		c.splice(other, key)
	case n < 19:
		if got, err := get(c.catalog, key); c.tolerate(err) {
			c.verify(key, got)
		}
	default:
		c.tolerate(c.catalog.Collect(context.Background()))
	}
}

// splice copies by reference, with the halves swapped, from a source that it
// deletes first.
func (c *client) splice(from, to string) {
	view, release, err := c.catalog.Hold(from)
	if !c.tolerate(err) {
		return
	}
	defer release()
	source := must(view.Get(from))
	if source == nil {
		return
	}
	c.wrote(from, nil, remove(c.catalog, from))
	value, err := readAll(c.catalog, source.Data)
	if !c.tolerate(err) {
		return
	}
	size, half := int64(len(value)), int64(len(value)/2)
	c.wrote(to, append(append([]byte{}, value[half:]...), value[:half]...), c.catalog.Update(func(txn *Txn) error {
		txn.Put(to, nil, Join(source.Data.Slice(half, size-half), source.Data.Slice(0, half)))
		return nil
	}))
}

// conclude checks that nothing was lost, and that nothing is left once all is deleted.
func (w *world) conclude(clients ...*client) {
	w.heal()
	for range 2 {
		w.restart()
		for _, c := range clients {
			for _, key := range c.keys {
				got, err := get(w.catalog, key)
				check(w.t, err)
				c.verify(key, got)
				c.may[key] = [][]byte{got} // what a new term has shown is settled
			}
		}
		check(w.t, w.catalog.Collect(context.Background()))
	}
	for _, c := range clients {
		check(w.t, remove(w.catalog, c.keys...))
	}
	check(w.t, w.catalog.Collect(context.Background()))
	w.catalog.Close()
	if left := w.store.Counters(); left.Pins != 1 || left.OpenUploads != 0 || left.HeldBytes > 500 {
		w.t.Errorf("an empty catalog leaves %+v", left)
	}
}

func TestEveryCallGoesWrongInEveryWay(t *testing.T) {
	scenario := func(t *testing.T, at int, m mishap) (calls int) {
		synctest.Test(t, func(t *testing.T) {
			w := newWorld(t, uint64(at), func(call int) mishap {
				if call == at {
					return m
				}
				return none
			})
			c := w.client(7, "key")
			for i := range 26 {
				if c.step(); w.isDown() || i == 20 {
					w.restart()
				}
			}
			w.mu.Lock()
			calls = w.calls
			w.mu.Unlock()
			w.conclude(c)
		})
		if t.Failed() {
			t.Fatalf("with mishap %d at call %d", m, at)
		}
		return calls
	}
	calls := scenario(t, 0, none)
	if calls < 100 {
		t.Fatalf("the scenario makes only %d calls", calls)
	}
	stride := 1
	if testing.Short() {
		stride = 13
	}
	for at := 1; at <= calls; at += stride {
		for m := range mishaps {
			scenario(t, at, m)
		}
	}
}

func TestConcurrentClientsUnderRandomMishaps(t *testing.T) {
	seeds := uint64(120)
	if testing.Short() {
		seeds = 5
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				luck := rand.New(rand.NewPCG(seed, 2))
				w := newWorld(t, seed, func(int) mishap {
					switch n := luck.IntN(400); {
					case n < 2:
						return crashes + mishap(n)
					case n < 22:
						return mishap(n % 2)
					}
					return none
				})
				if seed%10 == 0 {
					w.cacheDir = t.TempDir()
				}
				var clients []*client
				for i := range uint64(5) {
					clients = append(clients, w.client(seed*5+i, fmt.Sprint("client", i, "/")))
				}
				for range 12 {
					var running sync.WaitGroup
					for _, c := range clients {
						running.Go(func() {
							for range 4 {
								c.step()
							}
						})
					}
					if running.Wait(); w.isDown() || w.dice.roll(4) == 0 {
						w.restart()
					}
				}
				w.conclude(clients...)
			})
		})
	}
}
