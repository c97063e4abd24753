package datastore

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/wake"
)

const (
	// The store tries its disk this often while that works, and while it does not.
	probeInterval, retryInterval = 5 * time.Second, time.Second
	// A disk that takes longer than this over one commit counts as failing.
	stallTime = 30 * time.Second
)

// health is what Trouble answers from. Its lock is the last in the order.
type health struct {
	worse wake.Signal

	mu      sync.Mutex
	trouble error
	// failed is set from a read or commit that broke off until the engine is opened
	// again. What is on the disk is unknown meanwhile, so nothing may be acknowledged.
	failed    bool
	busySince time.Time
	unsynced  error
	space     kv.Space
	refused   int64 // the size of the last write that found no room
}

func (h *health) change(f func()) {
	h.mu.Lock()
	defer h.mu.Unlock()
	f()
}

func (h *health) setSpace(space kv.Space) { h.change(func() { h.space = space }) }
func (h *health) noteRefusal(bytes int64) { h.change(func() { h.refused = bytes }) }

func (h *health) setOpened(space kv.Space, unsynced error) {
	h.change(func() { h.space, h.unsynced, h.failed = space, unsynced, false })
}

func (h *health) state() (failed bool, trouble error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.failed, h.trouble
}

// Trouble says why the store cannot write or read now, or returns nil. It does no I/O.
// The store tries its disk every few seconds, and recovers by itself or uses Fatal.
func (s *Store) Trouble() error {
	h, state := &s.health, s.ledger.Load()
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case h.trouble != nil:
		return h.trouble
	case !h.busySince.IsZero() && time.Since(h.busySince) > stallTime:
		return fault.Unavailable.Errorf("this node's disk has not answered for %v; check the disk", time.Since(h.busySince).Round(time.Second))
	case h.unsynced != nil && len(state.seatings) > 0:
		return errSeatsRefused(h.unsynced)
	}
	// What a Reclaim is copying comes back in a moment.
	if space := (kv.Space{Free: h.space.Free, Floor: h.space.Floor, Used: h.space.Used, Upkeep: h.space.Upkeep}); s.room(space, state.Totals) < max(h.refused, 1) {
		return s.noSpace(space)
	}
	h.refused = 0
	return nil
}

func errSeatsRefused(why error) error {
	return fault.Unavailable.Errorf("this node can hold no seat: %w; use it as a gateway only", why)
}

// Fatal delivers an error when the store cannot go on in this process. Close it, and
// end with that message, to be started again.
func (s *Store) Fatal() <-chan error { return s.fatal }

// Reopened delivers after the database has been opened again or set aside. It may be
// another one now, so drop whatever was read from it. Several times may count as one.
func (s *Store) Reopened() <-chan struct{} { return s.reopened }

// Damaged delivers an error when a read or write finds the database damaged.
// Let Audit confirm it before SetAside.
func (s *Store) Damaged() <-chan error { return s.damaged }

func offer(to chan error, err error) {
	select {
	case to <- err:
	default:
	}
}

// noteFailure acts on what an error says about the disk, and returns it in words for a user.
func (db *database) noteFailure(err error) error {
	switch {
	case err == nil:
	case errors.Is(err, ErrDamaged):
		offer(db.damaged, err)
	case errors.Is(err, kv.ErrFailed):
		return db.setTrouble(err)
	}
	return err
}

// setTrouble returns what Trouble now does.
func (db *database) setTrouble(err error) error {
	if fault.KindOf(err) == fault.Other {
		err = fault.Unavailable.Errorf("this node cannot use its disk: %w", err)
	}
	var before error
	db.health.change(func() {
		before, db.health.trouble = db.health.trouble, err
		db.health.failed = db.health.failed || errors.Is(err, kv.ErrFailed)
	})
	if before == nil {
		db.options.Log.Error("the store takes no writes until its disk works again; check the disk", "error", err)
		db.health.worse.Send()
	}
	return err
}

// clearTrouble does nothing if a read has failed since the disk was tried.
func (db *database) clearTrouble() {
	h := &db.health
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.trouble != nil && !h.failed {
		h.trouble = nil
		db.options.Log.Info("the store works again")
	}
}

// useDisk takes writing, and times how long the disk keeps it.
func (db *database) useDisk() (done func()) {
	db.writing.Lock()
	db.health.change(func() { db.health.busySince = time.Now() })
	return func() {
		db.health.change(func() { db.health.busySince = time.Time{} })
		db.writing.Unlock()
	}
}

// awaitRecovery lets the commit loop deal with a failure, and returns what still prevents writes.
func (db *database) awaitRecovery() error { return db.write(func(*tx) error { return nil }).Wait() }

// tendIdle tries the disk, and returns how long to wait before the next time.
func (db *database) tendIdle() time.Duration {
	defer db.useDisk()()
	if _, err := db.tend(true); err != nil {
		return retryInterval
	}
	return cmp.Or(db.opened.ProbeInterval, probeInterval)
}

// tend returns nil if a commit may go ahead. The caller holds writing.
func (db *database) tend(probe bool) (space kv.Space, err error) {
	_, trouble := db.health.state()
	switch {
	case errors.Is(db.down, ErrDamaged):
		return space, db.noteFailure(db.down)
	case db.ended, db.rest && !probe && trouble != nil:
		return space, trouble
	case db.down != nil:
		err = db.reopen(db.down)
	default:
		space, err = db.engine.Ready()
		if err == nil && (probe || trouble != nil) {
			err = db.probe()
		}
		failed, why := db.health.state()
		switch {
		case err == nil && !failed:
			db.health.setSpace(space)
			db.rest = false
			if trouble != nil {
				db.clearTrouble()
			}
			return space, nil
		case err == nil && space.Free < space.Floor:
			err = db.noSpace(space)
		case err == nil:
			err = db.reopen(why)
		case errors.Is(err, kv.ErrStale):
			err = db.reopen(err)
		case errors.Is(err, kv.ErrStuck):
			db.end(err)
		}
	}
	if db.rest = err != nil; db.rest {
		return space, db.setTrouble(db.noteFailure(err))
	}
	return db.engine.Space(), nil
}

// reopen closes the database, and opens the one that the folder now holds. After that, all
// that can be read is on the disk, so it is as safe to go on as after a crash.
func (db *database) reopen(why error) error {
	db.setDown(db.setTrouble(why))
	before, err := db.ledger.Load(), db.engine.Close()
	if err == nil {
		err = db.open()
	}
	if err == nil {
		db.options.Log.Warn("opened the database again", "folder", db.options.Dir, "stripes", db.ledger.Load().Totals.Stripes, "after", why)
		if before.Incarnation != db.ledger.Load().Incarnation && before.Totals.Stripes > 0 {
			db.options.Log.Warn("that is another database; unless the one before was deleted, it is whole where it lay, "+
				"and may hold the last copy of some shares", "stripes", before.Totals.Stripes)
		}
	}
	return db.afterOpen(err)
}

// afterOpen announces a database that is open again, or decides what its error means. A disk
// that is full, failing or absent is tried again, and damage is for SetAside. Nothing is guessed
// about any other error.
func (db *database) afterOpen(err error) error {
	switch {
	case err == nil:
		db.rest = false
		db.clearTrouble()
		db.reopened.Send()
		return nil
	case errors.Is(err, ErrDamaged):
		return db.setTrouble(db.down)
	case !errors.Is(err, kv.ErrFailed) && !errors.Is(err, kv.ErrAbsent) && !fault.NoSpace.Is(err):
		db.end(err)
	}
	db.setDown(db.setTrouble(err))
	return db.down
}

func (db *database) end(err error) {
	db.ended = true
	offer(db.fatal, fmt.Errorf("the store in %s cannot go on: %w", db.options.Dir, err))
}
