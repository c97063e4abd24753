package datastore

import (
	"cmp"
	"errors"

	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// ScrubState lets a scrub go on where a restart stopped it.
type ScrubState struct {
	// Last is when the last whole scrub ended, and Since when the wait for the
	// next one began, in Unix seconds.
	Last  int64 `cbor:"1,keyasint"`
	Since int64 `cbor:"2,keyasint"`
	// Group and After say how far the one under way has got.
	Group swarm.GroupID `cbor:"3,keyasint"`
	After *kzgfree.CID  `cbor:"4,keyasint"`
}

// ScrubState returns what SetScrubState stored.
func (s *Store) ScrubState() (state ScrubState, err error) {
	err = s.view(func(t *tx) error {
		state, _ = get[ScrubState](t, key(scrubKey))
		return nil
	})
	return state, err
}

// SetScrubState stores the state.
func (s *Store) SetScrubState(state ScrubState) *Write {
	return s.enqueue(false, func(t *tx) error {
		set(t, key(scrubKey), state)
		return nil
	})
}

// Audit checks the database's own tables, and counts its records again. The engine
// can drop records without a word when it compacts a table that was damaged while
// it ran. Audit reports whether any have vanished, and puts the rest in order.
func (s *Store) Audit() (vanished bool, err error) {
	s.upkeep.Lock()
	defer s.upkeep.Unlock()
	if err := s.awaitRecovery(); errors.Is(err, ErrDamaged) || errors.Is(err, errClosed) {
		return false, err
	}
	opening := s.openings.Load()
	vanished, err = s.audit()
	return vanished, inOpening(opening, err)
}

func (s *Store) audit() (vanished bool, err error) {
	if err := s.view(func(*tx) error { return nil }); err != nil {
		return false, err
	}
	if err := s.noteFailure(s.engine.Check()); err != nil {
		return false, err
	}
	if drift, err := s.drift(); err != nil || drift == (Totals{}) {
		return false, err
	}
	if err := s.reindex(); err != nil {
		return true, err
	}
	drift, err := s.drift()
	if err != nil {
		return true, err
	}
	err = s.write(func(t *tx) error {
		t.ledger.Totals = t.ledger.Totals.plus(1, drift)
		set(t, key(ledgerKey), t.ledger)
		return nil
	}).Wait()
	// The engine has also lost count of the values that the vanished records held.
	return true, cmp.Or(err, s.noteFailure(s.engine.Recount()))
}

// drift returns what must be added to the totals for them to match the records.
func (s *Store) drift() (drift Totals, err error) {
	err = s.view(func(t *tx) error {
		state, _ := get[ledger](t, key(ledgerKey))
		drift = t.recount().plus(-1, state.Totals)
		return nil
	})
	return drift, err
}

func (a Totals) plus(sign int64, b Totals) Totals {
	return Totals{
		a.Stripes + sign*b.Stripes, a.ShareBytes + sign*b.ShareBytes, a.ExtraBytes + sign*b.ExtraBytes,
		a.Missing + sign*b.Missing, a.Unfinished + sign*b.Unfinished, a.Charged + sign*b.Charged,
	}
}

// reindex makes the keys that only point to stripes and instances agree with those.
func (s *Store) reindex() error {
	for _, kind := range []byte{stripeKey, missingKey, instanceKey, unfinishedKey} {
		err := s.forEachKey(key(kind), func(t *tx, k dbKey) {
			g := k.groupAt(1)
			if kind == stripeKey || kind == missingKey {
				t.ensure(ofStripe(missingKey, g, k.lastID()), t.stripe(g, k.lastID()).missing())
				return
			}
			id := k.lastInstance()
			stored, found := get[instanceRecord](t, ofInstance(instanceKey, g, id))
			t.ensure(ofInstance(unfinishedKey, g, id), stored.Unfinished)
			t.ensure(ofPin(id.Pin).group(g).id(id.CID), found)
			if found && t.ended(id.Pin) {
				t.ensure(key(reapKey).id(id.Pin), true)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *tx) ensure(k dbKey, wanted bool) { t.mark(k, new(int64), t.has(k), wanted) }

func (t *tx) recount() (totals Totals) {
	for item := range t.items(key(stripeKey), nil) {
		k := dbKey(item.Key())
		t.stripe(k.groupAt(1), k.lastID()).count(&totals, 1)
	}
	for _, stored := range scan[instanceRecord](t, key(instanceKey), nil) {
		totals.ExtraBytes += stored.extraBytes()
	}
	for _, used := range scan[int64](t, key(usageKey), nil) {
		totals.Charged += used
	}
	for range t.items(key(missingKey), nil) {
		totals.Missing++
	}
	for range t.items(key(unfinishedKey), nil) {
		totals.Unfinished++
	}
	return totals
}

// Rewind forgets every cursor, so that the node reads its peers' journals from
// the start, and learns again whatever it has lost.
func (s *Store) Rewind() error {
	s.digests.making.Lock()
	s.digests.latest.Store(nil)
	s.digests.making.Unlock()
	return s.write(func(t *tx) error {
		for _, seating := range t.ledger.seatings {
			seating.Tenure += 2
			t.setSeating(seating)
		}
		return nil
	}).Wait()
}
