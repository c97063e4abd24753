package datastore

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/units"
)

const (
	dbFolder = "db"
	// A lock that a panic left held would keep Badger's Close waiting for ever.
	faultedCloseWait = 500 * time.Millisecond
)

// The functions in this file need the store to themselves.

func (s *Store) path(name string) string { return filepath.Join(s.options.Dir, name) }

func (s *Store) open() (err error) {
	defer func() { s.down = err }()
	dir := s.path(dbFolder)
	if err := durable.MkdirAll(dir); err != nil {
		return err
	}
	owned, err := s.checkOwner()
	if err != nil {
		return err
	}
	files := listFolder(dir)
	if err := s.checkDisk(files); err != nil {
		return err
	}
	if err := guard(func() error { return s.openBadger(files) }); err != nil {
		return classify(fmt.Errorf("opening %s: %w", dir, err))
	}
	s.clock.reset(s.db.MaxVersion())
	s.journalEnds.reset()
	s.setFloor()
	s.bulk.active, s.bulk.advised, s.writeLog = 0, 0, ""
	err = errors.Join(s.folder.start(dir), s.loadLedger())
	if err == nil && !owned {
		err = s.writeOwner()
	}
	if err != nil {
		return errors.Join(err, s.closeDB(err))
	}
	return nil
}

// checkDisk keeps Badger from a disk so full that opening would crash, or pass for damage.
func (s *Store) checkDisk(files folder) error {
	_, total, err := s.options.disk(s.options.Dir)
	if err != nil {
		return err
	}
	s.limits, s.ballast = limitsFor(s.options.Seats, total), 0
	if info, err := os.Stat(s.path(ballastFile)); err == nil {
		s.ballast = info.Size()
	}
	needed := floorFor(files.bytes(valueLogFile))
	s.floor.Store(needed)
	free, err := s.tendBallast()
	if err == nil && free < needed {
		return fault.NoSpace.Errorf("the disk of %s is full; free at least %s on it", s.options.Dir, units.FormatSize(needed-free))
	}
	return err
}

func (s *Store) openBadger(files folder) error {
	// Only a crash leaves a write log. Damage may have been its cause.
	crashed := len(files.numbered(writeLogFile)) > 0
	thorough := crashed || s.alarms != nil && s.alarms.faulted.Load()
	s.alarms = newAlarms(s)
	o := s.badgerOptions()
	strays, err := verifyTables(o, files, thorough)
	switch {
	case err != nil:
		return err
	case strays && !crashed: // Badger would delete them, and go back in time
		return errors.New("its manifest has been cut short")
	case strays:
		_ = s.noteDamage(fmt.Errorf("%w, or a crash interrupted a flush", ErrDamaged))
	}
	if err := errors.Join(mendLogs(o.Dir, files), mendDiscards(o.Dir, files), spareLastLog(o.Dir)); err != nil {
		return err
	}
	db, err := badger.OpenManaged(o)
	if err == nil {
		s.db = db
	}
	return err
}

func (s *Store) loadLedger() error {
	t := &tx{store: s, txn: s.db.NewTransactionAt(s.clock.latest(), false)}
	return t.run(func() error {
		defer t.txn.Discard()
		state, found := get[ledger](t, key(ledgerKey))
		switch {
		case !found && s.db.MaxVersion() > 0:
			return fmt.Errorf("%w: its totals are gone", ErrDamaged)
		case !found:
			state = ledger{Incarnation: rand.Uint64(), Owner: s.owner().Check}
		case state.Owner != s.owner().Check:
			return fmt.Errorf("%w, or is another node's", ErrDamaged)
		}
		// Damage can take back the last commits. Peers must not see their numbers again.
		state.Sequence = max(state.Sequence, uint64(time.Now().UnixMicro()))
		state.seatings = map[swarm.GroupID]Seating{}
		for k, seating := range scan[Seating](t, key(seatingKey), nil) {
			state.seatings[k.groupAt(1)] = seating
		}
		s.ledger.Store(&state)
		return nil
	})
}

// checkClosable makes sure that Badger can write its last table. It would try for
// ever in a folder that is gone, and crash on a full disk.
func (s *Store) checkClosable() error {
	if s.db == nil {
		return nil
	}
	if err := os.MkdirAll(s.path(dbFolder), 0o700); err != nil {
		return err
	}
	return s.checkDisk(listFolder(s.path(dbFolder)))
}

// closeDB makes every use fail with the reason. Call checkClosable first.
func (s *Store) closeDB(reason error) error {
	db := s.db
	if s.db, s.down = nil, reason; db == nil {
		return nil
	}
	closed := make(chan error, 1)
	go func() { closed <- guard(db.Close) }()
	select {
	case err := <-closed:
		return err
	case <-s.alarms.quiet:
	}
	var patience <-chan time.Time
	if s.alarms.faulted.Load() {
		patience = time.After(faultedCloseWait)
	}
	select {
	case err := <-closed:
		return err
	case <-patience:
		s.lockHeld = true
		return nil
	}
}

// reopen starts new log files, and drops whatever state Badger has got into. It
// runs between, if that is not nil, on the closed folder.
func (s *Store) reopen(between func(dir string) error) error {
	if s.db == nil {
		return s.down
	}
	if _, err := s.folder.check(); err != nil {
		return s.noteDamage(err)
	}
	if err := s.checkClosable(); err != nil {
		return err
	}
	err := s.closeDB(errClosed)
	if between != nil {
		err = errors.Join(err, between(s.path(dbFolder)))
	}
	if err != nil {
		s.options.Log.Warn("the database did not close cleanly", "error", err)
	}
	if err = s.open(); err != nil {
		s.options.Log.Error("the database did not open again", "error", err)
	}
	return s.noteDamage(err)
}

func (s *Store) setAside(reason error) (string, error) {
	folder := s.path("damaged-" + time.Now().UTC().Format("20060102T150405.000000"))
	if err := durable.Rename(s.path(dbFolder), folder); errors.Is(err, fs.ErrNotExist) {
		folder = ""
	} else if err != nil {
		return "", errors.Join(reason, err)
	}
	s.lockHeld = false
	s.options.Log.Error("the database is damaged beyond use: set aside, and rebuilding from the other seats; "+
		"delete the folder once the node is ready, or if it lacks the space to get there", "folder", folder, "error", reason)
	return folder, s.open()
}
