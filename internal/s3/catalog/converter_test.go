package catalog

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"strings"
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

// fillForGrowth writes packed and large values, copies of both, and one that is joined from others.
func fillForGrowth(t *testing.T, c *Catalog) map[string][]byte {
	want := map[string][]byte{}
	for i, size := range []int{0, 10, 1500, 9000, 700, 12_000, 1900, 3000} {
		key := fmt.Sprint("k", i)
		want[key] = noise(uint64(i), size)
		check(t, put(c, key, want[key]))
	}
	want["copy of packed"], want["z copy"] = want["k2"], want["k3"]
	want["joined"] = bytes.Join([][]byte{want["k5"][100:5000], want["k2"][7:900], want["k7"]}, nil)
	check(t, c.Update(func(txn *Txn) error {
		data := func(key string) Data { return must(txn.Get(key)).Data }
		txn.Put("copy of packed", []byte("about copy of packed"), data("k2"))
		txn.Put("z copy", []byte("about z copy"), data("k3"))
		txn.Put("joined", []byte("about joined"), Join(data("k5").Slice(100, 4900), data("k2").Slice(7, 893), data("k7")))
		return nil
	}))
	synctest.Wait()
	return want
}

// expectConverted lets the catalog come to rest. It may then have no pin that it does not need.
func expectConverted(t *testing.T, c *Catalog, store *stripetest.Store, want map[string][]byte) {
	t.Helper()
	time.Sleep(time.Minute)
	needed := pinSet{}
	for entry, err := range must(c.View()).From("") {
		check(t, err)
		if _, ok := want[entry.Key]; !ok || string(entry.Meta) != "about "+entry.Key {
			t.Errorf("%q is there, with %q", entry.Key, entry.Meta)
		}
		for _, b := range entry.Data.blobs() {
			needed[b.Pin] = struct{}{}
		}
	}
	for key, value := range want {
		expect(t, c, key, value)
	}
	synctest.Wait()
	c.mu.Lock()
	for _, l := range c.state.log {
		needed[l.pack.Pin] = struct{}{}
	}
	pins := len(needed) + len(c.state.runs) + len(c.reserve)
	c.mu.Unlock()
	if now := store.Counters(); store.StripesOn(4) > 0 || c.Unconverted() != (Unconverted{}) || int(now.Pins) != pins || now.OpenUploads > 0 {
		t.Errorf("%d old stripes and %+v are left; %d pins are needed: %+v", store.StripesOn(4), c.Unconverted(), pins, now)
	}
}

func TestConversionSurvivesACrashOrAFailureAtEveryCall(t *testing.T) {
	for _, crashes := range []bool{true, false} {
		for at, reached := int32(1), true; reached; at++ {
			synctest.Test(t, func(t *testing.T) {
				store := stripetest.New(4)
				c := start(t, store, small)
				want := fillForGrowth(t, c)
				store.Grow(7)
				var calls atomic.Int32
				var restarted *stripetest.Store
				store.SetHook(func(_ context.Context, call stripetest.Call) error {
					if call.Op == stripetest.OpHeader || call.Op == stripetest.OpBegin || calls.Add(1) != at {
						return nil
					} else if crashes {
						restarted = store.Crash()
						return nil
					}
					return stripetest.LostReply(fault.Unavailable.Errorf("lost"))
				})
				_ = NewConverter(c, 0).Convert(t.Context())
				synctest.Wait()
				store.SetHook(nil)
				if reached = calls.Load() >= at; restarted != nil {
					c.Close()
					store, c = restarted, start(t, restarted, small)
					synctest.Wait()
				}
				check(t, NewConverter(c, 0).Convert(t.Context()))
				check(t, c.flush())
				expectConverted(t, c, store, want)
			})
		}
	}
}

func TestConversionKeepsCopiesSharedAndIsNotRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, dir := stripetest.New(4), t.TempDir()
		c := startCached(t, store, dir)
		want := fillForGrowth(t, c)
		var size int64
		for _, value := range want {
			size += int64(len(value))
		}
		for _, seats := range []int{7, 10} {
			store.Grow(seats)
			if left := c.Unconverted(); left != (Unconverted{size, true}) {
				t.Errorf("%+v of %d bytes", left, size)
			}
			check(t, NewConverter(c, 0).Convert(t.Context()))
		}
		expectConverted(t, c, store, want)
		data := func(key string) Data { return must(must(c.View()).Get(key)).Data }
		if store.StripesOn(7) > 0 || !data("k2").SameBytes(data("copy of packed")) || !data("k3").SameBytes(data("z copy")) {
			t.Error("something is stored twice")
		}
		c.Close()
		for _, dir := range []string{dir, t.TempDir()} {
			store = store.Crash()
			c = startCached(t, store, dir)
			synctest.Wait()
			store.SetHook(func(_ context.Context, call stripetest.Call) error { return fmt.Errorf("it calls %s", call.Op) })
			check(t, NewConverter(c, 0).Convert(t.Context()))
			store.SetHook(nil)
			expectConverted(t, c, store, want)
		}
	})
}

func TestConversionYieldsToClients(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		want := fillForGrowth(t, c)
		view, release, err := c.Hold("k7")
		check(t, err)
		reading, downloaded := must(view.Get("k7")).Data, want["k7"]
		store.Grow(7)

		// Each copy is done, and not yet sealed, when clients change what it is a copy of.
		var changed [2]atomic.Bool
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			switch {
			case call.Op != stripetest.OpPut:
			case call.Bytes == 10+1500+700+1900 && !changed[0].Swap(true):
				return errors.Join(put(c, "k1", []byte("new")), remove(c, "k4"))
			case call.Bytes == 9000 && !changed[1].Swap(true):
				return errors.Join(put(c, "k5", noise(50, 5000)), c.Update(func(txn *Txn) error {
					txn.Put("a move", []byte("about a move"), must(txn.Get("k3")).Data)
					txn.Delete("k3")
					return nil
				}))
			}
			return nil
		})
		check(t, NewConverter(c, 0).Convert(t.Context()))
		want["k1"], want["k5"], want["a move"] = []byte("new"), noise(50, 5000), want["k3"]
		delete(want, "k3")
		delete(want, "k4")
		if !bytes.Equal(must(readAll(c, reading)), downloaded) {
			t.Error("a download is broken")
		}
		release()
		expectConverted(t, c, store, want)
	})
}

func TestAWriteThatBeganBeforeTheGrowthIsConverted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c, value := start(t, store, small), noise(1, 5000)
		data, release, err := c.Write(t.Context(), bytes.NewReader(value), 5000)
		check(t, err)
		store.Grow(7)
		check(t, NewConverter(c, 0).Convert(t.Context()))
		check(t, c.Update(func(txn *Txn) error { txn.Put("late", []byte("about late"), data); return nil }))
		release()
		check(t, NewConverter(c, 0).Convert(t.Context()))
		expectConverted(t, c, store, map[string][]byte{"late": value})
	})
}

// garbling gives wrong bytes for the stripes of the new generation.
type garbling struct{ *stripetest.Store }

func (g garbling) Read(ctx context.Context, header *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	read, err := g.Store.Read(ctx, header, offset, length)
	if err == nil && header.Seats() == 7 {
		read.B[0]++
	}
	return read, err
}

func TestNothingIsSwitchedToACopyThatReadsBackWrong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, garbling{store}, small)
		want := fillForGrowth(t, c)
		store.Grow(7)
		before := c.Unconverted()
		if err := NewConverter(c, 0).Convert(t.Context()); err == nil || c.Unconverted() != before {
			t.Errorf("%+v is left of %+v: %v", c.Unconverted(), before, err)
		}
		for key, value := range want {
			expect(t, c, key, value)
		}
	})
}

func TestALostObjectHoldsUpNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		want := fillForGrowth(t, c)
		for _, key := range []string{"k3", "k4"} {
			store.Drop(must(must(c.View()).Get(key)).Data[0].blob.Root)
		}
		store.Grow(7)
		v := NewConverter(c, 0)
		failed, ok := errors.AsType[*EntryError](v.Convert(t.Context()))
		if !ok || failed.Key != "k4" || v.Failed() != 2 || c.Unconverted() != (Unconverted{Bytes: 2*9000 + 700}) {
			t.Fatalf("%d failed, %+v is left: %v", v.Failed(), c.Unconverted(), failed)
		}
		for _, key := range []string{"k3", "k4", "z copy"} {
			check(t, remove(c, key))
			delete(want, key)
		}
		expectConverted(t, c, store, want)
	})
}

func TestConversionNeedsRoomForOneObjectAndKeepsItsRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const size, count = 50_000, 10
		store, want := stripetest.New(4), map[string][]byte{}
		c := start(t, store, small)
		for i := range uint64(count) {
			want[fmt.Sprint(i)] = noise(i, size)
			check(t, put(c, fmt.Sprint(i), want[fmt.Sprint(i)]))
		}
		synctest.Wait()
		store.Grow(7)
		quota := store.Counters().HeldBytes + size/2
		var refused atomic.Int32
		store.SetHook(func(_ context.Context, call stripetest.Call) error {
			if call.Op == stripetest.OpPut && store.Counters().HeldBytes+int64(call.Bytes) > quota {
				refused.Add(1)
				return fault.Quota.Errorf("used up")
			}
			return nil
		})
		if err := NewConverter(c, 0).Convert(t.Context()); !fault.Quota.Is(err) || refused.Load() > count+1 {
			t.Fatalf("after %d refusals: %v", refused.Load(), err)
		}
		quota += size
		began := time.Now()
		check(t, NewConverter(c, size).Convert(t.Context()))
		if took := time.Since(began); took < (count-1)*time.Second {
			t.Errorf("it took only %v", took)
		}
		expectConverted(t, c, store, want)
	})
}

func TestACopyThatKeepsFailingLateIsTriedLessOften(t *testing.T) {
	for name, try := range map[string]func(context.Context, *Converter) error{
		"a growth": func(ctx context.Context, v *Converter) error { return v.Convert(ctx) },
		"a class": func(ctx context.Context, v *Converter) error {
			return v.Reclass(ctx, "k", encoding.Standard, func(Switch) error { return nil })
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			const size = 200_000
			store := stripetest.New(4)
			c := start(t, store, small)
			check(t, put(c, "k", noise(1, size)))
			store.Grow(7)
			var tries atomic.Int32
			store.SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.Op != stripetest.OpPut || call.Bytes != size {
					return nil
				}
				tries.Add(1)
				return fault.Quota.Errorf("used up")
			})
			v := NewConverter(c, 0)
			for range 5 {
				if err := try(t.Context(), v); !fault.Quota.Is(err) {
					t.Fatal(name, err)
				}
			}
			if tries.Load() != 2 {
				t.Errorf("%s: %d tries", name, tries.Load())
			}
			store.SetHook(nil)
			time.Sleep(time.Second)
			check(t, try(t.Context(), v))
		})
	}
}

func TestAChangeOfClassStopsAtTheFirstLostPart(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		var parts Data
		for i := range uint64(4 * parallelCalls) {
			part, _, err := c.Write(t.Context(), bytes.NewReader(noise(i, 3000)), 3000)
			check(t, err)
			parts = Join(parts, part)
		}
		check(t, c.Update(func(txn *Txn) error { txn.Put("k", nil, parts); return nil }))
		synctest.Wait()
		var reads atomic.Int32
		on(store, stripetest.OpRead, func() error {
			if reads.Add(1) == 1 {
				return fault.NotFound.Errorf("lost")
			}
			time.Sleep(time.Second)
			return nil
		})
		err := NewConverter(c, 0).Reclass(t.Context(), "k", encoding.Standard, func(Switch) error { return nil })
		if !strings.Contains(fmt.Sprint(err), "(lost)") || reads.Load() > parallelCalls {
			t.Errorf("after %d reads: %v", reads.Load(), err)
		}
	})
}

func TestAReplacedGatewayConvertsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		old := start(t, store, small)
		want := fillForGrowth(t, old)
		c := start(t, store.Twin(), small)
		store.Grow(7)
		if err := NewConverter(old, 0).Convert(t.Context()); !errors.Is(err, ErrReplaced) || store.StripesOn(7) > 0 {
			t.Fatal(store.StripesOn(7), err)
		}
		check(t, NewConverter(c, 0).Convert(t.Context()))
		expectConverted(t, c, store, want)
	})
}

func TestAStopLeavesNoCopyBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store, dir := stripetest.New(4), t.TempDir()
		c := startCached(t, store, dir)
		want := fillForGrowth(t, c)
		_, _, err := c.Write(t.Context(), bytes.NewReader(noise(9, 5000)), 5000)
		check(t, err)
		c.Close()
		store = store.Crash()
		store.Grow(7)
		c = startCached(t, store, dir)
		synctest.Wait()
		check(t, NewConverter(c, 0).Convert(t.Context()))
		expectConverted(t, c, store, want)
	})
}

func TestARecordIsCodedAgainForARetiredGeneration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		c := start(t, store, small)
		on(store, stripetest.OpPut, func() error {
			if store.Seats() > 4 {
				return nil
			}
			store.Grow(7)
			return stripe.ErrRetired
		})
		check(t, put(c, "k", []byte("v")))
		if store.StripesOn(7) != 1 {
			t.Error("the record is not in the new generation")
		}
	})
}

func TestTheGammaOfTheSettingsOutlivesAGrowth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		store := stripetest.New(4)
		o := testOptions(store)
		o.Class, o.Gamma = encoding.Regenerating, 1.8
		c := open(o, small)
		defer c.Close()
		<-c.tried
		want := map[string][]byte{"old": noise(1, 5000), "small": noise(2, 10), "large": noise(3, 5000)}
		check(t, put(c, "old", want["old"]))
		store.Grow(31)
		if _, err := encoding.Choose(o.Class, store.Seats(), o.Gamma); err == nil {
			t.Fatal("the gamma still works")
		}
		check(t, errors.Join(put(c, "small", want["small"]), put(c, "large", want["large"]), NewConverter(c, 0).Convert(t.Context())))
		expectConverted(t, c, store, want)
	})
}

func TestGenerationsVector(t *testing.T) {
	data := &blob{place: place{Pin: [32]byte{2}, Size: 9, Generation: 1}}
	runs := []place{{Size: 1}, {Size: 1, Generation: 2}}
	r := record{
		Version: newestVersion, Seq: 1, First: 1, Generation: 2, Checkpoint: &checkpoint{runs}, RunGenerations: generationsOf(runs),
		changeSet: encodeChanges([]change{{"k", &Entry{Key: "k", Data: Data{{data, 0, 9}}}}}, nil),
	}
	zeros := "5820" + strings.Repeat("00", 32)
	want := "aa6176026367656e026370696e" + zeros + "63736571016467656e73410165626c6f62738185582002" + zeros[6:] + zeros + "09f6f4" +
		"65666972737401676368616e67657381a261648183010009616b416b6772756e67656e73420002" +
		"6a636865636b706f696e74a16472756e7382" + strings.Repeat("85"+zeros+zeros+"01f6f4", 2)
	if got := hex.EncodeToString(codec.Marshal(r)); got != want {
		t.Error(got)
	}
	parsed := must(parseRecord(codec.Marshal(r)))
	if parsed.Checkpoint.Runs[1].Generation != 2 || must(parsed.decode(nil))[0].entry.Data[0].blob.Generation != 1 {
		t.Errorf("%+v", parsed)
	}
	r.Generations = generations{1, 1}
	if _, err := r.decode(nil); err == nil {
		t.Error("two generations pass for one blob")
	}
}
