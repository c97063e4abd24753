package datastore

import (
	"cmp"
	"context"
	"errors"

	"github.com/dgraph-io/badger/v4"
)

const (
	// A value-log file is rewritten if at least this part of it is dead. Whoever asks
	// for a thorough job prefers the space to the cost of copying the rest.
	deadFileRatio, thoroughDeadFileRatio = 0.1, 0.01
	// Reclaiming rewrites the whole index, so it waits for one part in this many
	// to be dead. That keeps its cost in proportion to what is deleted.
	deadParts = 50
)

var errNoRoomToCopy = errors.New("the disk has no room for what lives in a file")

// WorthReclaiming reports whether enough has been deleted for a Reclaim.
func (s *Store) WorthReclaiming() bool {
	state := s.ledger.Load()
	free, _, _ := s.options.disk(s.options.Dir)
	return state.Dead > 0 && (state.Dead > state.Totals.ShareBytes/deadParts || free-s.reserve() < state.Dead)
}

// Reclaim returns the space of deleted shares to the file system. It returns the
// bytes that the database took before and takes now.
func (s *Store) Reclaim(ctx context.Context, thorough bool) (before, after int64, err error) {
	ratio := deadFileRatio
	if thorough {
		ratio = thoroughDeadFileRatio
	}
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	dir := s.path(dbFolder)
	before = listFolder(dir).bytes()
	dead := s.ledger.Load().Dead
	if err := s.countDead(); err != nil {
		return 0, 0, err
	}
	// Badger never reclaims the file that it is writing, and starts another only
	// when that is full or when it is opened.
	active, info := listFolder(dir).lastValueLog()
	if info != nil && float64(readDiscards(dir)[active]) > ratio*float64(allocatedBytes(info)) {
		err = s.exclusively(func() error { return s.reopen(nil) })
	}
	if err == nil {
		err = s.rewriteFiles(ctx, ratio)
	}
	if errors.Is(err, errNoRoomToCopy) { // what is dead still counts, for the next time
		err = nil
	} else if err == nil {
		err = s.write(func(t *tx) error {
			t.ledger.Dead -= dead
			set(t, key(ledgerKey), t.ledger)
			return nil
		}).Wait()
	}
	return before, listFolder(dir).bytes(), err
}

// countDead makes a compaction meet every deleted value with its deletion, which
// is how Badger learns that the value is dead.
func (s *Store) countDead() error {
	if err := s.checkFiles(); err != nil { // or the compaction would hide the damage
		return err
	}
	err := s.exclusively(func() error { // so that no reader keeps old versions alive
		if s.db != nil {
			s.db.SetDiscardTs(s.clock.latest())
		}
		return s.down
	})
	if err == nil {
		err = s.flushMemTables()
	}
	if err != nil {
		return err
	}
	return s.withDB(func(db *badger.DB) error { return db.Flatten(1) })
}

// flushMemTables moves the latest commits into tables below the first level.
func (s *Store) flushMemTables() error {
	if err := s.write(func(t *tx) error { t.setRaw(key(sentinelKey), nil); return nil }).Wait(); err != nil {
		return err
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	return s.withDB(func(db *badger.DB) error { return db.DropPrefix(key(sentinelKey)) })
}

func (s *Store) withDB(use func(*badger.DB) error) error {
	s.life.RLock()
	defer s.life.RUnlock()
	if s.db == nil {
		return s.down
	}
	return guard(func() error { return use(s.db) })
}

// rewriteFiles copies what lives in mostly dead files, and deletes them.
func (s *Store) rewriteFiles(ctx context.Context, ratio float64) (err error) {
	// A copy keeps its old version. Were a later deletion compacted away while the
	// copy is still in a memtable, the value would come back.
	defer s.clock.endRead(s.clock.beginRead())
	if err = s.rewriteFile(ratio); errors.Is(err, badger.ErrNoRewrite) {
		return nil
	} else if err != nil {
		return err
	}
	for err == nil && ctx.Err() == nil {
		err = s.rewriteFile(ratio)
	}
	if errors.Is(err, badger.ErrNoRewrite) {
		err = nil
	}
	return cmp.Or(s.flushMemTables(), ctx.Err(), err)
}

// rewriteFile takes the file with the most dead bytes, if the disk has room for its others.
func (s *Store) rewriteFile(ratio float64) error {
	if s.alarms.faulted.Load() {
		return errors.New("a damaged file is in the way; try again")
	}
	dir := s.path(dbFolder)
	name, size, dead := deadestFile(dir)
	if dead == 0 || float64(dead) < ratio*float64(size) {
		return badger.ErrNoRewrite
	}
	live := max(size-dead, 0)
	s.copying.Store(live)
	defer s.copying.Store(0)
	if free, _, _ := s.options.disk(dir); free-live < s.floor.Load() {
		return errNoRoomToCopy
	}
	if err := s.rescue(name); err != nil {
		return err
	}
	// Badger begins by reading its latest version without a lock, so commits must wait.
	s.writing.Lock()
	defer s.writing.Unlock()
	err := s.withDB(func(db *badger.DB) error { return db.RunValueLogGC(ratio) })
	if errors.Is(err, errPanicked) {
		s.alarms.faulted.Store(true)
	}
	return err
}
