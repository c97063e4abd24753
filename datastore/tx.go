package datastore

import (
	"bytes"
	"errors"
	"fmt"
	"iter"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/kv"
)

// No CBOR record comes near this; it only bounds decoding.
const maxRecordBytes = 1 << 20

// tx is a snapshot, or in the commit loop a transaction. The first failure of the
// database sticks in err, and voids whatever is decided after it.
type tx struct {
	db     *database
	reader kv.Reader
	err    error

	// Only in the commit loop:
	batch    kv.Batch
	ledger   ledger
	changes  int
	space    kv.Space // less what this transaction adds
	appended []journalEnd
}

// view runs read on the last commit.
func (db *database) view(read func(*tx) error) error {
	db.life.RLock()
	defer db.life.RUnlock()
	if db.down != nil {
		return db.down
	}
	return db.noteFailure(db.snapshot(read))
}

// snapshot returns the database's failure if there is one, and else read's own error.
func (db *database) snapshot(read func(*tx) error) error {
	return db.engine.View(func(r kv.Reader) error {
		t := &tx{db: db, reader: r}
		if err := read(t); t.err == nil {
			return err
		}
		return t.err
	})
}

// fail reports a record that was read without an error and is wrong. That is proof of damage.
func (t *tx) fail(err error) {
	if err != nil {
		t.void(fmt.Errorf("%w: %w", ErrDamaged, err))
	}
}

// void reports an error of the engine, which proves nothing about the records.
func (t *tx) void(err error) {
	if t.err == nil {
		t.err = err
	}
}

func (t *tx) item(k dbKey) kv.Item {
	item, err := t.reader.Get(k)
	t.void(err)
	return item
}

func (t *tx) has(k dbKey) bool { return t.item(k) != nil }

// raw returns a copy of a small value, or nil.
func (t *tx) raw(k dbKey) (value []byte) {
	if item := t.item(k); item != nil {
		t.void(item.Value(func(stored []byte) error {
			value = append(value, stored...)
			return nil
		}))
	}
	return value
}

// lend passes a large value, which use must verify. One that is lost is passed as
// empty, and is no fault of the database as a whole.
func (t *tx) lend(k dbKey, use func([]byte) error) error {
	err := t.reader.Lend(k, use)
	if errors.Is(err, kv.ErrFailed) {
		t.void(err)
	}
	return err
}

func decode[T any](t *tx, item kv.Item) (v T) {
	t.void(item.Value(func(raw []byte) (err error) {
		if v, err = codec.Unmarshal[T](raw, maxRecordBytes); err != nil {
			t.fail(fmt.Errorf("record %x: %w", item.Key(), err))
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
func (t *tx) items(prefix, after dbKey) iter.Seq[kv.Item] {
	return func(yield func(kv.Item) bool) {
		start := prefix
		if bytes.Compare(after, prefix) >= 0 {
			start = append(bytes.Clone(after), 0)
		}
		t.void(t.reader.Scan(prefix, start, func(item kv.Item) bool { return t.err == nil && yield(item) }))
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
	t.changes++
	t.space.Free -= int64(len(value))
	t.space.Used += int64(len(value))
	t.void(t.batch.Set(k, value))
}

func set[T any](t *tx, k dbKey, v T) { t.setRaw(k, codec.Marshal(v)) }

func (t *tx) delete(k dbKey) {
	t.changes++
	t.void(t.batch.Delete(k))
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
func (t *tx) full() bool { return t.batch.Full() }
