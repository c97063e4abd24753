// Package badgerkv is the kv.Engine of a real node. All that knows Badger's private
// files, log texts and mappings is here, and badger_test.go fails if those change.
package badgerkv

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/kv"
)

// Options describes a data folder and what goes into it.
type Options struct {
	Dir string
	// Values below Inline stay out of the value log, so damage there spares them.
	Inline int64
	// WriteValues is the most values near that size that one write adds to a batch.
	WriteValues int
	// LargeKinds has the first bytes of the keys whose values may be larger.
	LargeKinds []byte
	// Inspect may refuse a database that has no label of its own, before it is changed.
	Inspect func(kv.Reader) error
	// Reserve is the free space that the store leaves alone.
	Reserve int64
	// Capacity, unless it is 0, is what the store keeps the database within.
	Capacity int64
	// MountMark, if set, is a file on another disk that remembers which one Dir is on.
	MountMark string
	Log       *slog.Logger

	// DiskSpace and Settle let tests imitate a small disk, and wait less than settleTime.
	DiskSpace func(dir string) (free, total int64, err error)
	Settle    time.Duration
}

// Engine is Badger in a data folder. Its locks are taken in the order upkeep, writing, life.
type Engine struct {
	options Options
	upkeep  sync.Mutex // held by Reclaim and Recount

	// life is held shared by every user of these, and alone, with writing, to replace them.
	life   sync.RWMutex
	db     *badger.DB
	down   error // why db is nil
	home   *dataFolder
	alarms *alarms
	limits limits

	// writing is held for a commit, and by whoever must keep commits out.
	writing  sync.Mutex
	syncer   syncer
	bulk     bulk
	writeLog string // the file that has small pages
	ballast  int64  // the size of that file
	note     []byte // of the last probe
	// unreadable is when the folder was first found so, or zero.
	unreadable time.Time

	clock   versions
	faults  valueFaults
	passing passing
	// floor is the free space that Badger may need at any moment, and copying
	// what a Reclaim is about to take.
	floor, copying atomic.Int64
	// used is what the files took when they were last measured, plus the commits since.
	// largestLog bounds what one rewrite copies.
	used, largestLog atomic.Int64
}

var _ kv.Engine = (*Engine)(nil)

var errClosed = errors.New("the database is closed")

// New returns an engine that is closed.
func New(o Options) *Engine {
	if o.DiskSpace == nil {
		o.DiskSpace = DiskSpace
	}
	if o.Settle == 0 {
		o.Settle = settleTime
	}
	return &Engine{options: o, down: errClosed}
}

// exclusively runs f while nothing else uses the database.
func (e *Engine) exclusively(f func() error) error {
	e.writing.Lock()
	defer e.writing.Unlock()
	e.life.Lock()
	defer e.life.Unlock()
	err := f()
	return e.home.named(err)
}

// withDB runs use on the open database. A panic in it proves no damage, since a
// failing disk causes one too. The checks of the next Open tell which it was.
func (e *Engine) withDB(use func() error) error {
	e.life.RLock()
	defer e.life.RUnlock()
	if e.db == nil {
		return e.down
	}
	err := guard(use)
	if errors.Is(err, errPanicked) {
		e.alarms.faulted.Store(true)
	}
	return e.home.named(err)
}

// failed marks an error of Badger's own. Badger flattens them, so none can be told from another.
func failed(err error) error {
	if err == nil || errors.Is(err, kv.ErrFailed) {
		return err
	}
	return fmt.Errorf("%w: %w", kv.ErrFailed, err)
}

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", kv.ErrDamaged, fmt.Sprintf(format, args...))
}
