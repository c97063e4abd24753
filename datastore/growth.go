package datastore

import (
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Growth is the part of a Store that moves seals and heads from one generation to the next.
type Growth struct{ store *Store }

// Growth returns that part of the store.
func (s *Store) Growth() Growth { return Growth{s} }

// SealIn returns the seal that one group keeps for a pin, or the zero record.
func (gr Growth) SealIn(g swarm.GroupID, pin avid.PinID) (seal record.Signed[record.Seal], err error) {
	err = gr.store.view(func(t *tx) error {
		keys := t.sealKeys(pin)
		if i := indexOfGroup(keys, g); i >= 0 {
			seal = t.sealAt(keys[i])
		}
		return nil
	})
	return seal, err
}

// SealedIn reports whether one group keeps a seal for a pin. It is a fraction of the work of SealIn.
func (gr Growth) SealedIn(g swarm.GroupID, pin avid.PinID) (found bool, err error) {
	err = gr.store.view(func(t *tx) error {
		found = indexOfGroup(t.sealKeys(pin), g) >= 0
		return nil
	})
	return found, err
}

// SetInherited sets Seating.Inherited, unless that seating has ended. since is how far back what
// it has inherited goes, as in Seating.Occupied.
func (gr Growth) SetInherited(of Seating, since int64) *Write {
	return gr.store.changeSeating(of, func(seating *Seating) {
		seating.Inherited, seating.Occupied = true, min(seating.Occupied, since)
	})
}

// ClearBlank clears Seating.Blank, unless that seating has ended.
func (gr Growth) ClearBlank(of Seating) *Write {
	return gr.store.changeSeating(of, func(seating *Seating) { seating.Blank = false })
}

// checkKeeper is checkPlace for a seal or a head.
func (t *tx) checkKeeper(at Place) error {
	if _, dropped := t.db.handedDown.Load(at.Group); dropped {
		return errMoved
	}
	return t.checkPlace(at)
}

// DropRecords deletes a group's seals and heads, and refuses those that are still on their way
// under an earlier epoch. It writes nothing if there are none.
func (gr Growth) DropRecords(g swarm.GroupID) error {
	if _, before := gr.store.handedDown.Swap(g, true); !before {
		_ = gr.store.write(func(*tx) error { return nil }).Wait() // only for the writes ahead of it to end
	}
	for _, kind := range []byte{sealKey, headKey} {
		found := false
		err := gr.store.view(func(t *tx) error {
			found = len(t.keys(key(kind).group(g), nil, 1)) > 0
			return nil
		})
		if err == nil && found {
			err = gr.store.forEachKey(key(kind).group(g), (*tx).dropKey)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
