package badgerkv

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
)

const (
	noteFile = "NOTE"
	// A file system that cannot even be read must be unmounted to be mended, and open
	// files prevent that. So after so many times settleTime the process has to end.
	unreadableSettles = 10
)

// Ready implements kv.Engine.
func (e *Engine) Ready() (space kv.Space, err error) {
	err = e.tend(func() error {
		if err := e.home.checkPlace(e.options.Settle); err != nil {
			return err
		}
		e.setFloor()
		free, err := e.tendBallast()
		if space = e.spaceWith(free); err != nil || !e.alarms.unsure() {
			return err
		}
		// Only a disk that works lets Badger close.
		if free < space.Floor {
			return e.errFull(space.Floor - free)
		}
		return cmp.Or(e.writeNote(), fmt.Errorf("%w after an error: %v", kv.ErrStale, cmp.Or(e.alarms.failure(), errPanicked))) //nolint:errorlint // the failure is over
	})
	return space, err
}

// Probe implements kv.Engine.
func (e *Engine) Probe(note []byte) error {
	return e.tend(func() error {
		if err := e.home.checkPlace(e.options.Settle); err != nil {
			return err
		}
		e.note = note
		e.measure()
		return e.writeNote()
	})
}

// tend runs a look at the disk, and keeps track of how long the disk has been unreadable.
func (e *Engine) tend(look func() error) error {
	e.writing.Lock()
	defer e.writing.Unlock()
	return e.withDB(func() error {
		err := look()
		if err == nil && e.unreadable.IsZero() {
			return nil
		}
		_, unreadable := os.ReadFile(e.home.db.join(badger.KeyRegistryFileName))
		switch {
		case unreadable == nil || errors.Is(unreadable, fs.ErrNotExist) || errors.Is(unreadable, fs.ErrPermission):
			e.unreadable = time.Time{}
		case e.unreadable.IsZero():
			e.unreadable = time.Now()
		case time.Since(e.unreadable) > unreadableSettles*e.options.Settle:
			return fmt.Errorf("%w: %w", kv.ErrStuck, unreadable)
		}
		return err
	})
}

// writeNote writes in place, so that it takes no new space.
func (e *Engine) writeNote() error {
	file, err := os.OpenFile(e.home.db.join(noteFile), os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		if len(e.note) > 0 {
			_, err = file.Write(e.note)
			err = cmp.Or(err, file.Truncate(int64(len(e.note))))
		}
		err = cmp.Or(err, file.Sync(), file.Close())
	}
	if err == nil {
		err = canCreate(e.home.db.path)
	}
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) {
		return fault.NoSpace.Errorf("%w; free some space on that disk", err)
	}
	return err
}

// canCreate finds a folder that is locked, or a disk that is out of inodes, before Badger
// does. Badger does not survive a write log that it cannot make.
func canCreate(dir string) error {
	name := filepath.Join(dir, noteFile+".new")
	return cmp.Or(os.WriteFile(name, nil, 0o600), removeIfThere(name))
}
