package datastore

import (
	"maps"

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

// Audit checks the database's own tables, and counts its records again. Badger
// can drop records without a word when it compacts a table that was damaged while
// it ran. Audit reports whether any have vanished, and puts the totals right.
func (s *Store) Audit() (vanished bool, err error) {
	var claimed, counted Totals
	err = s.view(func(t *tx) error {
		_, err := s.folder.check()
		t.fail(err)
		t.fail(s.db.VerifyChecksum())
		state, _ := get[ledger](t, key(ledgerKey))
		claimed, counted = state.Totals, t.recount()
		return nil
	})
	if err != nil || claimed == counted {
		return false, err
	}
	return true, s.write(func(t *tx) error {
		totals := &t.ledger.Totals
		totals.Stripes += counted.Stripes - claimed.Stripes
		totals.ShareBytes += counted.ShareBytes - claimed.ShareBytes
		totals.ExtraBytes += counted.ExtraBytes - claimed.ExtraBytes
		totals.Missing += counted.Missing - claimed.Missing
		totals.Unfinished += counted.Unfinished - claimed.Unfinished
		totals.Charged += counted.Charged - claimed.Charged
		set(t, key(ledgerKey), t.ledger)
		return nil
	}).Wait()
}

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
	return s.inSteps(func(t *tx) (bool, error) {
		for _, seating := range maps.Clone(t.ledger.seatings) {
			seating.Tenure += 2 // or a cursor that is being followed would be saved again
			t.setSeating(seating)
		}
		keys := t.keys(key(cursorKey), nil, removalPage)
		for _, k := range keys {
			t.delete(k)
		}
		return len(keys) < removalPage, nil
	})
}
