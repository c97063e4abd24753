package badgerkv

import (
	"errors"
	"fmt"
	"runtime/debug"
	"sync"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/kv"
)

var errPanicked = fmt.Errorf("%w: reading the database crashed", kv.ErrFailed)

// guard turns a panic, or a fault on a mapped file, into an error.
func guard(f func() error) (err error) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		switch cause := recover(); cause.(type) {
		case nil:
		case interface{ Addr() uintptr }:
			err = errUnmapped
		default:
			err = fmt.Errorf("%w: %v", errPanicked, cause)
		}
	}()
	return f()
}

var errUnmapped = fmt.Errorf("%w on a file that is unreadable or has shrunk", errPanicked)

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

// View implements kv.Engine.
func (e *Engine) View(read func(kv.Reader) error) error {
	return e.withDB(func() error {
		version := e.clock.beginRead()
		defer e.clock.endRead(version)
		txn := e.db.NewTransactionAt(version, false)
		defer txn.Discard()
		return read(&reader{e, txn})
	})
}

type reader struct {
	engine *Engine
	txn    *badger.Txn
}

func (r *reader) Get(key []byte) (kv.Item, error) {
	item, err := r.txn.Get(key)
	if err == nil {
		return item, nil
	}
	if errors.Is(err, badger.ErrKeyNotFound) {
		return nil, nil
	}
	return nil, failed(err)
}

func (r *reader) Lend(key []byte, use func([]byte) error) error {
	item, err := r.txn.Get(key)
	if errors.Is(err, badger.ErrKeyNotFound) || err == nil && r.engine.faults.lost(item) {
		return use(nil)
	} else if err != nil {
		return failed(err)
	}
	read := false
	err = guard(func() error {
		return item.Value(func(value []byte) error {
			read = true
			r.engine.passing.note(key, value).pageOut()
			return use(value)
		})
	})
	if errors.Is(err, errPanicked) {
		r.engine.alarms.faulted.Store(true)
		if !read || errors.Is(err, errUnmapped) { // else the fault is the caller's own
			r.engine.faults.note(item, r.engine.alarms, false)
		}
	}
	if !read {
		return failed(err)
	}
	return err
}

func (r *reader) Scan(prefix, start []byte, yield func(kv.Item) bool) error {
	it := r.txn.NewIterator(badger.IteratorOptions{Prefix: prefix})
	defer it.Close()
	for it.Seek(start); it.Valid() && yield(it.Item()); {
		it.Next()
	}
	return nil
}

// No more unreadable values than this are remembered.
const maxValueFaults = 4096

// valueFaults tells a bad spot from a disk that fails as a whole. One fault in reading a
// value proves nothing. The value is lost if it faults again after the database has been
// opened anew, since for that the disk had to take writes and read back all its tables.
type valueFaults struct {
	mu    sync.RWMutex
	byKey map[string]valueFault
}

type valueFault struct {
	version uint64
	during  *alarms // stands for one opening
	lost    bool
}

// note records a fault. With sure, one is enough.
func (f *valueFaults) note(item *badger.Item, during *alarms, sure bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.byKey == nil || len(f.byKey) >= maxValueFaults {
		f.byKey = map[string]valueFault{}
	}
	old, known := f.byKey[string(item.Key())]
	again := known && old.version == item.Version() && (old.lost || old.during != during)
	f.byKey[string(item.Key())] = valueFault{item.Version(), during, sure || again}
}

func (f *valueFaults) lost(item *badger.Item) bool {
	f.mu.RLock()
	defer f.mu.RUnlock()
	fault := f.byKey[string(item.Key())]
	return fault.lost && fault.version == item.Version()
}
