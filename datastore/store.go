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

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/kv/badgerkv"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// ErrDamaged marks a database that cannot be trusted any more. See SetAside.
var ErrDamaged = kv.ErrDamaged

var errClosed = fault.Unavailable.Errorf("the node is shutting down")

// Options says whose store it is, and how much it may hold.
type Options struct {
	Dir   string
	Swarm sign.SwarmID
	Node  sign.PublicKey
	// Seats is the swarm's largest n, which bounds the size of a stripe's record.
	Seats int
	// Capacity bounds the bytes of shares; 0 leaves that to the disk.
	Capacity int64
	// DiskCapacity bounds what the database takes on the disk, with its dead bytes and the
	// copies that its upkeep makes; 0 leaves that to the disk.
	DiskCapacity int64
	// MountMark names a file, on another disk, in which the store remembers the disk that Dir
	// is on. It then waits for that disk. Without one it notices only a disk on Dir itself.
	MountMark string
	// Reserve is the free space below which shares are refused.
	Reserve int64
	// Log may be nil, for the default logger.
	Log *slog.Logger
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
	// Owner repeats the check of a label of the first format, for when the label is damaged.
	Owner uint32 `cbor:"5,keyasint"`

	stored   uint64 // the Sequence that is on the disk
	seatings map[swarm.GroupID]Seating
}

// Store holds a node's records: its shares, pins, seals, heads and journal. It is safe for
// concurrent use.
type Store struct{ *database }

// database is what a Store's records lie in. It keeps the engine open, commits the writes in
// order, and recovers when the disk fails.
//
// Its locks are taken in the order upkeep, writing, life.
type database struct {
	options Options
	engine  kv.Engine
	upkeep  task.Lock // held by Reclaim, Audit and SetAside

	// writing is held by the commit loop, and by whoever must keep it out.
	writing  task.Lock
	opened   kv.Opened
	replaced bool // another database has been opened, and makeUp has yet to be committed
	rest     bool // the disk has refused a write, and only the next probe tries it again
	ended    bool // Fatal has been told
	note     note
	queue    queue
	stopped  chan struct{}

	// life is held shared by every read, and alone, with writing, to change down.
	life sync.RWMutex
	down error // why the database cannot be read

	ledger      atomic.Pointer[ledger]
	openings    atomic.Int64
	health      health
	headers     *lru.Cache[kzgfree.CID, *kzgfree.Header]
	journalEnds journalEnds
	digests     digestCache
	// handedDown holds the groups whose seals and heads have been dropped since the start.
	handedDown sync.Map

	damaged, fatal chan error
	reopened       wake.Signal

	beforeCommit func() error // lets tests fail a write
}

// Open opens the store in o.Dir, or makes it. A database that is proved to be damaged
// beyond use is set aside, and the store starts empty. Any other error changes nothing.
func Open(o Options) (*Store, error) {
	if o.Log == nil {
		o.Log = slog.Default()
	}
	if engine := kv.Mounted(o.Dir); engine != nil {
		return openOn(engine, o)
	}
	return openOn(badgerkv.New(engineOptions(o)), o)
}

func engineOptions(o Options) badgerkv.Options {
	return badgerkv.Options{
		Dir: o.Dir, Reserve: o.Reserve, Capacity: o.DiskCapacity, MountMark: o.MountMark, Log: o.Log, Inspect: o.inspect,
		// Every record is smaller, so damage to the value log costs only what can be fetched again.
		Inline:     int64(10<<10 + 128*o.Seats),
		LargeKinds: []byte{lineKey, keptKey, fraudKey},
		// The largest write has two lines, their record, and elements for each late seat. The
		// swarm may grow while the store is open.
		WriteValues: encoding.Faults(encoding.MaxSeats) + 4,
	}
}

func openOn(engine kv.Engine, o Options) (*Store, error) {
	s := &Store{&database{
		options: o, engine: engine, upkeep: task.NewLock(), writing: task.NewLock(), stopped: make(chan struct{}),
		damaged: make(chan error, 1), fatal: make(chan error, 1), reopened: wake.New(),
	}}
	s.digests.making = task.NewLock()
	s.queue.wake, s.health.worse = wake.New(), wake.New()
	s.headers, _ = lru.New[kzgfree.CID, *kzgfree.Header](parsedHeaders) // fails only for a size below 1
	err := s.open()
	if errors.Is(err, ErrDamaged) {
		_, err = s.setAside(err)
	}
	if errors.Is(err, kv.ErrAbsent) { // the node can say why it waits, and read from other seats
		s.ledger.Store(&ledger{})
		s.journalEnds.reset()
		s.setDown(s.setTrouble(err))
	} else if err != nil {
		_ = engine.Close() // which loses nothing if it fails
		return nil, err
	}
	go s.commitLoop()
	return s, nil
}

// Close finishes the writes already made. Later calls fail.
func (s *Store) Close() error {
	s.queue.close()
	<-s.stopped
	s.writing.Lock()
	defer s.writing.Unlock()
	if errors.Is(s.down, errClosed) {
		return nil
	}
	if s.down == nil {
		_ = s.probe() // for its note
	}
	s.setDown(errClosed)
	if err := s.engine.Close(); err != nil {
		s.options.Log.Warn("the database is left as after a crash, which loses nothing", "error", err)
	}
	return nil
}

// Totals returns the counts as of the last commit.
func (s *Store) Totals() Totals { return s.ledger.Load().Totals }
