// Package datastore keeps a node's shares, pins and journal in Badger.
//
// It stores only verified types, and verifies what it reads back before handing
// it out. Every change is a Write, applied in the order of the calls, atomically,
// and on disk when its Wait returns. Concurrent writes share one sync.
package datastore

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/badger/v4"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// ErrDamaged marks a database that cannot be trusted any more. See SetAside.
var ErrDamaged = errors.New("the database is damaged")

var errClosed = fault.Unavailable.Errorf("the node is shutting down")

// Options says whose store it is, and how much it may hold.
type Options struct {
	Dir   string
	Swarm sign.SwarmID
	Node  sign.PublicKey
	// Seats is the swarm's n, which bounds the size of a stripe's record.
	Seats int
	// Capacity bounds the bytes of shares; 0 leaves that to the disk.
	Capacity int64
	// Reserve is the free space below which shares are refused.
	Reserve int64
	Log     *slog.Logger

	disk func(dir string) (free, total int64, err error) // lets tests imitate a small one
}

// Totals counts what a store holds.
type Totals struct {
	// Stripes counts whole shares, and ShareBytes the bytes of all lines.
	Stripes    int64 `cbor:"1,keyasint"`
	ShareBytes int64 `cbor:"2,keyasint"`
	// ExtraBytes counts the elements kept for late seats.
	ExtraBytes int64 `cbor:"3,keyasint"`
	// Missing counts the stripes that are voted ready and lack a line.
	Missing int64 `cbor:"4,keyasint"`
	// Unfinished counts the instances that are voted ready and not done.
	Unfinished int64 `cbor:"5,keyasint"`
	// Charged is the sum of all writers' Usage.
	Charged int64 `cbor:"6,keyasint"`
}

// ledger is the small state that every commit rewrites. A published one is immutable.
type ledger struct {
	Totals      Totals `cbor:"1,keyasint"`
	Incarnation uint64 `cbor:"2,keyasint"`
	Sequence    uint64 `cbor:"3,keyasint"` // of the last journal entry
	// Dead counts the bytes deleted since space was last reclaimed.
	Dead int64 `cbor:"4,keyasint"`
	// Owner repeats the owner file's check, for when that file is damaged.
	Owner uint32 `cbor:"5,keyasint"`

	seatings map[swarm.GroupID]Seating
}

// Store is a node's database. It is safe for concurrent use.
type Store struct {
	options Options

	// life is held shared by every user of db, and alone to replace it.
	life   sync.RWMutex
	db     *badger.DB
	down   error // why db is nil
	alarms *alarms
	limits limits
	// lockHeld is set if an earlier db, which could not finish closing, still
	// holds the folder's lock for this process.
	lockHeld bool
	clock    versions
	ledger   atomic.Pointer[ledger]

	// writing is held by the commit loop, and by whoever must keep it out.
	writing  sync.Mutex
	folder   folderWatch
	bulk     bulk
	writeLog string // the file that has small pages
	ballast  int64  // the size of that file
	queue    queue
	stopped  chan struct{}

	// floor is the free space that Badger may need at any moment, and copying
	// what a Reclaim is about to take.
	floor, copying atomic.Int64

	headers     *lru.Cache[kzgfree.CID, *kzgfree.Header]
	journalEnds journalEnds
	upkeep      sync.Mutex // held by Reclaim, Audit and SetAside

	unsynced atomic.Bool // a sync failed, so nothing more may be acknowledged
	damaged  chan error

	beforeCommit func() error // lets tests fail a write
}

// Open opens the store in o.Dir, or makes it. A database that is damaged beyond
// use is set aside, and the store starts empty.
func Open(o Options) (*Store, error) {
	if o.disk == nil {
		o.disk = diskSpace
	}
	s := &Store{options: o, stopped: make(chan struct{}), damaged: make(chan error, 1)}
	s.bulk.pause = time.NewTimer(bulkPause)
	s.queue.wake = wake.New()
	s.headers, _ = lru.New[kzgfree.CID, *kzgfree.Header](parsedHeaders) // fails only for a size below 1
	err := s.open()
	if errors.Is(err, ErrDamaged) {
		_, err = s.setAside(err)
	}
	if err != nil {
		return nil, err
	}
	go s.commitLoop()
	return s, nil
}

// Close finishes the writes already made. Later calls fail.
func (s *Store) Close() error {
	s.queue.close()
	<-s.stopped
	return s.exclusively(func() error {
		if err := s.checkClosable(); err != nil {
			s.options.Log.Warn("the database is left as after a crash, which loses nothing", "error", err)
			s.db = nil
		}
		return s.closeDB(errClosed)
	})
}

// exclusively runs f while nothing else uses the database.
func (s *Store) exclusively(f func() error) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	s.life.Lock()
	defer s.life.Unlock()
	return f()
}

// Totals returns the counts as of the last commit.
func (s *Store) Totals() Totals { return s.ledger.Load().Totals }

// Damaged delivers an error when a read or write finds the database damaged.
// Let Audit confirm it before SetAside.
func (s *Store) Damaged() <-chan error { return s.damaged }

// SetAside moves the database into a folder of its own, which it returns and never
// deletes, and starts an empty one.
func (s *Store) SetAside(reason error) (folder string, err error) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	err = s.exclusively(func() error {
		if errors.Is(s.down, errClosed) {
			return errClosed
		}
		if err := s.checkClosable(); err != nil {
			return err
		}
		if err := s.closeDB(reason); err != nil {
			s.options.Log.Warn("the damaged database did not close cleanly", "error", err)
		}
		folder, err = s.setAside(reason)
		select {
		case <-s.damaged: //nolint:errcheck // it is about the old database
		default:
		}
		return err
	})
	return folder, err
}

// noteDamage returns err, after passing it to Damaged if it says so.
func (s *Store) noteDamage(err error) error {
	if errors.Is(err, ErrDamaged) {
		select {
		case s.damaged <- err:
		default:
		}
	}
	return err
}
