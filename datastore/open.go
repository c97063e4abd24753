package datastore

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/dgraph-io/badger/v4"
	"github.com/dgraph-io/badger/v4/options"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

const (
	formatVersion = 1
	ownerFile     = "owner.json"
	dbFolder      = "db"

	// Two or three of these are most of an idle node's memory.
	memTableBytes = 8 << 20
	// Every record but a line or a proof fits under this, plus 128 bytes a seat, and
	// so stays out of the value log, whose damage then costs only what can be fetched again.
	inlineValueBytes = 10 << 10
	// Space comes back a file at a time, and every file stays open and mapped.
	// Reclaiming one copies what lives in it, so a small disk gets small files.
	logFileBytes, maxLogFiles        = 64 << 20, 16384
	minLogFileBytes, maxLogFileBytes = 10 << 20, 512 << 20
	// A lock that a panic left held would keep Close waiting for ever.
	faultedCloseWait = 5 * time.Second
)

// owner is kept outside the database, so that another node's data, or a later
// release's, is refused and never mistaken for damage.
type owner struct {
	Format uint   `json:"format"`
	Swarm  string `json:"swarm"`
	Node   string `json:"node"`
}

func (s *Store) path(name string) string { return filepath.Join(s.options.Dir, name) }

func (s *Store) checkOwner() error {
	dir := s.options.Dir
	want := owner{formatVersion, s.options.Swarm.String(), swarm.PeerID(s.options.Node)}
	raw, err := os.ReadFile(s.path(ownerFile))
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	var got owner
	if json.Unmarshal(raw, &got) != nil || got.Format == 0 {
		if _, err := os.Stat(s.path(dbFolder)); err == nil {
			return fmt.Errorf("%w: %s is missing or unreadable", ErrDamaged, ownerFile)
		}
		raw, _ = json.Marshal(want)
		return errors.Join(writeSynced(s.path(ownerFile), raw), syncFolder(filepath.Dir(dir)))
	}
	switch {
	case got.Format != formatVersion:
		return fmt.Errorf("%s: %w", dir, codec.CheckVersion(got.Format, formatVersion))
	case got.Swarm != want.Swarm:
		return fmt.Errorf("%s holds data of another swarm, %.60q; move it away, or use the home that it came from", dir, got.Swarm)
	case got.Node != want.Node:
		return fmt.Errorf("%s holds the data of another node, %.60q; move it away, and this node rebuilds its own", dir, got.Node)
	}
	return nil
}

func (s *Store) badgerOptions() (badger.Options, error) {
	_, total, err := diskSpace(s.options.Dir)
	fileBytes := max(min(max(logFileBytes, total/maxLogFiles), maxLogFileBytes, total/32), minLogFileBytes)
	return badger.DefaultOptions(s.path(dbFolder)).
		WithLogger(badgerLog{s}).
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
		WithValueThreshold(int64(inlineValueBytes + 128*s.options.Seats)).
		WithValueLogFileSize(fileBytes), err
}

// open needs the store to itself.
func (s *Store) open() error {
	if err := os.MkdirAll(s.options.Dir, 0o700); err != nil {
		return err
	}
	if err := s.checkOwner(); err != nil {
		return err
	}
	o, err := s.badgerOptions()
	if err != nil {
		return err
	}
	if _, err := s.tendBallast(); err != nil {
		return err
	}
	err = guard(func() (err error) {
		if err := errors.Join(removeEmptyLogs(o.Dir), verifyTables(o)); err != nil {
			return err
		}
		s.db, err = badger.OpenManaged(o)
		return err
	})
	if err != nil {
		return classify(fmt.Errorf("opening %s: %w", o.Dir, err))
	}
	s.clock.reset(s.db.MaxVersion())
	s.journalEnds.reset()
	if err := errors.Join(s.folder.start(o.Dir), syncFolder(s.options.Dir), s.loadLedger()); err != nil {
		return errors.Join(err, s.closeDB())
	}
	return nil
}

func (s *Store) loadLedger() error {
	t := &tx{store: s, txn: s.db.NewTransactionAt(s.clock.latest(), false)}
	defer t.txn.Discard()
	state, found := get[ledger](t, key(ledgerKey))
	if !found {
		if s.db.MaxVersion() > 0 {
			return fmt.Errorf("%w: its totals are gone", ErrDamaged)
		}
		state.Incarnation = rand.Uint64()
	}
	// Damage can take back the last commits. Peers must not see their numbers again.
	state.Sequence = max(state.Sequence, uint64(time.Now().UnixMicro()))
	state.seatings = map[swarm.GroupID]Seating{}
	for k, seating := range scan[Seating](t, key(seatingKey), nil) {
		state.seatings[k.groupAt(1)] = seating
	}
	s.ledger.Store(&state)
	return t.err
}

func (s *Store) closeDB() error {
	db := s.db
	if db == nil {
		return nil
	}
	s.db = nil
	closed := make(chan error, 1)
	go func() { closed <- guard(db.Close) }()
	var patience <-chan time.Time
	if s.faulted.Swap(false) {
		patience = time.After(faultedCloseWait)
	}
	select {
	case err := <-closed:
		return err
	case <-patience:
		return errors.New("the database did not close after a damaged file was read")
	}
}

func (s *Store) setAside(reason error) (string, error) {
	folder := s.path("damaged-" + time.Now().UTC().Format("20060102T150405.000"))
	if err := os.Rename(s.path(dbFolder), folder); errors.Is(err, fs.ErrNotExist) {
		folder = ""
	} else if err != nil {
		return "", errors.Join(reason, err)
	}
	s.options.Log.Error("the database is damaged beyond use: set aside, and rebuilding from the other seats; "+
		"delete the folder once the node is ready", "folder", folder, "error", reason)
	return folder, s.open()
}

// removeEmptyLogs clears away what a crash leaves of a file that was being made
// or deleted, and that Badger would refuse to open.
func removeEmptyLogs(dir string) error {
	files, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, file := range files {
		if ext := filepath.Ext(file.Name()); ext == ".mem" || ext == ".vlog" || file.Name() == "DISCARD" {
			if info, statErr := file.Info(); statErr == nil && info.Size() == 0 {
				err = errors.Join(err, os.Remove(filepath.Join(dir, file.Name())))
			}
		}
	}
	return err
}

// classify marks an error from Badger as damage unless the machine is at fault.
// Badger flattens its errors, so only their text tells.
func classify(err error) error {
	for _, cause := range []string{
		syscall.EACCES.Error(), syscall.EPERM.Error(), syscall.EROFS.Error(), syscall.ENOSPC.Error(),
		syscall.EDQUOT.Error(), syscall.EMFILE.Error(), syscall.ENFILE.Error(), syscall.ENOMEM.Error(),
		"Another process", "Access is denied", "not enough space",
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

// badgerLog keeps Badger quiet, and catches the one failure that it only logs.
type badgerLog struct{ store *Store }

func (l badgerLog) Errorf(format string, args ...any) {
	message := strings.TrimSpace(fmt.Sprintf(format, args...))
	if strings.Contains(format, "curlf sync") {
		l.store.unsynced.Store(true)
		l.store.options.Log.Error("the disk failed to sync; this node takes no more writes until it restarts", "error", message)
		return
	}
	l.store.options.Log.Debug("badger", "message", message) // what matters is reported as damage
}

func (l badgerLog) Warningf(format string, args ...any) { l.Errorf(format, args...) }
func (badgerLog) Infof(string, ...any)                  {}
func (badgerLog) Debugf(string, ...any)                 {}
