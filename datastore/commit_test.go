package datastore

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func (f *fixture) onCommit(hook func() error) {
	f.writing.Lock()
	defer f.writing.Unlock()
	f.beforeCommit = hook
}

// together makes the writes of enqueue wait behind a commit, and returns how many
// commits they then take.
func (f *fixture) together(enqueue func()) uint64 {
	entered, release := make(chan struct{}), make(chan struct{})
	var commits uint64
	f.onCommit(func() error {
		if commits++; commits == 1 {
			close(entered)
			<-release
		}
		return nil
	})
	f.OpenUpload(grantOf(alice, 0))
	<-entered
	enqueue()
	close(release)
	f.wait(f.write(func(*tx) error { return nil }))
	return commits - 1
}

func TestWritesShareACommitAndFailAlone(t *testing.T) {
	f, gone := newFixture(t), grantOf(bob, 1)
	var shares []share
	var writes []*Write
	var refused *Write
	commits := f.together(func() {
		for i := range 50 {
			shares = append(shares, newShare(i, 4*kib))
			writes = append(writes, f.Save(shares[i].whole(grantOf(alice, i))))
		}
		writes = append(writes, f.Unpin(tombstoneOf(gone), NoQuota))
		refused = f.Save(shares[0].whole(gone))
		// Neither does a read wait for the commit, nor does it see what is not on disk.
		f.answers(shares[0], avid.Ask{Seat: 1, Part: avid.SharePart}, avid.Unknown)
	})
	expect.Equal(t, "commits", commits, 1)
	f.wait(writes...)
	expect.Error(t, refused.Wait(), ErrUnpinned)
	f.serves(shares...)
}

func TestALazyWriteGoesAloneInTheEnd(t *testing.T) {
	f, s := newFixture(t), newShare(1, 10)
	u := s.whole(grantOf(alice, 1))
	u.Lazy = true
	f.wait(f.Save(u))
	f.serves(s)
}

func TestAClosedStoreRefusesEverything(t *testing.T) {
	f, s := newFixture(t), newShare(1, 10)
	f.stop()
	expect.Error(t, f.Save(s.whole(grantOf(alice, 1))).Wait(), errClosed)
	expect.Error(t, f.serve(s), errClosed)
	_, _, err := f.Reclaim(t.Context(), false)
	expect.Error(t, err, errClosed)
	_, err = f.SetAside(ErrDamaged)
	expect.Error(t, err, errClosed)
}

// script uses every operation that writes. Each step may be repeated.
func script(f *fixture) []func() error {
	first, second, third := grantOf(alice, 1), grantOf(bob, 1), grantOf(alice, 2)
	a, b := newShare(1, 60*kib), newShare(2, 100)
	bad, fraud := forged(3, 1000)
	save := func(u Update) func() error { return func() error { return f.Save(u).Wait() } }
	moved := b.whole(third)
	moved.Place = elsewhere
	return []func() error{
		func() error { return f.Occupy(here).Wait() },
		func() error { return f.Occupy(elsewhere).Wait() },
		func() error { return f.OpenUpload(first).Wait() },
		save(a.whole(first)), save(a.spread(first, 1)), save(a.whole(second)), save(moved),
		save(b.vote(first, avid.State{Ready: true})), save(bad.whole(second)),
		func() error { return f.Restore(here, b.CID(), b.lines).Wait() },
		func() error { return f.Invalidate(here.Group, bad.CID(), fraud).Wait() },
		func() error { return f.Seal(here, sealOf(second, "", 1), NoQuota).Wait() },
		func() error { _, err := f.Head(elsewhere, headOf("h", 1, 1), NoQuota); return err },
		func() error { return f.Unpin(tombstoneOf(first), NoQuota).Wait() },
		func() error { return f.Rewind() },
		func() error { return f.Drop(elsewhere.Group) },
		func() error { _, _, err := f.Reclaim(f.t.Context(), false); return err },
	}
}

func TestFailingEachCommitInTurn(t *testing.T) {
	injected := errors.New("injected")
	var want []any
	for failing, reached := 0, true; reached; failing += sized(1, 5) {
		f := closedFixture(t)
		f.start()
		commits := 0
		f.onCommit(func() error {
			if commits++; commits == failing {
				return injected
			}
			return nil
		})
		failures := 0
		for i, step := range script(f) {
			before := f.contents()
			err := step()
			if err == nil {
				continue
			}
			expect.Error(t, err, injected)
			if failures++; i < 15 { // the later steps take several commits
				expect.Equal(t, fmt.Sprint("step ", i, " failed and left all as it was"), maps.Equal(f.contents(), before), true)
			}
			if failing%2 == 0 {
				f.restart()
			}
			f.sound()
			expect.OK(t, step())
		}
		reached = commits >= failing
		expect.Equal(t, "failures reported", failures == 1, reached && failing > 0)
		have := []any{f.kinds(), f.Totals()}
		if failing == 0 {
			want = have
		}
		expect.Equal(t, fmt.Sprint("the outcome after failing commit ", failing), have, want)
		f.stop()
	}
}

// TestRandomHistories compares the store with the plainest account of who pins what.
func TestRandomHistories(t *testing.T) {
	var shares []share
	for i := range 6 {
		shares = append(shares, shareIn(codeOf(classes[i%3], 4), i, 100+i*12*kib))
	}
	f := newFixture(t)
	for seed := range sized(40, 5) {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		pins := []grant{grantOf(alice, 3*seed), grantOf(alice, 3*seed+1), grantOf(bob, seed)}
		ready := map[avid.Instance]bool{} // has every instance
		held, unpinned := map[kzgfree.CID]bool{}, map[avid.PinID]bool{}
		pinned := func(s share, voted bool) bool {
			return slices.ContainsFunc(pins, func(g grant) bool { is, known := ready[s.id(g)]; return known && (is || !voted) })
		}
		for range 30 {
			s, g := shares[random.IntN(len(shares))], pins[random.IntN(len(pins))]
			u := s.vote(g, avid.State{Ready: random.IntN(2) == 0})
			switch choice := random.IntN(16); {
			case choice == 0:
				f.Unpin(tombstoneOf(g), NoQuota)
				unpinned[record.PinOf(g)] = true
				maps.DeleteFunc(ready, func(id avid.Instance, _ bool) bool { return unpinned[id.Pin] })
				for _, s := range shares {
					held[s.CID()] = held[s.CID()] && pinned(s, false)
				}
				continue
			case choice < 3:
				f.Restore(here, s.CID(), s.lines)
				held[s.CID()] = pinned(s, false)
				continue
			case choice < 6:
				u = s.whole(g)
			case choice < 9:
				u = s.spread(g, 1)
			}
			if f.Save(u); !unpinned[record.PinOf(g)] {
				ready[s.id(g)], held[s.CID()] = ready[s.id(g)] || u.State.Ready, held[s.CID()] || u.Lines != nil
			}
		}
		f.wait(f.write(func(*tx) error { return nil }))
		var stripes, missing int64
		for _, s := range shares {
			expect.Equal(t, fmt.Sprint("served, with seed ", seed), f.serve(s) == nil, held[s.CID()])
			if held[s.CID()] {
				stripes++
			} else if pinned(s, true) {
				missing++
			}
		}
		expect.Equal(t, fmt.Sprint("stripes and missing, with seed ", seed), []int64{f.Totals().Stripes, f.Totals().Missing}, []int64{stripes, missing})
		f.sound()
		f.wait(f.Unpin(tombstoneOf(pins[0]), NoQuota), f.Unpin(tombstoneOf(pins[1]), NoQuota), f.Unpin(tombstoneOf(pins[2]), NoQuota))
		expect.Equal(t, "keys in the end", f.kinds(), map[string]int{"G": 2, "w": 2, "U": 2, "t": 3 * (seed + 1), "j": 3 * (seed + 1)})
	}
}

func TestTheLargestWritesFitATransaction(t *testing.T) {
	const seats = encoding.MaxSeats
	f := newFixture(t, func(o *Options) { o.Seats = seats })
	// Elements that are just small enough to count in full, for t late seats.
	large := engineOptions(f.o).Inline - 1
	var writes []*Write
	f.together(func() {
		for i := range 200 {
			writes = append(writes, f.write(func(t *tx) error {
				count := 1
				if i%10 == 9 {
					count = encoding.Faults(seats) + 3
				}
				for j := range count {
					t.setRaw(ofKept(here.Group, j).id(kzgfree.CID{byte(i)}).id(avid.PinID{}), make([]byte, large/int64(1+i%10%9)))
				}
				return nil
			}))
		}
	})
	f.wait(writes...)
}

func TestEveryCodeFitsTheLimits(t *testing.T) {
	maxValue := newFixture(t).opened.MaxValue // on a small disk
	for seats := encoding.MinSeats; seats <= encoding.MaxSeats; seats++ {
		inline := engineOptions(Options{Seats: seats}).Inline
		if seats <= 28 { // a swarm may grow so far while its stores are open
			inline = engineOptions(Options{Seats: encoding.MinSeats}).Inline
		}
		for _, class := range classes {
			for l := 1; l <= seats; l++ {
				code, err := encoding.NewCode(class, seats, l)
				if err != nil {
					continue
				}
				y := expect.Value(code.Layout(code.StripeSize()))
				// Two roots and two digests a seat, the bundles' hashes, and the rest of a header.
				if record := int64(32*(4*seats+1+y.Bundles()) + 256); record >= inline {
					t.Errorf("%v, n=%d, l=%d: a record of %d bytes would be in the value log", class, seats, l, record)
				}
				if value := int64(y.LineSize()); value > maxValue {
					t.Errorf("%v, n=%d, l=%d: a line of %d bytes is too large for Badger", class, seats, l, value)
				}
			}
		}
	}
}

func TestACommitStaysWithinOneLogFile(t *testing.T) {
	f := newFixture(t)
	var writes []*Write
	value := make([]byte, 5*mib)
	commits := f.together(func() {
		for i := range 5 {
			writes = append(writes, f.write(func(t *tx) error { t.setRaw(key(lineKey).index(i), value); return nil }))
		}
	})
	f.wait(writes...)
	expect.Equal(t, "commits", commits, 5)
}
