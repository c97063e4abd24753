package badgerkv

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

const (
	// unsureFile is left by a Close after a failure. The next Open checks as after a crash.
	unsureFile = "UNSURE"
	// A lock that a panic left held would keep Badger's Close waiting for ever, and
	// so would a disk that takes no table.
	faultedCloseWait, closeWait = 500 * time.Millisecond, time.Minute
)

// The unexported methods in this file need the engine to themselves.

// Open implements kv.Engine.
func (e *Engine) Open(admit func([]byte) error) (opened kv.Opened, err error) {
	err = e.exclusively(func() (err error) {
		if e.db != nil {
			return errors.New("the database is open already")
		}
		if errors.Is(e.down, kv.ErrStuck) {
			return e.down
		}
		e.home.release()
		e.home, e.note = &dataFolder{}, nil
		if err := e.awaitMount(); err != nil {
			return err
		}
		if err := e.home.hold(e.options.Dir, admit); err != nil {
			return err
		}
		if opened, err = e.open(); err == nil {
			e.rememberMount()
		}
		return err
	})
	return opened, err
}

func (e *Engine) open() (opened kv.Opened, err error) {
	dir := e.home.db
	files := listFolder(dir.path)
	// Only a crash leaves a write log.
	crashed := len(files.numbered(writeLogFile)) > 0
	unsure := crashed || files.has(unsureFile)
	strays, err := e.openBadger(files, crashed, unsure)
	if err != nil {
		return opened, fmt.Errorf("opening %s: %w", dir.name, err)
	}
	e.clock.reset(e.db.MaxVersion())
	e.setFloor()
	e.measure()
	e.bulk, e.writeLog, e.syncer = bulk{}, "", syncer{dir: dir.path}
	opened = kv.Opened{Used: e.clock.latest() > 0, Doubtful: strays, MaxValue: e.limits.logFile, Unsynced: errUnsyncable}
	err = errors.Join(e.home.holdAnchor(), e.syncer.sync())
	if err == nil && unsure {
		opened.Torn, err = e.tornKeys()
	}
	if err == nil {
		err = removeIfThere(dir.join(unsureFile))
	}
	if err != nil {
		return opened, errors.Join(err, e.close())
	}
	return opened, nil
}

// openBadger changes no file of the database until all its checks have passed.
func (e *Engine) openBadger(files folder, crashed, unsure bool) (strays bool, err error) {
	dir := e.home.db.path
	if strays, err = verifyTables(dir, files, unsure); err != nil {
		return false, err
	}
	if strays && !crashed { // Badger would delete them, and go back in time
		return false, damaged("its manifest has been cut short")
	}
	if err := checkAccess(dir, files); err != nil {
		return false, err
	}
	if !crashed && files.holdsDatabase() && !files.has(labelFile) && e.options.Inspect != nil {
		if err := e.inspect(); err != nil {
			return false, err
		}
	}
	if err = e.checkDisk(files); err == nil && unsure {
		err = settleLogs(dir, files)
	}
	if err == nil {
		err = errors.Join(mendLogs(dir, files), mendKeyRegistry(dir), mendDiscards(dir, files), e.spareLastLog(dir))
	}
	if err != nil {
		return false, err
	}
	e.alarms = newAlarms(e.options.Log)
	return strays, guard(func() error {
		db, err := badger.OpenManaged(e.badgerOptions())
		if err == nil {
			e.db = db
		}
		return err
	})
}

// inspect shows the database to Options.Inspect without changing a file. One that cannot
// be read in that way passes, since it may only need mending.
func (e *Engine) inspect() (refusal error) {
	e.alarms, e.limits = newAlarms(e.options.Log), limitsFor(e.options, 0)
	_ = guard(func() error {
		db, err := badger.OpenManaged(e.badgerOptions().WithReadOnly(true))
		if err != nil {
			return err
		}
		defer db.Close()
		txn := db.NewTransactionAt(db.MaxVersion(), false)
		defer txn.Discard()
		refusal = e.options.Inspect(&reader{e, txn})
		return nil
	})
	return refusal
}

// tornKeys returns the keys of the last commit whose large values cannot be read. Badger
// goes on to its write log after the value log has failed to sync, so that can happen.
// The disk has just read every table, so a fault here is in the value's own spot.
func (e *Engine) tornKeys() (torn [][]byte, err error) {
	last := e.clock.latest()
	err = guard(func() error {
		txn := e.db.NewTransactionAt(last, false)
		defer txn.Discard()
		it := txn.NewIterator(badger.IteratorOptions{SinceTs: max(last, 1) - 1})
		defer it.Close()
		for it.Rewind(); it.Valid(); it.Next() {
			item, whole := it.Item(), false
			if item.ValueSize() > 0 && !e.faults.lost(item) {
				err := guard(func() error { return item.Value(func(value []byte) error { whole = len(value) > 0; return nil }) })
				if errors.Is(err, errPanicked) {
					e.alarms.faulted.Store(true)
					e.faults.note(item, e.alarms, true)
				}
			}
			if item.ValueSize() > 0 && !whole {
				torn = append(torn, item.KeyCopy(nil))
			}
		}
		return nil
	})
	if err != nil {
		e.alarms.faulted.Store(true)
	}
	return torn, err
}

// Close implements kv.Engine.
func (e *Engine) Close() error {
	return e.exclusively(func() error {
		err := e.home.named(e.close())
		if err == nil {
			e.home.release()
			e.home = nil
		}
		return err
	})
}

// close keeps the folders open. If it fails they must stay so, because Badger still uses them.
func (e *Engine) close() error {
	if e.db == nil {
		if errors.Is(e.down, kv.ErrStuck) {
			return e.down
		}
		return nil
	}
	scratch, err := e.prepareClose()
	if err == nil {
		err = e.closeBadger()
	}
	if scratch != "" {
		_ = os.RemoveAll(scratch) // it is in the folder for temporary files
	}
	if e.db, e.down = nil, errClosed; err != nil {
		e.down = fmt.Errorf("%w: %v", kv.ErrStuck, e.home.named(err)) //nolint:errorlint // its kind would promise that it passes
		return e.down
	}
	return nil
}

// prepareClose makes sure that Badger can write its last table. It would try for ever
// in a folder that is gone, and crash on a full disk. A database that has been deleted
// must still be closed to free its space, so it gets a scratch folder for that table.
func (e *Engine) prepareClose() (scratch string, err error) {
	dir := e.home.db
	switch {
	case e.home.anchor == nil || e.home.reachable():
	case e.home.deleted():
		if scratch, err = os.MkdirTemp("", "avidp2p-"); err != nil {
			return "", err
		}
		return scratch, dir.divert(scratch)
	default:
		return "", fmt.Errorf("the files of %s are not where they were", dir.name)
	}
	if err := e.checkDisk(listFolder(dir.path)); err != nil {
		return "", err
	}
	if e.alarms.unsure() {
		return "", durable.Replace(dir.join(unsureFile), nil)
	}
	return "", e.writeNote()
}

func (e *Engine) closeBadger() error {
	db, closed := e.db, make(chan error, 1)
	go func() { closed <- guard(db.Close) }()
	quiet, patience := e.alarms.quiet, time.After(closeWait)
	for {
		select {
		case err := <-closed:
			if err != nil { // every commit was synced when it was made
				e.options.Log.Warn("the database did not close cleanly", "error", e.home.named(err))
			}
			return nil
		case <-quiet:
			if quiet = nil; e.alarms.faulted.Load() {
				patience = time.After(faultedCloseWait)
			}
		case <-patience:
			if quiet == nil && e.alarms.faulted.Load() && locksFolders {
				return nil
			}
			return errors.New("closing it takes too long")
		}
	}
}

// restart starts new log files in the same folder. It runs between, if that is not
// nil, while Badger is closed. If it fails half-way, Ready asks for an Open.
func (e *Engine) restart(between func(dir string) error) error {
	if e.db == nil {
		return e.down
	}
	// After a failure only an Open may go on, because the store must hear what it finds.
	if err := errors.Join(e.alarms.failure(), e.home.checkPlace(e.options.Settle), e.checkDisk(listFolder(e.home.db.path))); err != nil {
		return err
	}
	err := e.close()
	if err != nil {
		return err
	}
	if between != nil {
		err = between(e.home.db.path)
	}
	if _, failure := e.open(); failure != nil {
		e.down = fmt.Errorf("%w: %v", kv.ErrStale, e.home.named(failure)) //nolint:errorlint // that Open decides what it is
		return failure
	}
	return err
}

func removeIfThere(name string) error {
	if err := os.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
