package badgerkv

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func TestAFailedSyncThatBadgerOnlyLogsFailsTheCommit(t *testing.T) {
	f := newFixture(t)
	f.put(0, 1, 60*kib)
	err := f.Update(func(b kv.Batch) error {
		f.alarms.Errorf(syncFailedLog+": %v", syscall.EIO)
		return errors.Join(b.Set(keyOf(1), noise(1, 60*kib)), b.Set(keyOf(2), noise(2, 60*kib)))
	})
	expect.Error(t, err, kv.ErrFailed)
	expect.Error(t, f.tryPut(3, 1, 10), kv.ErrFailed)
	expect.Equal(t, "what failed is seen", expect.Value(f.get(1)), nil)
	_, err = f.Ready()
	expect.Error(t, err, kv.ErrStale)
	expect.Error(t, f.Recount(), kv.ErrFailed)

	expect.OK(t, f.Close())
	flipWithin(t, f.files("*.vlog"), noise(1, 60*kib)) // as the disk has it
	expect.Equal(t, "torn", f.start().Torn, [][]byte{keyOf(1)})
	f.holds(0, 1, 60*kib)
	f.put(3, 1, 10)
	expect.Equal(t, "torn after a clean stop", f.restart().Torn, nil)
}

func TestAFaultLosesAValueOnlyIfItComesAgainOnAWorkingDisk(t *testing.T) {
	needsUnixFiles(t)
	f := newFixture(t)
	f.put(0, 1, 60*kib)
	f.put(1, 1, 10)
	fault := func() {
		name := f.files("*.vlog")[0]
		data := written(name)
		expect.OK(t, os.Truncate(name, 0))
		for range 2 {
			if value, err := f.get(0); len(value) > 0 || errors.Is(err, kv.ErrDamaged) {
				t.Fatalf("a fault gives %d bytes and %v", len(value), err)
			}
		}
		expect.OK(t, os.WriteFile(name, append(data, make([]byte, 8)...), 0o600))
	}
	fault()
	_, err := f.Ready()
	expect.Error(t, err, kv.ErrStale)
	f.restart()
	f.holds(0, 1, 60*kib)

	fault()
	f.restart()
	expect.Equal(t, "the value after a second fault", expect.Value(f.get(0)), nil)
	f.put(0, 1, 60*kib)
	f.holds(0, 1, 60*kib)
}

func TestLogsAreSyncedWhereBadgersSyncIsNotEnough(t *testing.T) {
	defer func(before bool) { logsNeedSync = before }(logsNeedSync)
	logsNeedSync = true
	f := newFixture(t)
	var synced []string
	var failure error
	f.syncer.syncFile = func(file *os.File) error {
		synced = append(synced, filepath.Base(file.Name()))
		return failure
	}
	f.put(0, 1, 60*kib)
	expect.Equal(t, "synced", synced, []string{"000001.vlog", "00001.mem"})
	f.put(1, 1, 6*mib)
	synced = nil
	f.put(2, 1, 6*mib)
	expect.Equal(t, "synced when a log fills up", synced, []string{"000001.vlog", "000002.vlog", "00001.mem"})
	failure = syscall.EIO
	expect.Error(t, f.tryPut(3, 1, 10), kv.ErrFailed)
}

func TestSpaceComesBackAfterItsCountsAreLost(t *testing.T) {
	f := newFixture(t)
	f.put(0, 2, 900*kib)
	expect.OK(t, f.Update(func(b kv.Batch) error { return b.Delete(keyOf(0)) }))
	expect.OK(t, errors.Join(f.countDead(), f.Close()))
	expect.Equal(t, "the counts read as Badger wrote them", readDiscards(f.dir())[1]/kib, 900)
	// A file number that would keep Badger looking for ever.
	expect.OK(t, withFile(f.files(discardFile)[0], func(file *os.File) error { _, err := file.Write([]byte{0xff}); return err }))
	f.start()
	expect.Value(f.Reclaim(t.Context(), false))
	expect.Equal(t, "the file is gone", slices.Contains(f.files("*.vlog"), valueLogName(f.dir(), 1)), false)
	f.holds(1, 1, 900*kib)
}

func TestADiskThatStaysUnreadableEndsTheProcess(t *testing.T) {
	needsUnixFiles(t)
	f := newFixture(t)
	// Reading a folder as a file fails with neither "not found" nor "denied".
	anchor := f.files("KEYREGISTRY")[0]
	expect.OK(t, errors.Join(os.Rename(anchor, anchor+".kept"), os.Mkdir(anchor, 0o700)))
	_, err := f.Ready()
	expect.Equal(t, "fails, for good", []bool{err != nil, errors.Is(err, kv.ErrStuck)}, []bool{true, false})
	f.unreadable = f.unreadable.Add(-unreadableSettles * f.options.Settle)
	_, err = f.Ready()
	expect.Error(t, err, kv.ErrStuck)
}
