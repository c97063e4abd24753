package badgerkv

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"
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
	logFile int64
	// A transaction is full once it has so many bytes for the memtable, or for the
	// value log. One that overruns a log file makes Badger map it anew under its readers.
	written, logged int64
}

func limitsFor(o Options, diskBytes int64) (l limits) {
	l.logFile = max(min(max(logFileBytes, diskBytes/maxLogFiles), maxLogFileBytes, diskBytes/32), minLogFileBytes)
	largest := int64(o.WriteValues) * (o.Inline + 2*entryBytes)
	l.written, l.logged = min(maxTxBytes-largest, maxTxBytes/2), l.logFile/2
	return l
}

func (e *Engine) badgerOptions() badger.Options {
	return badger.DefaultOptions(e.home.db.path).
		WithLogger(e.alarms).
		WithBypassLockGuard(locksFolders). // the same lock is taken earlier, before any file is mended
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
		WithValueThreshold(e.options.Inline).
		WithValueLogFileSize(e.limits.logFile)
}

// Badger tells of these two events only in its log.
const (
	syncFailedLog = "curlf sync"
	quietLog      = "Stopping garbage collection"
)

// alarms is the log of one open database. It keeps Badger quiet, and listens.
type alarms struct {
	log *slog.Logger
	// faulted is set when a read panics, which may leave a file's lock held for good.
	faulted atomic.Bool
	// broken is set when a write fails. What reached the files is then unknown, and a
	// later commit would build on it.
	broken atomic.Pointer[error]
	// quiet is closed once a Close has nothing left to do but take those locks.
	quiet     chan struct{}
	noteQuiet func()
}

func newAlarms(log *slog.Logger) *alarms {
	quiet := make(chan struct{})
	return &alarms{log: log, quiet: quiet, noteQuiet: sync.OnceFunc(func() { close(quiet) })}
}

func (a *alarms) fail(err error) {
	if err != nil {
		a.broken.CompareAndSwap(nil, new(failed(err)))
	}
}

func (a *alarms) failure() error {
	if err := a.broken.Load(); err != nil {
		return *err
	}
	return nil
}

func (a *alarms) unsure() bool { return a.faulted.Load() || a.failure() != nil }

func (a *alarms) Errorf(format string, args ...any) {
	message := strings.TrimSpace(fmt.Sprintf(format, args...))
	if strings.Contains(format, syncFailedLog) {
		a.fail(errors.New(message))
	}
	a.log.Debug("badger", "message", message) // what matters is returned as an error
}

func (a *alarms) Warningf(format string, args ...any) { a.Errorf(format, args...) }
func (*alarms) Infof(string, ...any)                  {}

func (a *alarms) Debugf(format string, _ ...any) {
	if strings.HasPrefix(format, quietLog) {
		a.noteQuiet()
	}
}
