package datastore

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The callers of the functions in this file hold writing, and no read is let in.

// open lets reads in if it succeeds. If it fails, the engine may still be open.
func (db *database) open() (err error) {
	defer func() { db.setDown(inOpening(db.openings.Load(), err)) }()
	db.openings.Add(1)
	opened, err := db.engine.Open(db.options.checkLabel)
	if err != nil {
		return err
	}
	state, err := db.readLedger(opened.Used)
	if err != nil {
		return err
	}
	// The label comes before any commit, so that no earlier release ever opens new records.
	if err := db.engine.SetLabel(db.options.owner(formatVersion).label()); err != nil {
		return err
	}
	// What was torn stays so until a commit has made up for it.
	opened.Torn = append(opened.Torn, db.opened.Torn...)
	before := db.ledger.Load()
	if before != nil && len(before.seatings) > 0 && (before.Incarnation != state.Incarnation || before.stored > state.Sequence) {
		db.replaced = true
	}
	// Damage can take back the last commits. Peers must not see their numbers again.
	state.stored, state.Sequence = state.Sequence, max(state.Sequence, uint64(time.Now().UnixMicro()))
	db.opened = opened
	db.ledger.Store(state)
	db.journalEnds.reset()
	space := db.engine.Space()
	db.health.setOpened(space, opened.Unsynced)
	// A store that opens again has not recovered until a commit has worked.
	if before != nil || len(opened.Torn) > 0 {
		if _, err := db.transact([]*Write{{apply: db.makeUp}}, space); err != nil {
			return err
		}
	}
	db.opened.Torn, db.replaced = nil, false
	if opened.Doubtful {
		_ = db.noteFailure(fmt.Errorf("%w, or a crash interrupted a flush", ErrDamaged))
	}
	return nil
}

func (db *database) setDown(err error) {
	db.life.Lock()
	defer db.life.Unlock()
	db.down = err
}

func (db *database) readLedger(used bool) (*ledger, error) {
	var state ledger
	return &state, db.snapshot(func(t *tx) error {
		var found bool
		state, found = get[ledger](t, key(ledgerKey))
		switch {
		case !found && used && len(t.keys(key(seatingKey), nil, 1))+len(t.keys(key(stripeKey), nil, 1)) == 0:
			return fault.Conflict.Errorf("%s holds a database with no record of this program's; move it away, and this node rebuilds its own", db.options.Dir)
		case !found && used:
			return fmt.Errorf("%w: its totals are gone", ErrDamaged)
		case !found:
			state = ledger{Incarnation: rand.Uint64(), Owner: db.options.owner(firstFormat).Check}
		}
		if err := db.options.checkLedger(state); err != nil {
			return err
		}
		state.seatings = map[swarm.GroupID]Seating{}
		for k, seating := range scan[Seating](t, key(seatingKey), nil) {
			state.seatings[k.groupAt(1)] = seating
		}
		return nil
	})
}

// makeUp is the first write after a failure. A commit whose sync failed may have left the
// record of a line without its bytes. The writer would try again, and the seat would
// acknowledge a share that it does not have. So such lines are forgotten first.
//
// A database that has taken the place of another lacks the promises made in that one.
// Its seats must catch up before they answer for the past, as on a new disk.
func (db *database) makeUp(t *tx) error {
	set(t, key(ledgerKey), t.ledger)
	for _, raw := range db.opened.Torn {
		if k := dbKey(raw); k[0] == lineKey || k[0] == fraudKey {
			t.forgetDamage(t.ledger.seatings[k.groupAt(1)].Place, kzgfree.CID(k[3:]))
		}
	}
	if db.replaced {
		for _, seating := range t.ledger.seatings {
			seating.Informed, seating.Inherited, seating.Tenure, seating.Occupied = false, false, seating.Tenure+2, time.Now().UnixMilli()
			t.setSeating(seating)
		}
	}
	return nil
}
