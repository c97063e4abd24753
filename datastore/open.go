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
func (s *Store) open() (err error) {
	defer func() { s.setDown(inOpening(s.openings.Load(), err)) }()
	s.openings.Add(1)
	opened, err := s.engine.Open(s.options.checkLabel)
	if err != nil {
		return err
	}
	state, err := s.readLedger(opened.Used)
	if err != nil {
		return err
	}
	// The label comes before any commit, so that no earlier release ever opens new records.
	if err := s.engine.SetLabel(s.options.owner(formatVersion).label()); err != nil {
		return err
	}
	// What was torn stays so until a commit has made up for it.
	opened.Torn = append(opened.Torn, s.opened.Torn...)
	before := s.ledger.Load()
	if before != nil && len(before.seatings) > 0 && (before.Incarnation != state.Incarnation || before.stored > state.Sequence) {
		s.replaced = true
	}
	// Damage can take back the last commits. Peers must not see their numbers again.
	state.stored, state.Sequence = state.Sequence, max(state.Sequence, uint64(time.Now().UnixMicro()))
	s.opened = opened
	s.ledger.Store(state)
	s.journalEnds.reset()
	space := s.engine.Space()
	s.health.setOpened(space, opened.Unsynced)
	// A store that opens again has not recovered until a commit has worked.
	if before != nil || len(opened.Torn) > 0 {
		if _, err := s.transact([]*Write{{apply: s.makeUp}}, space); err != nil {
			return err
		}
	}
	s.opened.Torn, s.replaced = nil, false
	if opened.Doubtful {
		_ = s.noteFailure(fmt.Errorf("%w, or a crash interrupted a flush", ErrDamaged))
	}
	return nil
}

func (s *Store) setDown(err error) {
	s.life.Lock()
	defer s.life.Unlock()
	s.down = err
}

func (s *Store) readLedger(used bool) (*ledger, error) {
	var state ledger
	return &state, s.snapshot(func(t *tx) error {
		var found bool
		state, found = get[ledger](t, key(ledgerKey))
		switch {
		case !found && used && len(t.keys(key(seatingKey), nil, 1))+len(t.keys(key(stripeKey), nil, 1)) == 0:
			return fault.Conflict.Errorf("%s holds a database with no record of this program's; move it away, and this node rebuilds its own", s.options.Dir)
		case !found && used:
			return fmt.Errorf("%w: its totals are gone", ErrDamaged)
		case !found:
			state = ledger{Incarnation: rand.Uint64(), Owner: s.options.owner(firstFormat).Check}
		}
		if err := s.options.checkLedger(state); err != nil {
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
func (s *Store) makeUp(t *tx) error {
	set(t, key(ledgerKey), t.ledger)
	for _, raw := range s.opened.Torn {
		if k := dbKey(raw); k[0] == lineKey || k[0] == fraudKey {
			t.forgetDamage(t.ledger.seatings[k.groupAt(1)].Place, kzgfree.CID(k[3:]))
		}
	}
	if s.replaced {
		for _, seating := range t.ledger.seatings {
			seating.Informed, seating.Tenure = false, seating.Tenure+2
			t.setSeating(seating)
		}
	}
	return nil
}
