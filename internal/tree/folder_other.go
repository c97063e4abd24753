//go:build !unix

package tree

import (
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"time"
)

// setTime leaves a link with the time of its making: package os can set only that
// of its target.
func (f *folder) setTime(name string, mode fs.FileMode, t time.Time) error {
	if mode&fs.ModeSymlink != 0 {
		return nil
	}
	return supported(f.Chtimes(name, clamp(t), clamp(t)))
}

// SetTime gives a file the nearest modification time that package os can set.
func SetTime(path string, t time.Time) error { return os.Chtimes(path, clamp(t), clamp(t)) }

// clamp keeps a time within the years 1678 to 2262, outside which package os overflows.
func clamp(t time.Time) time.Time {
	const limit = math.MaxInt64/int64(time.Second) - 1
	return time.Unix(min(max(t.Unix(), -limit), limit), int64(t.Nanosecond()))
}

// move gives something in f the same name in another folder.
func (f *folder) move(name string, to *folder) error {
	return os.Rename(filepath.Join(f.Name(), name), filepath.Join(to.Name(), name))
}

// isOwn leaves it to the system's access lists.
func isOwn(fs.FileInfo) bool { return true }
