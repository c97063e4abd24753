package badgerkv

import (
	"cmp"
	"context"
	"errors"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/kv"
)

const (
	// A value-log file is rewritten if at least this part of it is dead. Whoever asks
	// for a thorough job prefers the space to the cost of copying the rest.
	deadFileRatio, thoroughDeadFileRatio = 0.1, 0.01
	// Dropping this key makes Badger flush. No other key may begin with it.
	sentinelKey = "~"
)

var errNoRoomToCopy = errors.New("the disk has no room for what lives in a file")

// Reclaim implements kv.Engine.
func (e *Engine) Reclaim(ctx context.Context, thorough bool) (r kv.Reclaimed, err error) {
	ratio := deadFileRatio
	if thorough {
		ratio = thoroughDeadFileRatio
	}
	e.upkeep.Lock()
	defer e.upkeep.Unlock()
	if err := e.inFolder(func(dir string) { r.Before = listFolder(dir).bytes() }); err != nil || e.clock.latest() == 0 {
		return kv.Reclaimed{Before: r.Before, After: r.Before}, err
	}
	if err := e.countDead(); err != nil {
		return kv.Reclaimed{}, err
	}
	// Badger never reclaims the file that it is writing, and starts another only
	// when that is full or when it is opened.
	var rotate bool
	err = e.inFolder(func(dir string) {
		active, info := listFolder(dir).lastValueLog()
		rotate = info != nil && float64(readDiscards(dir)[active]) > ratio*float64(allocatedBytes(info))
	})
	if rotate {
		err = e.exclusively(func() error { return e.restart(nil) })
	}
	if err == nil {
		err = e.rewriteFiles(ctx, ratio)
	}
	if r.Partly = errors.Is(err, errNoRoomToCopy); r.Partly {
		err = nil
	}
	e.writing.Lock()
	defer e.writing.Unlock()
	gone := e.inFolder(func(dir string) {
		r.After = listFolder(dir).bytes()
		e.measure()
	})
	return r, cmp.Or(err, gone)
}

// inFolder passes the path of the open database, which means nothing afterwards.
func (e *Engine) inFolder(look func(dir string)) error {
	return e.withDB(func() error {
		look(e.home.db.path)
		return nil
	})
}

// Recount implements kv.Engine.
func (e *Engine) Recount() error {
	e.upkeep.Lock()
	defer e.upkeep.Unlock()
	return e.exclusively(func() error { return e.restart(forgetDiscards) })
}

// countDead makes a compaction meet every deleted value with its deletion, which
// is how Badger learns that the value is dead.
func (e *Engine) countDead() error {
	if err := e.Check(); err != nil { // or the compaction would hide the damage
		return err
	}
	err := e.exclusively(func() error { // so that no reader keeps old versions alive
		if e.db == nil {
			return e.down
		}
		e.db.SetDiscardTs(e.clock.latest())
		return nil
	})
	if err == nil {
		err = e.flushMemTables()
	}
	if err != nil {
		return err
	}
	return e.withDB(func() error { return e.db.Flatten(1) })
}

// flushMemTables moves the latest commits into tables below the first level.
func (e *Engine) flushMemTables() error {
	space, err := e.Ready()
	if err != nil {
		return err
	}
	if space.Free < space.Floor {
		return e.errFull(space.Floor - space.Free)
	}
	if err := e.Update(func(b kv.Batch) error { return b.Set([]byte(sentinelKey), nil) }); err != nil {
		return err
	}
	return e.rewrite(func() error { return e.db.DropPrefix([]byte(sentinelKey)) })
}

// rewrite lets Badger write by itself while commits wait. An error counts as a failed commit.
func (e *Engine) rewrite(run func() error) error {
	e.writing.Lock()
	defer e.writing.Unlock()
	return e.withDB(func() error {
		if e.alarms.unsure() {
			return cmp.Or(e.alarms.failure(), errPanicked)
		}
		err := run()
		if errors.Is(err, badger.ErrNoRewrite) {
			return err
		}
		e.alarms.fail(err)
		return e.alarms.failure()
	})
}

// rewriteFiles copies what lives in mostly dead files, and deletes them.
func (e *Engine) rewriteFiles(ctx context.Context, ratio float64) (err error) {
	// A copy keeps its old version. Were a later deletion compacted away while the
	// copy is still in a memtable, the value would come back.
	defer e.clock.endRead(e.clock.beginRead())
	if err = e.rewriteFile(ratio); errors.Is(err, badger.ErrNoRewrite) {
		return nil
	} else if err != nil {
		return err
	}
	for err == nil && ctx.Err() == nil {
		err = e.rewriteFile(ratio)
	}
	if errors.Is(err, badger.ErrNoRewrite) {
		err = nil
	}
	return cmp.Or(e.flushMemTables(), ctx.Err(), err)
}

// rewriteFile takes the file with the most dead bytes, if the disk has room for its others.
func (e *Engine) rewriteFile(ratio float64) error {
	space, err := e.Ready()
	if err != nil {
		return err
	}
	defer e.copying.Store(0)
	var stranded map[string]bool
	err = e.withDB(func() (err error) {
		name, size, dead := deadestFile(e.home.db.path)
		if dead == 0 || float64(dead) < ratio*float64(size) {
			return badger.ErrNoRewrite
		}
		live := max(size-dead, 0)
		if e.copying.Store(live); e.Space().Free-live < space.Floor {
			return errNoRoomToCopy
		}
		stranded, err = e.strandedKeys(name)
		return err
	})
	if err == nil {
		err = e.rescue(stranded)
	}
	if err != nil {
		return err
	}
	// Badger begins by reading its latest version without a lock, so commits must wait.
	return e.rewrite(func() error {
		// An open iterator keeps the old file until the copies are synced.
		txn := e.db.NewTransactionAt(e.clock.latest(), false)
		defer txn.Discard()
		defer txn.NewIterator(badger.IteratorOptions{Prefix: []byte(sentinelKey)}).Close()
		if err := e.db.RunValueLogGC(ratio); err != nil {
			return err
		}
		return e.syncer.sync()
	})
}
