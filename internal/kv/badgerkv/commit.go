package badgerkv

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"time"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/kv"
)

type batch struct {
	reader
	written int64    // bytes for the memtable
	logged  int64    // bytes for the value log
	framing int64    // at least what the value log adds to those
	keys    [][]byte // that it has set or deleted
}

func (b *batch) Set(key, value []byte) error {
	b.written += entryBytes + int64(len(key))
	if size := int64(len(value)); size < b.engine.options.Inline {
		b.written += size
	} else {
		b.logged += size
		b.framing += entryBytes + int64(len(key))
	}
	b.keys = append(b.keys, key)
	return b.txn.Set(key, value)
}

func (b *batch) Delete(key []byte) error {
	b.written += entryBytes + int64(len(key))
	b.keys = append(b.keys, key)
	return b.txn.Delete(key)
}

func (b *batch) Full() bool {
	return b.written >= b.engine.limits.written || b.logged >= b.engine.limits.logged
}

// Update implements kv.Engine.
func (e *Engine) Update(write func(kv.Batch) error) error {
	e.writing.Lock()
	defer e.writing.Unlock()
	return e.withDB(func() error {
		if err := e.alarms.failure(); err != nil {
			return err
		}
		version := e.clock.latest()
		b := &batch{reader: reader{e, e.db.NewTransactionAt(version, true)}}
		defer b.txn.Discard()
		if err := write(b); err != nil || b.written == 0 {
			return err
		}
		return e.commit(b, version+1)
	})
}

func (e *Engine) commit(b *batch, version uint64) error {
	if b.logged > 0 && e.alarms.faulted.Load() { // starting the next log would wait for a lock for ever
		return errPanicked
	}
	if b.logged >= bulkBytes {
		e.beginBulk(b.logged + b.framing)
	}
	err := b.txn.CommitAt(version, nil)
	if err == nil {
		err = e.syncer.sync()
	}
	if err == nil && !e.home.reachable() {
		err = errors.New("the database was moved or deleted during a commit")
	}
	if e.alarms.fail(err); e.alarms.failure() != nil {
		return e.alarms.failure()
	}
	e.db.SetDiscardTs(e.clock.publish(version))
	e.followWriteLog()
	if b.logged >= bulkBytes {
		e.dropBehind(b.logged)
	}
	e.used.Add(b.written + b.logged)
	return nil
}

// On macOS Badger's sync ends in the drive's cache. A file's Sync goes through it, by
// F_FULLFSYNC. Tables need no help: Badger syncs its manifest in that way after each.
var logsNeedSync = runtime.GOOS == "darwin"

// syncer finishes what Badger's sync leaves undone.
type syncer struct {
	dir    string
	synced time.Time // the folder's time, once that is known to be its last change
	// logs has the files that may be written to, and active the last value log among them.
	logs   []string
	active uint64

	syncFile func(*os.File) error // lets tests listen
}

// sync syncs the folder if a file has appeared in it, and the logs where they need it.
func (s *syncer) sync() error {
	now := time.Now()
	info, err := os.Stat(s.dir)
	if err != nil {
		return err
	}
	changed := !info.ModTime().Equal(s.synced)
	if logsNeedSync {
		if err := s.syncLogs(changed); err != nil {
			return err
		}
	}
	if !changed {
		return nil
	}
	if err := durable.SyncDir(s.dir); err != nil {
		return err
	}
	if now.Sub(info.ModTime()) > timeGrain(info.ModTime()) {
		s.synced = info.ModTime()
	}
	return nil
}

// syncLogs takes the value logs first, since the write logs point into them.
func (s *syncer) syncLogs(changed bool) error {
	if changed {
		files := listFolder(s.dir)
		last, _ := files.lastValueLog()
		if s.logs = nil; s.active == 0 {
			s.active = last
		}
		for ; s.active < last; s.active++ {
			if err := s.syncLog(valueLogName(s.dir, s.active)); err != nil {
				return err
			}
		}
		s.logs = append(s.logs, valueLogName(s.dir, last))
		for _, file := range files.numbered(writeLogFile) {
			s.logs = append(s.logs, filepath.Join(s.dir, file.Name()))
		}
	}
	for _, name := range s.logs {
		if err := s.syncLog(name); err != nil {
			return err
		}
	}
	return nil
}

func (s *syncer) syncLog(name string) error {
	if s.syncFile == nil {
		s.syncFile = (*os.File).Sync
	}
	// Badger deletes a log only when its contents are elsewhere.
	if err := withFile(name, s.syncFile); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// timeGrain bounds how much later a change can come and still get the same time.
func timeGrain(modified time.Time) time.Duration {
	if modified.Nanosecond() == 0 {
		return 2 * time.Second
	}
	return 20 * time.Millisecond
}
