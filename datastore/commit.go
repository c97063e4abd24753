package datastore

import (
	"errors"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// A write that nothing waits for joins the next one that something does, or goes
// alone after this long. That saves a sync for each stripe.
const lazyWait = 100 * time.Millisecond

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
	wake           chan struct{}
}

func (q *queue) signal() {
	select {
	case q.wake <- struct{}{}:
	default:
	}
}

func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.signal()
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
		q.signal()
	}
	return w
}

func (s *Store) commitLoop() {
	defer close(s.stopped)
	var lazyTimer <-chan time.Time
	for {
		waited := false
		select {
		case <-s.queue.wake:
		case <-lazyTimer:
			waited = true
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

// commit applies as many writes as fit into one transaction, and says how many.
func (s *Store) commit(writes []*Write) (count int, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	if s.db == nil {
		return len(writes), errClosed
	}
	if s.unsynced.Load() {
		return len(writes), errUnsynced
	}
	free, err := s.tendBallast()
	if err != nil {
		s.noteDamage(err)
		return len(writes), err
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
	if free < floorBytes {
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
	err := t.txn.CommitAt(version, nil)
	if err == nil {
		err = s.folder.sync()
	}
	if errors.Is(err, ErrDamaged) {
		s.noteDamage(err)
		return err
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
	return nil
}

// inSteps repeats a step, each time as a write of its own, until it reports that
// it is done. A step should return once the transaction is full.
func (s *Store) inSteps(step func(*tx) (done bool, err error)) error {
	for done := false; !done; {
		err := s.write(func(t *tx) (err error) {
			done, err = step(t)
			return err
		}).Wait()
		if err != nil {
			return err
		}
	}
	return nil
}
