//go:build unix

package tree

import (
	"cmp"
	"io/fs"
	"math"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// setTime changes a link itself. It goes round package os, which follows links,
// and whose times overflow outside the years 1678 to 2262.
func (f *folder) setTime(name string, _ fs.FileMode, t time.Time) error {
	fd, err := f.fd()
	if err != nil {
		return err
	}
	return supported(setTimeAt(fd, name, t))
}

// SetTime gives a file the nearest modification time that its file system holds.
func SetTime(path string, t time.Time) error { return setTimeAt(unix.AT_FDCWD, path, t) }

func setTimeAt(fd int, name string, t time.Time) error {
	at, err := unix.TimeToTimespec(t)
	if err != nil { // this system counts seconds in 32 bits
		at = unix.NsecToTimespec(min(max(t.Unix(), math.MinInt32), math.MaxInt32) * 1e9)
	}
	return unix.UtimesNanoAt(fd, name, []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW)
}

// move gives something in f the same name in another folder. An os.Root could do
// that only by walking down to both from a common top.
func (f *folder) move(name string, to *folder) error {
	source, sourceErr := f.fd()
	target, targetErr := to.fd()
	if err := cmp.Or(sourceErr, targetErr); err != nil {
		return err
	}
	return unix.Renameat(source, name, target, name)
}

func (f *folder) fd() (_ int, err error) {
	if f.file == nil {
		if f.file, err = f.Open("."); err != nil {
			return 0, err
		}
	}
	return int(f.file.Fd()), nil
}

func isOwn(info fs.FileInfo) bool { return int(info.Sys().(*syscall.Stat_t).Uid) == os.Geteuid() }
