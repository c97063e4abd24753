// Package kv is the line between a node's store and its disk. Above it are the
// records and every decision about failure. Below it is Badger, or the simulator's disk.
package kv

import (
	"context"
	"errors"
	"time"
)

// An engine marks its errors with these. Any other error is a condition that may
// pass, such as a full disk, and leaves the database as it was.
var (
	// ErrDamaged needs proof: bytes that were read without an error, and are wrong.
	ErrDamaged = errors.New("the database is damaged")
	// ErrFailed means that a read or a commit broke off. Nothing may be committed
	// until the engine has been closed and opened.
	ErrFailed = errors.New("the disk failed")
	// ErrStale means that the disk works, and that the engine wants to be closed and opened.
	ErrStale = errors.New("the database must be opened again")
	// ErrAbsent means that Open expects a disk that has yet to be mounted. It will not wait for ever.
	ErrAbsent = errors.New("the disk is not there")
	// ErrStuck means that only a new process can use the disk again.
	ErrStuck = errors.New("the database cannot be let go of without a restart")
)

// Engine is an ordered map on a disk. Open, Close, SetAside, SetLabel, Ready, Probe
// and Update are called one at a time. The other methods may run beside any.
type Engine interface {
	// Open opens the database, or makes one. Before it changes anything it shows
	// each copy of the label to admit, and stops at its error. All that can be read
	// afterwards is on the disk, including a commit that once failed, if it is there.
	Open(admit func(label []byte) error) (Opened, error)
	// Close does nothing to an engine that is closed. It fails only with ErrStuck,
	// and then leaves the database as a crash would.
	Close() error
	// SetLabel stores a few bytes that say whose database this is.
	SetLabel(label []byte) error

	// View runs read on the last commit. It never waits for one that is under way.
	View(read func(Reader) error) error
	// Update commits what write has changed, unless that fails. The commit is atomic.
	// It is on the disk before a View sees it, and before Update returns nil.
	Update(write func(Batch) error) error

	// Space describes the disk. One that cannot be asked has no free space.
	Space() Space
	// Ready is the quick look that comes before each commit.
	Ready() (Space, error)
	// Probe tries the disk by writing and syncing a note, which stays with the
	// database if that is set aside.
	Probe(note []byte) error

	// Check reads all of the database's own structure.
	Check() error
	// Reclaim gives back the space of deleted values.
	Reclaim(ctx context.Context, thorough bool) (Reclaimed, error)
	// Recount tells the engine that keys have vanished without being deleted.
	Recount() error

	// SetAside closes the database and moves it to a folder, which it returns. It
	// moves only the one that it opened or failed to open. Open then makes a new one.
	SetAside(reason string) (folder string, err error)
	// SetAsideFolders lists those folders, the oldest first.
	SetAsideFolders() ([]Folder, error)
}

// Opened is what Open found.
type Opened struct {
	// Used is set if anything has ever been committed.
	Used bool
	// Doubtful is set if a crash has left what could also be the traces of damage.
	Doubtful bool
	// Torn lists the keys of the last commit whose large values did not reach the
	// disk. That commit was never reported as done.
	Torn [][]byte
	// MaxValue bounds the size of a value.
	MaxValue int64
	// Unsynced, if it is not nil, says why commits may not survive a power cut here.
	Unsynced error
	// ProbeInterval, if it is not 0, is how often the disk needs trying while it is idle.
	ProbeInterval time.Duration
}

// Reader is a snapshot. It and its items are valid until its View or Update ends.
type Reader interface {
	// Get returns nil if there is no such key.
	Get(key []byte) (Item, error)
	// Lend passes a large value without copying it, and use must verify it. A value
	// that is missing or lost is passed as an empty one. A failure to read is ErrFailed.
	Lend(key []byte, use func(value []byte) error) error
	// Scan yields the keys that have the prefix, in order from start. It sees no
	// change that is made while it runs, and no large value moves meanwhile.
	Scan(prefix, start []byte, yield func(Item) bool) error
}

// Item is a key with its value. One from Scan is valid until the next.
type Item interface {
	Key() []byte
	KeyCopy(into []byte) []byte
	Value(use func(value []byte) error) error
	// Version numbers the commit that set the key. It means nothing for a change that is not committed yet.
	Version() uint64
}

// Batch is a commit in the making. It reads its own changes, and keeps the memory
// that it is given until Update returns.
type Batch interface {
	Reader
	Set(key, value []byte) error
	Delete(key []byte) error
	// Full reports whether the changes of one more write might not fit.
	Full() bool
}

// Space is in bytes.
type Space struct {
	Free int64
	// Floor is what the engine may need at any moment. Commit nothing below it.
	Floor int64
	// Copying is what a Reclaim is about to take.
	Copying int64
	// Used is what the database takes, dead bytes included, and Upkeep what compacting and
	// reclaiming may add to that for a while. An engine without a capacity need not count them.
	Used, Upkeep int64
}

// Reclaimed has the bytes that the database took before and takes now.
type Reclaimed struct {
	Before, After int64
	// Partly is set if the disk had no room to finish.
	Partly bool
}

// Folder is a database that was set aside. Reason and Note may be empty.
type Folder struct {
	Path   string
	Time   time.Time
	Bytes  int64
	Reason string
	Note   []byte
}
