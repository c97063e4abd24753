package datastore

import (
	"errors"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// A write that nothing waits for joins the next one that something does, or goes
// alone after this long. That saves a sync for each stripe.
const lazyWait = 100 * time.Millisecond

// Work on many keys lets other writes in after so many.
const pageKeys = 128

// Write is a change on its way to the disk.
type Write struct {
	// apply may refuse with an error, but only before it changes anything.
	apply func(*tx) error
	err   error
	done  chan struct{}
	// unfinished is set by an apply that wants to run again, in a later commit.
	unfinished bool
}

// Wait returns nil once the change is on disk. The memory given to the write is
// in use until it returns.
func (w *Write) Wait() error {
	<-w.done
	return w.err
}

type queue struct {
	mu             sync.Mutex
	writes         []*Write
	urgent, closed bool
	wake           wake.Signal
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.wake.Send()
}

// take empties the queue, unless all in it can wait and has not waited yet.
func (q *queue) take(waited bool) (writes []*Write, lazy, closed bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if !q.urgent && !q.closed && !waited {
		return nil, len(q.writes) > 0, false
	}
	writes, q.writes, q.urgent = q.writes, nil, false
	return writes, false, q.closed
}

func (db *database) write(apply func(*tx) error) *Write { return db.enqueue(true, apply) }

func (db *database) enqueue(urgent bool, apply func(*tx) error) *Write {
	return db.queue.add(urgent, &Write{apply: apply, done: make(chan struct{})})
}

// writeInSteps is write for a change that may not fit into one commit. Only each step is atomic.
func (db *database) writeInSteps(step func(*tx) (done bool)) *Write {
	w := &Write{done: make(chan struct{})}
	w.apply = func(t *tx) error {
		w.unfinished = !step(t)
		return nil
	}
	return db.queue.add(true, w)
}

func (q *queue) add(urgent bool, w *Write) *Write {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		w.err = errClosed
		close(w.done)
		return w
	}
	q.writes, q.urgent = append(q.writes, w), q.urgent || urgent
	if urgent || len(q.writes) == 1 {
		q.wake.Send()
	}
	return w
}

func (db *database) commitLoop() {
	defer close(db.stopped)
	var lazyTimer <-chan time.Time
	tending := time.NewTimer(probeInterval)
	defer tending.Stop()
	for {
		waited := false
		select {
		case <-db.queue.wake:
		case <-lazyTimer:
			waited = true
		case <-tending.C:
			tending.Reset(db.tendIdle())
		case <-db.health.worse:
			tending.Reset(retryInterval)
		}
		writes, lazy, closed := db.queue.take(waited)
		if !lazy {
			lazyTimer = nil
		} else if lazyTimer == nil {
			lazyTimer = time.After(lazyWait)
		}
		for len(writes) > 0 {
			count, err := db.commit(writes)
			for _, w := range writes[:count] {
				if err != nil {
					w.err = err
				} else if w.unfinished {
					db.queue.add(true, w)
					continue
				}
				w.apply = nil
				close(w.done)
			}
			writes = writes[count:]
		}
		if closed {
			return
		}
	}
}

// commit applies as many writes as fit into one transaction, and says how many.
func (db *database) commit(writes []*Write) (count int, err error) {
	defer db.useDisk()()
	space, err := db.tend(false)
	if err != nil {
		return len(writes), err
	}
	count, err = db.transact(writes, space)
	if errors.Is(err, kv.ErrFailed) {
		db.rest = true
	}
	return count, db.noteFailure(err)
}

// transact is commit on a disk that is known to be ready. The caller holds writing.
func (db *database) transact(writes []*Write, space kv.Space) (count int, err error) {
	t := &tx{db: db, ledger: *db.ledger.Load(), space: space}
	err = db.engine.Update(func(b kv.Batch) error {
		t.reader, t.batch = b, b
		for count < len(writes) && !t.full() && t.err == nil {
			w, before := writes[count], t.changes
			count++
			if w.err = w.apply(t); w.err != nil && t.err == nil && t.changes != before {
				return errors.Join(errors.New("a write failed half-way"), w.err)
			}
		}
		if t.err != nil || t.changes == 0 {
			return t.err
		}
		if space.Free < space.Floor {
			return db.noSpace(space)
		}
		if db.beforeCommit != nil {
			if err := db.beforeCommit(); err != nil {
				return err
			}
		}
		set(t, key(ledgerKey), t.ledger)
		return t.err
	})
	if count == 0 { // the engine did not get as far as any
		return len(writes), err
	}
	if err == nil && t.changes > 0 {
		t.ledger.stored = t.ledger.Sequence
		db.ledger.Store(new(t.ledger))
		db.journalEnds.advance(t.appended)
		db.health.setSpace(t.space)
	}
	return count, err
}

// forEachKey visits the keys that have a prefix, in as many writes as it takes.
func (db *database) forEachKey(prefix dbKey, visit func(*tx, dbKey)) error {
	var after dbKey
	for done := false; !done; {
		err := db.write(func(t *tx) error {
			after, done = t.visitPage(prefix, after, visit)
			return nil
		}).Wait()
		if err != nil {
			return err
		}
	}
	return nil
}

// visitPage visits as many keys as fit, and returns the one to go on after.
func (t *tx) visitPage(prefix, after dbKey, visit func(*tx, dbKey)) (last dbKey, done bool) {
	keys := t.keys(prefix, after, pageKeys)
	for _, k := range keys {
		if t.full() {
			return after, false
		}
		visit(t, k)
		after = k
	}
	return after, len(keys) < pageKeys
}
