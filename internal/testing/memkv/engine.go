package memkv

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/kv"
)

const floorBytes = 1 << 20

var (
	errIO       = fmt.Errorf("%w: input/output error", kv.ErrFailed)
	errClosed   = errors.New("the database is closed")
	errInUse    = errors.New("another process is using the database")
	errReadOnly = errors.New("the disk is a read-only copy")
	errReplaced = fmt.Errorf("%w: it has been replaced", kv.ErrStale)
	errIndex    = fmt.Errorf("%w: a checksum of its index is wrong", kv.ErrDamaged)
)

// engine is one process's use of a disk, whose lock guards it.
type engine struct {
	disk        *Disk
	boot, swaps int
	// failed is set from a commit that failed until the next Open.
	failed bool
}

func when(condition bool, err error) error {
	if condition {
		return err
	}
	return nil
}

// locked runs f under the disk's lock, unless the engine is cut off.
func (e *engine) locked(f func(*Disk) error) error {
	e.disk.mu.Lock()
	defer e.disk.mu.Unlock()
	if e.boot != e.disk.boot {
		return ErrCrashed
	}
	return f(e.disk)
}

// opened is locked, for what needs the database that Open found.
func (e *engine) opened(f func(*Disk) error) error {
	return e.locked(func(d *Disk) error {
		if err := cmp.Or(when(d.user != e, errClosed), when(e.swaps != d.swaps, errReplaced)); err != nil {
			return err
		}
		return f(d)
	})
}

func (d *Disk) failing() error {
	return when(d.faults.Reads || d.faults.Writes || d.faults.Syncs, errIO)
}

func (e *engine) Open(admit func([]byte) error) (opened kv.Opened, err error) {
	err = e.locked(func(d *Disk) error {
		if err := cmp.Or(when(d.user != nil, errInUse), d.failing()); err != nil {
			return err
		}
		if e.swaps = d.swaps; d.db.label != nil {
			if err := admit(d.db.label); err != nil {
				return err
			}
		}
		if d.db.damaged {
			return errIndex
		}
		d.user, e.failed, opened = e, false, kv.Opened{Used: d.db.used, MaxValue: 64 << 20, ProbeInterval: d.probeInterval}
		return nil
	})
	return opened, err
}

func (e *engine) Close() error {
	e.disk.change(func() {
		if e.disk.user == e {
			e.disk.user = nil
		}
	})
	return nil
}

func (e *engine) SetLabel(label []byte) error {
	return e.opened(func(d *Disk) error {
		d.db.label = bytes.Clone(label)
		return nil
	})
}

func (e *engine) View(read func(kv.Reader) error) error {
	var r reader
	err := e.opened(func(d *Disk) error {
		r.tree = d.db.tree
		return when(d.faults.Reads, errIO)
	})
	if err != nil {
		return err
	}
	return read(r)
}

func (e *engine) Update(write func(kv.Batch) error) error {
	b := &batch{}
	err := e.opened(func(d *Disk) error {
		b.tree = d.db.fork().tree
		return when(d.faults.Reads || e.failed, errIO)
	})
	if err != nil {
		return err
	}
	if err := write(b); err != nil || len(b.changes) == 0 {
		return err
	}
	var syncTime time.Duration
	err = e.opened(func(d *Disk) error {
		d.commits, syncTime, e.failed = d.commits+1, d.syncTime, d.faults.Writes
		return cmp.Or(when(d.readOnly, errReadOnly), when(e.failed, errIO))
	})
	if err != nil {
		return err
	}
	time.Sleep(syncTime)
	return e.finishSync(b.changes)
}

func (e *engine) finishSync(changes []change) error {
	var struck *crash
	err := e.opened(func(d *Disk) error {
		if d.armed != nil && d.commits >= d.armed.commit {
			if struck = d.armed; struck.afterSync {
				d.apply(changes)
			}
			d.crash()
			return ErrCrashed
		}
		if e.failed = d.faults.Syncs; !e.failed || d.faults.Lands {
			d.apply(changes)
		}
		return when(e.failed, errIO)
	})
	if struck != nil && struck.then != nil {
		struck.then()
	}
	return err
}

// apply starts from the disk's own tree, which may have been damaged during the sync.
func (d *Disk) apply(changes []change) {
	d.db, d.version = d.db.fork(), d.version+1
	d.db.used = true
	for _, c := range changes {
		c.version = uint64(d.version)
		d.db.bytes += c.applyTo(d.db.tree)
	}
}

func (d *Disk) space() kv.Space {
	if d.faults.Full {
		return kv.Space{Floor: floorBytes}
	}
	return kv.Space{Free: max(d.size-d.db.bytes, 0), Floor: floorBytes}
}

func (e *engine) Space() (space kv.Space) {
	e.disk.change(func() { space = e.disk.space() })
	return space
}

func (e *engine) Ready() (space kv.Space, err error) {
	err = e.opened(func(d *Disk) error {
		space = d.space()
		return nil
	})
	return space, err
}

func (e *engine) Probe(note []byte) error {
	return e.opened(func(d *Disk) error {
		if d.failing() == nil && !bytes.Equal(d.db.note, note) {
			d.db.note = bytes.Clone(note)
		}
		return d.failing()
	})
}

func (e *engine) Check() error {
	return e.opened(func(d *Disk) error { return cmp.Or(when(d.faults.Reads, errIO), when(d.db.damaged, errIndex)) })
}

// Reclaim has nothing to do, since a deletion frees its space at once.
func (e *engine) Reclaim(context.Context, bool) (r kv.Reclaimed, err error) {
	err = e.opened(func(d *Disk) error {
		r.Before, r.After = d.db.bytes, d.db.bytes
		return d.failing()
	})
	return r, err
}

func (e *engine) Recount() error { return e.opened((*Disk).failing) }

func (e *engine) SetAside(reason string) (folder string, err error) {
	err = e.locked(func(d *Disk) error {
		if err := cmp.Or(when(e.swaps != d.swaps, errReplaced), d.failing()); err != nil {
			return err
		}
		folder = fmt.Sprint("damaged-", len(d.aside)+1)
		d.aside = append(d.aside, kv.Folder{Path: folder, Time: time.Now(), Bytes: d.db.bytes, Reason: reason, Note: d.db.note})
		d.db, d.user, d.version = emptyDatabase(), nil, d.version+1
		return nil
	})
	return folder, err
}

func (e *engine) SetAsideFolders() (folders []kv.Folder, err error) {
	err = e.locked(func(d *Disk) error {
		folders = slices.Clone(d.aside)
		return nil
	})
	return folders, err
}
