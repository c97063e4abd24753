package datastore

import (
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func TestCapacityAndReserve(t *testing.T) {
	s, g := newShare(0, 90*kib), grantOf(alice, 0)
	size := int64(s.ShareSize())
	f := newFixture(t, func(o *Options) { o.Capacity, o.Reserve = 2*size+1, 40*mib })
	shares := f.fill(1, 2, 90*kib)
	expect.Equal(t, "room", f.Room(), 1)
	failsAs(t, f.CheckRoom(size), fault.NoSpace)
	failsAs(t, f.Save(s.whole(g)).Wait(), fault.NoSpace)
	failsAs(t, f.Save(s.spread(g, 1)).Wait(), fault.NoSpace)
	f.wait(f.Save(s.vote(g, finished)), f.Save(shares[0].whole(g)))
	failsAs(t, f.Restore(here, s.CID(), s.lines).Wait(), fault.NoSpace)
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 2)), NoQuota))

	f.free.Store(40*mib + size - 1)
	failsAs(t, f.Restore(here, s.CID(), s.lines).Wait(), fault.NoSpace)
	f.free.Add(1)
	f.wait(f.Restore(here, s.CID(), s.lines))
	f.serves(s, shares[0])
}

func TestUnpinningWorksWhenSomethingElseFillsTheDisk(t *testing.T) {
	f := newFixture(t)
	expect.Equal(t, "ballast on a disk with room", f.ballast(), 0)
	f.free.Store(200 * mib)
	shares := f.fill(0, 3, 50*kib)
	f.restart()
	f.free.Store(f.ballast()) // none is left
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 0)), NoQuota))
	expect.Equal(t, "room for shares in what the ballast gave back", f.Room(), 0)

	f.free.Store(0) // and it takes what the ballast gave back, too
	failsAs(t, f.Unpin(tombstoneOf(grantOf(alice, 1)), NoQuota).Wait(), fault.NoSpace)
	f.serves(shares[1:]...)
	crashed := f.clone()
	crashed.free.Store(0)
	_, err := crashed.tryOpen(crashed.o)
	failsAs(t, err, fault.NoSpace)
	crashed.free.Store(200 * mib)
	crashed.start()
	crashed.serves(shares[1:]...)

	f.free.Store(200 * mib)
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 1)), NoQuota))
}

func TestReclaimReturnsTheSpaceWhileReadsAndWritesGoOn(t *testing.T) {
	for name, keep := range map[string]func(i, count int) bool{
		"every tenth stays": func(i, _ int) bool { return i%10 == 0 },
		"the first stay":    func(i, count int) bool { return i < count/10 },
	} {
		t.Run(name, func(t *testing.T) {
			f, count := newFixture(t), sized(60, 20)
			var kept []share
			var unpinned int64
			for i, s := range f.fill(0, count, 900*kib) {
				if keep(i, count) {
					kept = append(kept, s)
				} else {
					f.Unpin(tombstoneOf(grantOf(alice, i)), NoQuota)
					unpinned += int64(s.ShareSize())
				}
			}
			f.wait(f.OpenUpload(grantOf(alice, 0)))
			expect.Equal(t, "worth reclaiming", f.WorthReclaiming(), true)
			var freed int64
			done := make(chan error, 1)
			go func() {
				before, after, err := f.Reclaim(t.Context(), false)
				freed = before - after
				done <- err
			}()
			for i := 0; len(done) == 0; i++ {
				// A value reads as damaged in the moment that it moves; Verify looks again.
				expect.Equal(t, "damaged", expect.Value(f.Verify(here, kept[i%len(kept)].CID())).Damaged, false)
				if i < 20 {
					kept = append(kept, f.fill(count+i, 1, 100)...)
				}
			}
			expect.OK(t, <-done)
			if freed < unpinned*95/100 {
				t.Errorf("%d of %d bytes came back", freed, unpinned)
			}
			expect.Equal(t, "worth reclaiming again", f.WorthReclaiming(), false)
			f.restart()
			f.serves(kept...)
			f.sound()
		})
	}
}

func TestReclaimCopiesNoMoreThanTheDiskHasRoomFor(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 6, 900*kib)
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 0)), NoQuota))
	f.free.Store(f.engine.Space().Floor + mib)
	expect.Equal(t, "bytes that came back without room to copy into", f.reclaim(), 0)
	expect.Equal(t, "still worth reclaiming", f.WorthReclaiming(), true)
	f.free.Add(4 * mib)
	expect.Equal(t, "space came back", f.reclaim() >= shares[0].ShareSize(), true)
	f.serves(shares[1:]...)
}

func TestOnlyAThoroughReclaimCopiesMuchToFreeLittle(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 20, 90*kib)
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 0)), NoQuota))
	expect.Equal(t, "bytes that came back", f.reclaim(), 0)
	before, after, err := f.Reclaim(t.Context(), true)
	expect.OK(t, err)
	expect.Equal(t, "space came back", before-after > 40*kib, true)
	f.serves(shares[1:]...)
}

// reclaim returns by how much the value logs shrink.
func (f *fixture) reclaim() (freed int) {
	logged := func() (total int) {
		for _, name := range f.files("db/*.vlog") {
			total += max(len(written(name))-logHeaderBytes, 0)
		}
		return total
	}
	before := logged()
	_, _, err := f.Reclaim(f.t.Context(), false)
	expect.OK(f.t, err)
	return before - logged()
}
