package datastore

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"sync"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/codec"
)

// No CBOR record comes near this; it only bounds decoding.
const maxRecordBytes = 1 << 20

// versions hands out Badger's timestamps. With Badger's own, a read would wait
// for the sync of whatever commit is under way.
type versions struct {
	mu        sync.Mutex
	committed uint64
	readers   map[uint64]int
}

func (v *versions) reset(committed uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.committed = committed; v.readers == nil {
		v.readers = map[uint64]int{}
	}
}

func (v *versions) latest() uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.committed
}

func (v *versions) beginRead() uint64 {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.readers[v.committed]++
	return v.committed
}

func (v *versions) endRead(version uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.readers[version]--; v.readers[version] == 0 {
		delete(v.readers, version)
	}
}

// publish makes a commit visible, and returns the oldest version still being read.
func (v *versions) publish(version uint64) (oldest uint64) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.committed, oldest = version, version
	for read := range v.readers {
		oldest = min(oldest, read)
	}
	return oldest
}

// tx is a snapshot, or in the commit loop a transaction. The first failure of the
// database sticks in err, and voids whatever is decided after it.
type tx struct {
	store *Store
	txn   *badger.Txn
	err   error

	// Only in the commit loop:
	ledger   ledger
	written  int64 // bytes for the memtable
	logged   int64 // bytes for the value log
	free     int64 // on the disk, less what this transaction adds
	appended []journalEnd
}

// view runs read on the last commit.
func (s *Store) view(read func(*tx) error) error {
	s.life.RLock()
	defer s.life.RUnlock()
	if s.db == nil {
		return s.down
	}
	version := s.clock.beginRead()
	defer s.clock.endRead(version)
	t := &tx{store: s, txn: s.db.NewTransactionAt(version, false)}
	return t.run(func() error {
		defer t.txn.Discard()
		return read(t)
	})
}

// run returns the database's failure if there is one, and else f's own error.
func (t *tx) run(f func() error) error {
	err := guard(f)
	if errors.Is(err, errPanicked) {
		t.store.alarms.faulted.Store(true)
		t.fail(err)
	}
	if t.err != nil {
		return t.store.noteDamage(t.err)
	}
	return err
}

func (t *tx) fail(err error) {
	if err != nil && t.err == nil {
		t.err = classify(err)
	}
}

func (t *tx) item(k dbKey) *badger.Item {
	item, err := t.txn.Get(k)
	if !errors.Is(err, badger.ErrKeyNotFound) {
		t.fail(err)
	}
	return item
}

func (t *tx) has(k dbKey) bool { return t.item(k) != nil }

// raw returns a copy of a small value, or nil.
func (t *tx) raw(k dbKey) []byte {
	item := t.item(k)
	if item == nil {
		return nil
	}
	value, err := item.ValueCopy(nil)
	t.fail(err)
	return value
}

// lend passes a large value, which use must verify. Trouble with the value log
// shows as a value that is empty, and is no fault of the database as a whole.
func (t *tx) lend(k dbKey, use func([]byte) error) error {
	item := t.item(k)
	if item == nil {
		return use(nil)
	}
	err := guard(func() error { return item.Value(use) })
	if errors.Is(err, errPanicked) {
		t.store.alarms.faulted.Store(true)
		return use(nil)
	}
	return err
}

func decode[T any](t *tx, item *badger.Item) (v T) {
	t.fail(item.Value(func(raw []byte) (err error) {
		if v, err = codec.Unmarshal[T](raw, maxRecordBytes); err != nil {
			return fmt.Errorf("record %x: %w", item.Key(), err)
		}
		return nil
	}))
	return v
}

func get[T any](t *tx, k dbKey) (v T, found bool) {
	if item := t.item(k); item != nil {
		return decode[T](t, item), true
	}
	return v, false
}

// items yields what has the prefix and lies after the key after, which may be nil.
func (t *tx) items(prefix, after dbKey) iter.Seq[*badger.Item] {
	return func(yield func(*badger.Item) bool) {
		it := t.txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
		defer it.Close()
		start := prefix
		if bytes.Compare(after, prefix) >= 0 {
			start = append(bytes.Clone(after), 0)
		}
		for it.Seek(start); it.Valid() && t.err == nil && yield(it.Item()); {
			it.Next()
		}
	}
}

func scan[T any](t *tx, prefix, after dbKey) iter.Seq2[dbKey, T] {
	return func(yield func(dbKey, T) bool) {
		for item := range t.items(prefix, after) {
			if v := decode[T](t, item); t.err != nil || !yield(item.KeyCopy(nil), v) {
				return
			}
		}
	}
}

// keys returns up to limit keys, as items would yield them.
func (t *tx) keys(prefix, after dbKey, limit int) (found []dbKey) {
	for item := range t.items(prefix, after) {
		if found = append(found, item.KeyCopy(nil)); len(found) == limit {
			break
		}
	}
	return found
}

// setRaw keeps value until the commit.
func (t *tx) setRaw(k dbKey, value []byte) {
	size := int64(len(value))
	t.written += entryBytes + int64(len(k))
	if size < t.store.limits.inline {
		t.written += size
	} else {
		t.logged += size
	}
	t.free -= size
	t.err = cmp.Or(t.err, t.txn.Set(k, value))
}

func set[T any](t *tx, k dbKey, v T) { t.setRaw(k, codec.Marshal(v)) }

func (t *tx) delete(k dbKey) {
	t.written += entryBytes + int64(len(k))
	t.err = cmp.Or(t.err, t.txn.Delete(k))
}

// mark keeps an index entry and its count in step with a condition.
func (t *tx) mark(k dbKey, count *int64, was, is bool) {
	switch {
	case is && !was:
		t.setRaw(k, nil)
		*count++
	case was && !is:
		t.delete(k)
		*count--
	}
}

// full reports whether one more write might not fit.
func (t *tx) full() bool {
	return t.written >= t.store.limits.written || t.logged >= t.store.limits.logged
}
