package datastore

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/avidp2p/avidp2p/encoding"
)

const (
	// Two or three of these are most of an idle node's memory.
	memTableBytes = 8 << 20
	// Badger refuses a transaction of this much, and counts about so much for an
	// entry beside its key and value.
	maxTxBytes, entryBytes = memTableBytes * 15 / 100, 100
	// Space comes back a file at a time, and every file stays open and mapped.
	// Reclaiming one copies what lives in it, so a small disk gets small files.
	logFileBytes, maxLogFiles        = 64 << 20, 16384
	minLogFileBytes, maxLogFileBytes = 10 << 20, 512 << 20
)

// limits holds the sizes that depend on the swarm and the disk.
type limits struct {
	// Values below inline stay out of the value log. All records do, so damage
	// there costs only what can be fetched again.
	inline  int64
	logFile int64
	// A transaction is full once it has so many bytes for the memtable, or for the
	// value log. One that overruns a log file makes Badger map it anew under its readers.
	written, logged int64
}

func limitsFor(seats int, diskBytes int64) (l limits) {
	l.inline = int64(10<<10 + 128*seats)
	l.logFile = max(min(max(logFileBytes, diskBytes/maxLogFiles), maxLogFileBytes, diskBytes/32), minLogFileBytes)
	// The largest write has two lines, their record, and elements for each late seat.
	largest := int64(encoding.Faults(seats)+4) * (l.inline + 2*entryBytes)
	l.written, l.logged = min(maxTxBytes-largest, maxTxBytes/2), l.logFile/2
	return l
}

func (s *Store) badgerOptions() badger.Options {
	return badger.DefaultOptions(s.path(dbFolder)).
		WithLogger(s.alarms).
		WithBypassLockGuard(s.lockHeld).
		WithSyncWrites(true).
		WithDetectConflicts(false). // there is one writer
		WithMetricsEnabled(false).
		WithMemTableSize(memTableBytes).
		WithNumMemtables(2).
		WithNumCompactors(2).
		WithCompression(options.None). // keys and values are hashes and coded bytes
		WithBlockCacheSize(0).
		WithChecksumVerificationMode(options.OnBlockRead).
		WithVerifyValueChecksum(true). // or a damaged length leaves a file locked
		WithValueThreshold(s.limits.inline).
		WithValueLogFileSize(s.limits.logFile)
}

// classify marks an error from Badger as damage unless the machine is at fault.
// Badger flattens its errors, so only their text tells.
func classify(err error) error {
	for _, cause := range []string{
		syscall.EACCES.Error(), syscall.EPERM.Error(), syscall.EROFS.Error(), syscall.ENOSPC.Error(),
		syscall.EDQUOT.Error(), syscall.EMFILE.Error(), syscall.ENFILE.Error(), syscall.ENOMEM.Error(),
		"nother process", "Access is denied", "not enough space",
	} {
		if strings.Contains(err.Error(), cause) {
			return err
		}
	}
	if errors.Is(err, ErrDamaged) {
		return err
	}
	return fmt.Errorf("%w: %w", ErrDamaged, err)
}

// Badger tells of these two events only in its log.
const (
	syncFailedLog = "curlf sync"
	quietLog      = "Stopping garbage collection"
)

// alarms is the log of one open database. It keeps Badger quiet, and listens.
type alarms struct {
	store *Store
	// faulted is set when a read panics, which may leave a file's lock held for good.
	faulted atomic.Bool
	// quiet is closed once a Close has nothing left to do but take those locks.
	quiet     chan struct{}
	noteQuiet func()
}

func newAlarms(s *Store) *alarms {
	quiet := make(chan struct{})
	return &alarms{store: s, quiet: quiet, noteQuiet: sync.OnceFunc(func() { close(quiet) })}
}

func (a *alarms) Errorf(format string, args ...any) {
	message, log := strings.TrimSpace(fmt.Sprintf(format, args...)), a.store.options.Log
	if strings.Contains(format, syncFailedLog) {
		a.store.unsynced.Store(true)
		log.Error("the disk failed to sync; this node takes no more writes until it restarts", "error", message)
		return
	}
	log.Debug("badger", "message", message) // what matters is reported as damage
}

func (a *alarms) Warningf(format string, args ...any) { a.Errorf(format, args...) }
func (*alarms) Infof(string, ...any)                  {}

func (a *alarms) Debugf(format string, _ ...any) {
	if strings.HasPrefix(format, quietLog) {
		a.noteQuiet()
	}
}
