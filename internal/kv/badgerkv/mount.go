package badgerkv

import (
	"fmt"
	"os"
	"path/filepath"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// mountMark returns the file that remembers a mount point.
//
// A bare mount point looks like an empty disk. Shares that were acknowledged there would
// be hidden once the real disk is mounted. So a file beside the data folder remembers that
// it was a mount point, and the node stores nothing until a disk is back or a person says so.
func (e *Engine) mountMark() string { return filepath.Clean(e.options.Dir) + ".mounted" }

// isMountPoint reports whether a disk is mounted on dir. It fails if there is no such folder.
func isMountPoint(dir string) (bool, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return false, err
	}
	parent, err := os.Stat(dir + "/..") // not cleaned, since dir may be a link
	return err == nil && (!sameDevice(info, parent) || isBound(dir)), err
}

func (e *Engine) awaitMount() error {
	mounted, err := isMountPoint(e.options.Dir)
	if _, unmarked := os.Stat(e.mountMark()); mounted || err != nil || unmarked != nil {
		return nil
	}
	return fmt.Errorf("%w: nothing is mounted on %s; mount its disk or a new one, or delete %s to store in that folder as it is",
		kv.ErrAbsent, e.options.Dir, e.mountMark())
}

// rememberMount ignores errors: the folder above may be one that the node cannot write to.
func (e *Engine) rememberMount() {
	if mounted, _ := isMountPoint(e.home.top.path); mounted {
		_ = durable.Create(e.mountMark(), nil)
	} else {
		_ = os.Remove(e.mountMark())
	}
}
