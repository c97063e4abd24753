//go:build linux

package datastore

import (
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
)

func run(t *testing.T, command ...string) {
	t.Helper()
	if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
		unavailable(t, command[0], err, string(output))
	}
}

// onImage returns a closed store whose data folder is the file system in an image.
func onImage(t *testing.T, image string) *fixture {
	f := closedFixture(t)
	expect.OK(t, os.Mkdir(f.o.Dir, 0o700))
	run(t, "mount", "-o", "loop", image, f.o.Dir)
	t.Cleanup(func() {
		f.stop()
		_ = syscall.Unmount(f.o.Dir, syscall.MNT_DETACH)
	})
	return f
}

func TestAFileSystemThatShutsDownEndsTheProcessAndLosesNothing(t *testing.T) {
	image := filepath.Join(t.TempDir(), "image")
	run(t, "mkfs.ext4", "-q", image, "64M")
	f := onImage(t, image)
	f.start()
	f.occupy()
	shares := append(f.fill(0, 2, 60*kib), f.fill(2, 1, kib)...)

	const shutdown, withoutFlushing = 0x8004587d, 2
	root := expect.Value(os.Open(f.o.Dir))
	defer root.Close()
	expect.OK(t, unix.IoctlSetPointerInt(int(root.Fd()), shutdown, withoutFlushing))
	f.tendIdle()
	failsAs(t, f.Trouble(), fault.Unavailable)
	failsAs(t, f.OpenUpload(grantOf(alice, 9)).Wait(), fault.Unavailable)
	f.await("the end", func() bool { return len(f.Fatal()) > 0 })
	expect.Equal(t, "reports of damage", len(f.Damaged()), 0)

	run(t, "cp", image, image+".after") // this process keeps the first one busy
	restarted := onImage(t, image+".after")
	restarted.start()
	restarted.serves(shares...)
}

// The image lies on a disk that runs out of space, so the system drops what it could not write.
func TestAStoreOutlivesARealFailedSync(t *testing.T) {
	below := t.TempDir()
	mount(t, "tmpfs", below, "tmpfs", 0)
	run(t, "mount", "-o", "remount,size=40m", below)
	image, filler := filepath.Join(below, "image"), filepath.Join(below, "filler")
	run(t, "mkfs.ext4", "-q", "-O", "^has_journal", "-e", "continue", "-E", "lazy_itable_init=0", image, "200M")
	f := onImage(t, image)
	f.start()
	f.occupy()
	shares, s := f.fill(0, 2, 60*kib), newShare(2, 900*kib)

	expect.Error(t, os.WriteFile(filler, make([]byte, 40*mib), 0o600), syscall.ENOSPC)
	failsAs(t, f.Save(s.whole(grantOf(alice, 2))).Wait(), fault.Unavailable)
	expect.OK(t, os.Remove(filler))
	f.awaitReopening()
	expect.Equal(t, "stripes", f.Totals().Stripes, 2)
	f.wait(f.Save(s.whole(grantOf(alice, 2))))

	f.stop()
	_ = exec.Command("sync", "-f", f.o.Dir).Run() // the first may only report the earlier failure
	run(t, "sync", "-f", f.o.Dir)
	after := filepath.Join(t.TempDir(), "image")
	run(t, "cp", image, after) // which has nothing that is only in memory
	restarted := onImage(t, after)
	restarted.start()
	restarted.serves(append(shares, s)...)
}
