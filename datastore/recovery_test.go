package datastore

import (
	"errors"
	"os"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const syncTime = 5 * time.Millisecond

// inMemory runs a test in simulated time, on a store that holds one share.
func inMemory(t *testing.T, test func(t *testing.T, f *fixture, held share)) {
	synctest.Test(t, func(t *testing.T) {
		f := closedFixture(t)
		f.memory = memkv.New(syncTime)
		f.start()
		f.occupy()
		test(t, f, f.fill(0, 1, kib)[0])
	})
}

func TestAnIdleStoreNoticesAFailureAndOutlivesIt(t *testing.T) {
	for faults, kind := range map[memkv.Faults]fault.Kind{
		{Reads: true}: fault.Unavailable, {Writes: true}: fault.Unavailable, {Syncs: true}: fault.Unavailable, {Full: true}: fault.NoSpace,
	} {
		inMemory(t, func(t *testing.T, f *fixture, held share) {
			expect.OK(t, f.Trouble())
			f.memory.SetFaults(faults)
			time.Sleep(probeInterval + time.Second)
			failsAs(t, f.Trouble(), kind)
			failsAs(t, f.OpenUpload(grantOf(alice, 1)).Wait(), kind)
			expect.Equal(t, "served", f.serve(held) == nil, !faults.Reads)
			time.Sleep(time.Hour)
			f.memory.SetFaults(memkv.Faults{})
			time.Sleep(probeInterval + time.Second)
			expect.OK(t, f.Trouble())
			f.serves(held, f.fill(1, 1, kib)[0])
			expect.Equal(t, "ends, reports of damage", []int{len(f.Fatal()), len(f.Damaged())}, []int{0, 0})
		})
	}
}

func TestNothingIsAcknowledgedBetweenAFailedSyncAndAReopening(t *testing.T) {
	for _, lands := range []bool{false, true} {
		inMemory(t, func(t *testing.T, f *fixture, held share) {
			s := newShare(1, kib)
			f.memory.SetFaults(memkv.Faults{Syncs: true, Lands: lands})
			failsAs(t, f.Save(s.whole(grantOf(alice, 1))).Wait(), fault.Unavailable)
			f.memory.SetFaults(memkv.Faults{})
			failsAs(t, f.Save(s.whole(grantOf(alice, 1))).Wait(), fault.Unavailable)
			f.serves(held)
			<-f.Reopened()
			expect.OK(t, f.Trouble())
			expect.Equal(t, "it knows what reached the disk", f.Totals().Stripes == 2, lands)
			f.wait(f.Save(s.whole(grantOf(alice, 1))))
			f.sound()
			f.memory.Crash()
			f.restart()
			f.serves(held, s)
		})
	}
}

func TestAFailedReadIsNoVerdict(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fixture, held share) {
		f.memory.SetFaults(memkv.Faults{Reads: true})
		_, err := f.Verify(here, held.CID())
		failsAs(t, err, fault.Unavailable)
		_, err = f.Audit()
		expect.Equal(t, "failed, and as damage", []bool{err != nil, errors.Is(err, ErrDamaged)}, []bool{true, false})
		f.memory.SetFaults(memkv.Faults{})
		<-f.Reopened()
		f.serves(held)

		expect.Equal(t, "damaged", f.memory.Damage(ofStripe(lineKey, here.Group, held.CID()).index(0)), true)
		expect.Equal(t, "a verdict on wrong bytes", expect.Value(f.Verify(here, held.CID())).Damaged, true)
	})
}

func TestACrashKeepsOnlyWhatWasSynced(t *testing.T) {
	for _, afterSync := range []bool{false, true} {
		inMemory(t, func(t *testing.T, f *fixture, held share) {
			struck, s := false, newShare(2, kib)
			f.memory.CrashAt(2, afterSync, func() { struck = true })
			first := f.fill(1, 1, kib)[0]
			expect.Error(t, f.Save(s.whole(grantOf(alice, 2))).Wait(), memkv.ErrCrashed)
			expect.Error(t, f.serve(held), memkv.ErrCrashed)
			f.restart()
			f.serves(held, first)
			expect.Equal(t, "struck, kept", []bool{struck, f.serve(s) == nil}, []bool{true, afterSync})

			unsynced := f.Unpin(tombstoneOf(grantOf(alice, 0)), NoQuota)
			time.Sleep(syncTime / 2)
			f.memory.Crash()
			expect.Error(t, unsynced.Wait(), memkv.ErrCrashed)
			f.restart()
			f.serves(held)
		})
	}
}

func TestADiskThatHangsIsTrouble(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fixture, _ share) {
		f.memory.SetSyncTime(time.Hour)
		w := f.OpenUpload(grantOf(alice, 1))
		time.Sleep(stallTime + time.Second)
		failsAs(t, f.Trouble(), fault.Unavailable)
		f.wait(w)
		expect.OK(t, f.Trouble())
	})
}

func TestTooLittleRoomForAShareIsTrouble(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fixture, _ share) {
		f.memory.SetSize(f.reserve(f.engine.Space()) + 20*kib)
		failsAs(t, f.Save(newShare(1, 90*kib).whole(grantOf(alice, 1))).Wait(), fault.NoSpace)
		failsAs(t, f.Trouble(), fault.NoSpace)
		f.memory.SetSize(1 << 30)
		time.Sleep(probeInterval + time.Second)
		expect.OK(t, f.Trouble())
	})
}

func TestADiskRolledBackUnderTheStoreMustCatchUp(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fixture, held share) {
		f.wait(f.SetInformed(f.Seatings()[here.Group], true))
		earlier := f.memory.Copy()
		f.fill(1, 1, kib)
		f.memory.RollBack(earlier)
		<-f.Reopened()
		f.serves(held)
		expect.Equal(t, "stripes, informed", []any{f.Totals().Stripes, f.Seatings()[here.Group].Informed}, []any{int64(1), false})
	})
}

func TestAnotherNodesDatabaseUnderTheStoreEndsIt(t *testing.T) {
	inMemory(t, func(t *testing.T, f *fixture, held share) {
		other := closedFixture(t)
		other.memory, other.o.Node = memkv.New(0), sign.Public(bob)
		other.start()
		f.memory.RollBack(other.memory)
		version := f.memory.Version()
		expect.Equal(t, "it says why", strings.Contains((<-f.Fatal()).Error(), "another node"), true)
		expect.Equal(t, "refused", []bool{f.serve(held) != nil, f.Occupy(here).Wait() != nil, f.Trouble() != nil}, []bool{true, true, true})
		expect.Equal(t, "the disk's version", f.memory.Version(), version)
	})
}

func TestAVerdictOnOneDatabaseSetsNoOtherAside(t *testing.T) {
	for _, noticed := range []bool{false, true} {
		inMemory(t, func(t *testing.T, f *fixture, held share) {
			whole := f.memory.Copy()
			f.memory.DamageIndex()
			_, verdict := f.Audit()
			expect.Error(t, verdict, ErrDamaged)
			if f.memory.RollBack(whole); noticed {
				<-f.Reopened()
			}
			expect.Equal(t, "the folder", expect.Value(f.SetAside(verdict)), "")
			f.serves(held)
		})
	}
}

func TestASetAsideFolderSaysWhatItHeld(t *testing.T) {
	f := newFixture(t)
	f.fill(0, 3, 60*kib)
	totals := f.Totals()
	f.stop()
	flip(t, f.files("db/*.sst")[0], 1)
	f.start()
	expect.OK(t, os.Mkdir(f.path("damaged-20200102T030405.000000"), 0o700)) // as the first release left them
	folders := expect.Value(f.SetAsideFolders())
	expect.Equal(t, "folders", len(folders), 2)
	expect.Equal(t, "the older", folders[0], SetAsideFolder{Path: f.files("damaged-*")[0], Time: time.Date(2020, 1, 2, 3, 4, 5, 0, time.UTC)})
	last := folders[1]
	expect.Equal(t, "the newer", []any{last.Known, last.Totals, last.Groups, last.Bytes > totals.ShareBytes, strings.Contains(last.Reason, "checksum")},
		[]any{true, totals, []swarm.GroupID{here.Group, elsewhere.Group}, true, true})
	expect.Equal(t, "the log advises deleting", f.log.has("delete"), false)
}

// The write log can reach the disk without the values that it points to, if a sync fails.
func TestAShareTornByAFailedSyncIsNotBelieved(t *testing.T) {
	f := newFixture(t)
	whole, torn := f.fill(0, 1, 60*kib)[0], f.fill(1, 1, 60*kib)[0]
	crashed := f.clone()
	flipWithin(t, crashed.files("db/*.vlog"), torn.lines[0].Data())
	crashed.start()
	again := torn.vote(grantOf(alice, 1), avid.State{})
	again.Ack = true
	expect.Error(t, crashed.Save(again).Wait(), avid.ErrLacks)
	expect.Equal(t, "missing", expect.Value(crashed.Missing(here.Group, nil, 9)), []kzgfree.CID{torn.CID()})
	crashed.wait(crashed.Save(torn.whole(grantOf(alice, 1))))
	crashed.serves(whole, torn)
}

// unsyncable is an engine on a system like Windows.
type unsyncable struct{ kv.Engine }

func (e unsyncable) Open(admit func([]byte) error) (kv.Opened, error) {
	opened, err := e.Engine.Open(admit)
	opened.Unsynced = errors.New("it cannot sync")
	return opened, err
}

func TestASystemThatCannotSyncHoldsNoSeat(t *testing.T) {
	f := closedFixture(t)
	f.Store = expect.Value(openOn(unsyncable{memkv.New(0).Engine()}, f.o))
	g := grantOf(alice, 1)
	f.wait(f.OpenUpload(g))
	expect.OK(t, f.Trouble()) // for a gateway
	f.occupy()
	_, head := f.Head(here, headOf("h", 1, 1), NoQuota)
	for _, err := range []error{f.Trouble(), f.Save(newShare(1, 10).whole(g)).Wait(), f.Seal(here, sealOf(g, "", 1), NoQuota).Wait(), head} {
		if err == nil || !strings.Contains(err.Error(), "it cannot sync") {
			t.Errorf("have the error %v", err)
		}
	}
}
