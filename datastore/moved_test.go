//go:build linux

package datastore

import (
	"cmp"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

// unavailable skips a test that the machine cannot run, except in CI.
func unavailable(t *testing.T, why ...any) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why...)
	}
	t.Skip(why...)
}

func mount(t *testing.T, source, dir, kind string, flags uintptr) {
	t.Helper()
	if err := syscall.Mount(source, dir, kind, flags, ""); err != nil {
		unavailable(t, "cannot mount:", err)
	}
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
}

// crashedWith returns the folder of a killed node, whose shares are known only to its write log.
func crashedWith(t *testing.T) (*fixture, []share) {
	f := newFixture(t)
	shares := append(f.fill(0, 2, 60*kib), f.fill(2, 1, kib)...)
	f.wait(f.SetInformed(f.Seatings()[here.Group], true))
	defer f.stop()
	return f.clone(), shares
}

func TestTheRealDatabaseAppearsUnderARunningStore(t *testing.T) {
	swap := func(name string) func(*testing.T, string, string) {
		return func(t *testing.T, proper, dir string) {
			expect.OK(t, os.Rename(filepath.Join(dir, name), filepath.Join(t.TempDir(), "old")))
			expect.OK(t, os.Rename(filepath.Join(proper, name), filepath.Join(dir, name)))
		}
	}
	for name, appear := range map[string]func(t *testing.T, proper, dir string){
		"mounted over": func(t *testing.T, proper, dir string) { mount(t, proper, dir, "", syscall.MS_BIND) },
		"data swapped": swap(""),
		"db swapped":   swap("db"),
		"deleted first": func(t *testing.T, proper, dir string) {
			expect.OK(t, os.RemoveAll(dir))
			expect.OK(t, os.Rename(proper, dir))
		},
	} {
		t.Run(name, func(t *testing.T) {
			proper, shares := crashedWith(t)
			f := newFixture(t)
			f.fill(7, 1, kib)
			appear(t, proper.o.Dir, f.o.Dir)
			defer f.stop()
			failsAs(t, f.OpenUpload(grantOf(alice, 9)).Wait(), fault.Unavailable)
			f.awaitReopening()
			f.serves(shares...)
			expect.Equal(t, "informed, having missed what the other was told", f.Seatings()[here.Group].Informed, false)
			f.restart()
			f.serves(shares...)
			expect.Equal(t, "folders set aside", f.files("damaged-*"), nil)
		})
	}
}

func TestClosingTouchesNothingThatHasTakenTheFoldersPlace(t *testing.T) {
	proper, _ := crashedWith(t)
	f, old := newFixture(t), filepath.Join(t.TempDir(), "old")
	shares := f.fill(7, 1, kib)
	expect.OK(t, os.Rename(f.o.Dir, old))
	expect.OK(t, os.Rename(proper.o.Dir, f.o.Dir))
	before := digests(f.o.Dir)
	f.stop()
	expect.Equal(t, "the files", digests(f.o.Dir), before)
	f.o.Dir = old
	f.start()
	f.serves(shares...)
}

func TestFilesSwappedWithinTheFolderEndTheProcess(t *testing.T) {
	proper, shares := crashedWith(t)
	f := newFixture(t)
	for _, name := range proper.files("db/*") {
		expect.OK(t, os.Rename(name, f.path("db/"+filepath.Base(name))))
	}
	before := digests(f.o.Dir)
	f.await("the end", func() bool { return len(f.Fatal()) > 0 })
	f.stop()
	expect.Equal(t, "the files", digests(f.o.Dir), before)
	restarted := f.clone()
	restarted.start()
	restarted.serves(shares...)
}

func TestAFolderThatIsAwayForAMomentIsUsedAgain(t *testing.T) {
	f := closedFixture(t)
	f.settle = time.Hour
	f.start()
	f.occupy()
	shares, away := f.fill(0, 2, 60*kib), f.o.Dir+".away"
	expect.OK(t, os.Rename(f.o.Dir, away))
	f.tendIdle()
	failsAs(t, f.Trouble(), fault.Unavailable)
	failsAs(t, f.OpenUpload(grantOf(alice, 9)).Wait(), fault.Unavailable)
	expect.Equal(t, "vanished", expect.Value(f.Audit()), false)
	f.serves(shares...)
	expect.OK(t, os.Rename(away, f.o.Dir))
	f.await("recovery", func() bool { return f.Trouble() == nil })
	f.serves(append(shares, f.fill(2, 1, kib)...)...)
}

func TestAnEmptyFolderIsFilledAgainUnaided(t *testing.T) {
	for name, empty := range map[string]func(*fixture) error{
		"data deleted": func(f *fixture) error { return os.RemoveAll(f.o.Dir) },
		"db deleted":   func(f *fixture) error { return os.RemoveAll(f.path("db")) },
		"db emptied": func(f *fixture) error {
			for _, name := range f.files("db/*") {
				expect.OK(f.t, os.Remove(name))
			}
			return nil
		},
		"data renamed": func(f *fixture) error { return os.Rename(f.o.Dir, f.o.Dir+".old") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			shares := f.fill(0, 2, 60*kib)
			expect.OK(t, empty(f))
			f.awaitReopening()
			expect.Equal(t, "fetched", f.heal(shares), 2)
			f.restart()
			f.serves(shares...)
			expect.Equal(t, "folders set aside", f.files("damaged-*"), nil)
			if name == "data renamed" {
				f.o.Dir += ".old"
				f.restart()
				f.serves(shares...)
			}
		})
	}
}

func TestNothingIsAcknowledgedOnABareMountPoint(t *testing.T) {
	f, disk := closedFixture(t), t.TempDir()
	f.settle = time.Hour
	expect.OK(t, os.Mkdir(f.o.Dir, 0o700))
	mount(t, disk, f.o.Dir, "", syscall.MS_BIND)
	f.start()
	f.occupy()
	shares := f.fill(0, 1, 60*kib)
	f.stop()
	expect.OK(t, syscall.Unmount(f.o.Dir, 0))

	f.start()
	failsAs(t, f.Occupy(here).Wait(), fault.Unavailable)
	failsAs(t, f.Trouble(), fault.Unavailable)
	expect.Equal(t, "files on the mount point", f.files("*"), nil)
	mount(t, disk, f.o.Dir, "", syscall.MS_BIND)
	f.awaitReopening()
	f.serves(shares...)

	// A disk that stays away is given up only by a person, and stays whole.
	f.settle = 5 * time.Millisecond
	f.restart()
	expect.OK(t, syscall.Unmount(f.o.Dir, syscall.MNT_DETACH))
	f.await("the advice", func() bool { return f.Trouble() != nil && strings.Contains(f.Trouble().Error(), ".mounted") })
	expect.Equal(t, "files on the mount point", f.files("*"), nil)
	expect.OK(t, os.Remove(f.o.Dir+".mounted"))
	f.awaitReopening()
	f.occupy()
	expect.Equal(t, "stripes", f.Totals().Stripes, 0)
	mount(t, disk, f.o.Dir, "", syscall.MS_BIND)
	f.awaitReopening()
	f.serves(shares...)
	f.stop()
}

func TestAnIdleStoreNoticesAFolderThatTakesNoWrites(t *testing.T) {
	f := newFixture(t)
	shares := f.fill(0, 1, 60*kib)
	lock := func(on bool) { setLocked(t, f.path("db"), on) }
	lock(true)
	defer lock(false)
	f.tendIdle()
	failsAs(t, f.Trouble(), fault.Unavailable)
	expect.Equal(t, "names the folder", strings.Contains(f.Trouble().Error(), f.path("db")), true)
	failsAs(t, f.OpenUpload(grantOf(alice, 9)).Wait(), fault.Unavailable)
	f.serves(shares...)
	lock(false)
	f.await("recovery", func() bool { return f.Trouble() == nil })
	f.serves(f.fill(1, 1, kib)...)
}

// setLocked keeps even root from changing a file or a folder.
func setLocked(t *testing.T, name string, on bool) {
	if os.Getuid() != 0 {
		expect.OK(t, os.Chmod(name, map[bool]fs.FileMode{true: 0o500, false: 0o700}[on]))
		return
	}
	const immutable = 0x10
	file := expect.Value(os.Open(name))
	defer file.Close()
	flags, err := unix.IoctlGetUint32(int(file.Fd()), unix.FS_IOC_GETFLAGS)
	if flags &^= immutable; on {
		flags |= immutable
	}
	if err = cmp.Or(err, unix.IoctlSetPointerInt(int(file.Fd()), unix.FS_IOC_SETFLAGS, int(flags))); err != nil {
		unavailable(t, "this file system cannot lock a file:", err)
	}
}

func TestAFileThatCannotBeOpenedStopsTheStoreWithItsName(t *testing.T) {
	for _, pattern := range []string{"DISCARD", "MANIFEST", "KEYREGISTRY", "*.vlog", "*.sst"} {
		f := newFixture(t)
		shares := f.fill(0, 1, 60*kib)
		f.stop()
		name := f.files("db/" + pattern)[0]
		setLocked(t, name, true)
		store, err := f.tryOpen(f.o)
		if err == nil && pattern == discardFile && os.Getuid() != 0 { // which could be replaced
			expect.OK(t, store.Close())
		} else if setLocked(t, name, false); err == nil || !strings.Contains(err.Error(), name) {
			t.Fatalf("with %s locked, the error is %v", pattern, err)
		}
		f.start()
		f.serves(shares...)
	}
}
