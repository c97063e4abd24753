package datastore

import (
	"cmp"
	"context"
	"errors"

	"github.com/dgraph-io/badger/v4"
)

const (
	// A value-log file is rewritten if at least this part of it is dead.
	deadFileRatio = 0.1
	// With no room to copy into, only a file that is all but dead can go.
	deadFileRatioWhenFull = 0.98
	// Reclaiming rewrites the whole index, so it waits for one part in this many
	// to be dead. That keeps its cost in proportion to what is deleted.
	deadParts = 50
	// Badger never reclaims the file that it is writing, and starts another only
	// when it is opened. With more files than this, that one does not matter.
	reopenBelowFiles = 256
)

// WorthReclaiming reports whether enough has been deleted for a Reclaim.
func (s *Store) WorthReclaiming() bool {
	state := s.ledger.Load()
	return state.Dead > 0 && (state.Dead > state.Totals.ShareBytes/deadParts || s.Room() < state.Dead)
}

// Reclaim returns the space of deleted shares to the file system. It returns the
// bytes that the database took before and takes now.
func (s *Store) Reclaim(ctx context.Context) (before, after int64, err error) {
	s.collecting.Lock()
	defer s.collecting.Unlock()
	before, files := s.diskUsage()
	var dead int64
	err = s.write(func(t *tx) error {
		dead = t.ledger.Dead
		t.setRaw(key(sentinelKey), nil)
		return nil
	}).Wait()
	if err != nil {
		return 0, 0, err
	}
	if dead > 0 && files < reopenBelowFiles || s.faulted.Load() {
		if err := s.exclusively(s.reopen); err != nil {
			s.noteDamage(err)
			return 0, 0, err
		}
	}
	if err := cmp.Or(s.flushMemTables(), s.rewriteFiles(ctx)); err != nil {
		return 0, 0, err
	}
	err = s.write(func(t *tx) error {
		t.ledger.Dead -= dead
		t.delete(key(sentinelKey))
		return nil
	}).Wait()
	after, _ = s.diskUsage()
	return before, after, err
}

func (s *Store) reopen() error {
	if s.db == nil {
		return errClosed
	}
	if err := s.closeDB(); err != nil {
		s.options.Log.Warn("the database did not close cleanly", "error", err)
	}
	if err := s.open(); err != nil {
		s.options.Log.Error("the database did not open again; restart the node", "error", err)
		return err
	}
	return nil
}

// flushMemTables moves recent deletions into tables. Badger learns that a value
// is dead only when a compaction meets both it and its deletion.
func (s *Store) flushMemTables() error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.db == nil {
		return errClosed
	}
	s.db.SetDiscardTs(s.clock.publish(s.clock.latest()))
	return s.db.DropPrefix(key(sentinelKey))
}

func (s *Store) rewriteFiles(ctx context.Context) error {
	s.life.RLock()
	defer s.life.RUnlock()
	if s.db == nil {
		return errClosed
	}
	err := s.db.Flatten(1)
	for err == nil && ctx.Err() == nil {
		ratio := deadFileRatio
		if free, _, _ := diskSpace(s.options.Dir); free < s.db.Opts().ValueLogFileSize+floorBytes {
			ratio = deadFileRatioWhenFull
		}
		err = guard(func() error { return s.db.RunValueLogGC(ratio) })
	}
	if errors.Is(err, badger.ErrNoRewrite) {
		return nil
	}
	return cmp.Or(err, ctx.Err())
}
