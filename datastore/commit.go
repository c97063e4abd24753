package datastore

import (
	"cmp"
	"errors"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// A write that nothing waits for joins the next one that something does, or goes
// alone after this long. That saves a sync for each stripe.
const lazyWait = 100 * time.Millisecond

// Work on many keys lets other writes in after so many.
const pageKeys = 128

// An idle store looks at its disk this often.
const tendInterval = 5 * time.Second

var errUnsynced = fault.Unavailable.Errorf("this node's disk failed to sync; check the disk and restart the node")

// Write is a change on its way to the disk.
type Write struct {
	// apply may refuse with an error, but only before it changes anything.
	apply func(*tx) error
	err   error
	done  chan struct{}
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

func (s *Store) write(apply func(*tx) error) *Write { return s.enqueue(true, apply) }

func (s *Store) enqueue(urgent bool, apply func(*tx) error) *Write {
	w, q := &Write{apply: apply, done: make(chan struct{})}, &s.queue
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

func (s *Store) commitLoop() {
	defer close(s.stopped)
	var lazyTimer <-chan time.Time
	tending := time.NewTicker(tendInterval)
	defer tending.Stop()
	for {
		waited := false
		select {
		case <-s.queue.wake:
		case <-lazyTimer:
			waited = true
		case <-tending.C:
			s.tendIdle()
		case <-s.bulk.pause.C:
			s.endBulk()
		}
		writes, lazy, closed := s.queue.take(waited)
		if !lazy {
			lazyTimer = nil
		} else if lazyTimer == nil {
			lazyTimer = time.After(lazyWait)
		}
		for len(writes) > 0 {
			count, err := s.commit(writes)
			for _, w := range writes[:count] {
				if err != nil {
					w.err = err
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

// tend readies the database and the disk for a commit, and returns the free space.
// The caller holds writing.
func (s *Store) tend() (free int64, err error) {
	if s.db != nil && s.alarms.faulted.Load() {
		s.life.Lock()
		err = s.reopen(nil)
		s.life.Unlock()
	}
	if err = cmp.Or(err, s.down); err != nil {
		return 0, err
	}
	s.setFloor()
	free, err = s.tendBallast()
	return free, s.noteDamage(err)
}

// tendIdle notices a disk that fills up or a folder that is deleted, and opens a
// database again that could not be opened for want of space or the like.
func (s *Store) tendIdle() {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.db == nil && !errors.Is(s.down, ErrDamaged) {
		s.life.Lock()
		_ = s.open() // what it finds is in s.down
		s.life.Unlock()
	}
	_, err := s.tend()
	if err == nil {
		_, err = s.folder.check()
	}
	_ = s.noteDamage(err)
}

// commit applies as many writes as fit into one transaction, and says how many.
func (s *Store) commit(writes []*Write) (count int, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	free, err := s.tend()
	if err != nil {
		return len(writes), err
	}
	if s.unsynced.Load() {
		return len(writes), errUnsynced
	}
	version := s.clock.latest()
	t := &tx{store: s, txn: s.db.NewTransactionAt(version, true), ledger: *s.ledger.Load(), free: free}
	defer t.txn.Discard()
	for ; count < len(writes) && !t.full() && t.err == nil; count++ {
		w, before := writes[count], t.written
		if w.err = t.run(func() error { return w.apply(t) }); w.err != nil && t.written != before {
			return count + 1, errors.Join(errors.New("a write failed half-way"), w.err)
		}
	}
	if t.err != nil || t.written == 0 {
		return count, t.err
	}
	if free < s.floor.Load() {
		return count, s.noSpace()
	}
	return count, s.flush(t, version+1)
}

func (s *Store) flush(t *tx, version uint64) error {
	if s.beforeCommit != nil {
		if err := s.beforeCommit(); err != nil {
			return err
		}
	}
	set(t, key(ledgerKey), t.ledger)
	if t.err != nil {
		return t.err
	}
	if t.logged >= bulkBytes {
		s.beginBulk()
		defer s.bulk.pause.Reset(bulkPause)
	}
	err := t.txn.CommitAt(version, nil)
	if err == nil {
		err = s.folder.sync()
	}
	if errors.Is(err, ErrDamaged) {
		return s.noteDamage(err)
	}
	if err != nil {
		// What reached the files is unknown, and a later commit would build on it.
		s.unsynced.Store(true)
		s.options.Log.Error("a write to the disk failed; this node takes no more until it restarts", "error", err)
	}
	if s.unsynced.Load() {
		return errUnsynced
	}
	s.db.SetDiscardTs(s.clock.publish(version))
	s.ledger.Store(new(t.ledger))
	s.journalEnds.advance(t.appended)
	s.followWriteLog()
	return nil
}

// forEachKey visits the keys that have a prefix, in as many writes as it takes.
func (s *Store) forEachKey(prefix dbKey, visit func(*tx, dbKey)) error {
	var after dbKey
	for done := false; !done; {
		err := s.write(func(t *tx) error {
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
