package badgerkv

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// A bare mount point looks like an empty disk. Shares that were acknowledged there would
// be hidden once the real disk is mounted. So a file beside the data folder remembers that
// it was a mount point, and the disk gets so many times settleTime to come back.
const mountSettles = 40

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
	if e.unmounted.IsZero() {
		e.unmounted = time.Now()
	}
	patience := mountSettles * e.options.Settle
	if time.Since(e.unmounted) >= patience {
		return nil
	}
	return fmt.Errorf("%w: nothing is mounted on %s; mount it, or the node uses that folder as it is after %v, or at once if you delete %s",
		kv.ErrAbsent, e.options.Dir, patience, e.mountMark())
}

// rememberMount ignores errors: the folder above may be one that the node cannot write to.
func (e *Engine) rememberMount() {
	e.unmounted = time.Time{}
	if mounted, _ := isMountPoint(e.home.top.path); mounted {
		_ = durable.Create(e.mountMark(), nil)
	} else {
		_ = os.Remove(e.mountMark())
	}
}
