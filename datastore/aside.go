package datastore

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// SetAsideFolder is a database that was set aside. Its stripes cannot be listed, so only
// the other seats can show that it holds no last copy.
type SetAsideFolder struct {
	Path  string
	Time  time.Time
	Bytes int64
	// Reason is empty if it was not recorded.
	Reason string
	// Known is set if Totals and Groups were recorded. They may lack the last few seconds.
	Known  bool
	Totals Totals
	Groups []swarm.GroupID
}

// summary is the note that each probe leaves with the database, where it outlives the index.
type summary struct {
	Totals Totals          `json:"totals"`
	Groups []swarm.GroupID `json:"groups"`
}

// note is the summary of one ledger, encoded.
type note struct {
	of  *ledger
	raw []byte
}

// probe tries the disk. The caller holds writing.
func (db *database) probe() error {
	if state := db.ledger.Load(); state != db.note.of {
		raw, _ := json.Marshal(summary{state.Totals, slices.Sorted(maps.Keys(state.seatings))}) // of numbers
		db.note = note{state, append(raw, '\n')}
	}
	return db.engine.Probe(db.note.raw)
}

// SetAsideFolders lists the databases that were set aside and are still there, the oldest first.
func (s *Store) SetAsideFolders() (folders []SetAsideFolder, err error) {
	found, err := s.engine.SetAsideFolders()
	for _, f := range found {
		folder := SetAsideFolder{Path: f.Path, Time: f.Time, Bytes: f.Bytes, Reason: f.Reason}
		if held := (summary{}); json.Unmarshal(f.Note, &held) == nil {
			folder.Known, folder.Totals, folder.Groups = true, held.Totals, held.Groups
		}
		folders = append(folders, folder)
	}
	return folders, err
}

// damage says which opening of the database was found damaged, since the next may be of another.
type damage struct {
	error
	opening int64
}

func (d damage) Unwrap() error { return d.error }

func inOpening(opening int64, err error) error {
	if errors.Is(err, ErrDamaged) {
		return damage{err, opening}
	}
	return err
}

// SetAside moves the database into a folder of its own, which it returns and never
// deletes, and starts an empty one. If the database that Audit gave the reason for is
// no longer the one in the data folder, it moves nothing and returns no folder.
func (s *Store) SetAside(reason error) (folder string, err error) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	defer s.useDisk()()
	if errors.Is(s.down, errClosed) || s.ended {
		return "", cmp.Or(s.down, s.Trouble())
	}
	if found, ok := errors.AsType[damage](reason); ok && found.opening != s.openings.Load() {
		return "", nil
	}
	if s.down == nil {
		_ = s.probe() // for its note
	}
	s.setDown(reason)
	select {
	case <-s.damaged: //nolint:errcheck // it is about the old database
	default:
	}
	folder, err = s.setAside(reason)
	if errors.Is(err, kv.ErrStale) {
		return "", s.reopen(err)
	}
	return folder, s.afterOpen(err)
}

func (db *database) setAside(reason error) (string, error) {
	folder, err := db.engine.SetAside(reason.Error())
	if err != nil {
		return "", fmt.Errorf("%v, and could not be set aside: %w", reason, err) //nolint:errorlint // the second error decides what follows
	}
	db.options.Log.Error("the database is damaged beyond use: set aside, and rebuilding from the other seats; "+
		"keep the folder, which may hold the last copy of some shares, unless `avidp2p status` calls it disposable",
		"folder", folder, "error", reason)
	db.opened.Torn = nil
	return folder, db.open()
}
