package badgerkv

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// mountMark returns the file that remembers a mount point.
//
// A bare mount point looks like an empty disk. Shares that were acknowledged there would
// be hidden once the real disk is mounted. So a file beside the data folder remembers that
// it was a mount point, and the node stores nothing until a disk is back or a person says so.
func (e *Engine) mountMark() string {
	return cmp.Or(e.options.MountMark, filepath.Clean(e.options.Dir)+".mounted")
}

// isMountPoint reports whether a disk is mounted on dir. It fails if there is no such folder.
func isMountPoint(dir string) (bool, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return false, err
	}
	parent, err := os.Stat(dir + "/..") // not cleaned, since dir may be a link
	return err == nil && (!sameDevice(info, parent) || isBound(dir)), err
}

// awaitMount reads a mark that is empty, for a disk on the data folder itself, or else has
// a data folder and the mount point of its disk, with a zero between them.
func (e *Engine) awaitMount() error {
	mark, err := os.ReadFile(e.mountMark())
	dir, point, above := strings.Cut(string(mark), "\x00")
	if !above {
		dir, point = e.options.Dir, e.options.Dir
	}
	if err != nil || dir != e.options.Dir {
		return nil //nolint:nilerr // no disk is remembered
	}
	if mounted, err := isMountPoint(point); mounted || err != nil && !above {
		return nil
	}
	return fmt.Errorf("%w: nothing is mounted on %s; mount its disk or a new one, or delete %s to store in that folder as it is",
		kv.ErrAbsent, point, e.mountMark())
}

// rememberMount ignores errors: the folder above may be one that the node cannot write to.
func (e *Engine) rememberMount() {
	mounted, _ := isMountPoint(e.home.top.path)
	var mark []byte
	if e.options.MountMark != "" {
		point := nearestMountPoint(e.options.Dir)
		mounted, mark = point != "", []byte(e.options.Dir+"\x00"+point)
	}
	if !mounted {
		_ = os.Remove(e.mountMark())
	} else if old, err := os.ReadFile(e.mountMark()); err != nil || !bytes.Equal(old, mark) {
		_ = durable.Replace(e.mountMark(), mark)
	}
}

// nearestMountPoint returns "" for a folder on the root file system.
func nearestMountPoint(dir string) string {
	dir, _ = filepath.EvalSymlinks(dir)
	for ; dir != "" && dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if mounted, _ := isMountPoint(dir); mounted {
			return dir
		}
	}
	return ""
}
