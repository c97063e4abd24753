package datastore

import (
	"maps"
	"math/rand/v2"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// Place is a seat in a group. The store holds shares for one seat a group.
type Place struct {
	Group swarm.GroupID `cbor:"1,keyasint"`
	Seat  int           `cbor:"2,keyasint"`
}

// Seating is the store's record of a place.
type Seating struct {
	Place
	// Tenure tells this time in the place from any other. It is never 0.
	Tenure uint64 `cbor:"3,keyasint"`
	// Informed is set once the node has caught up as the seat's holder. Until then
	// it may lack pins and promises that the seat is counted on to know.
	Informed bool `cbor:"4,keyasint,omitempty"`
	// Dropping is set while the group's data is being deleted.
	Dropping bool `cbor:"5,keyasint,omitempty"`
	// Predecessor is the other node that holds the seat or held it last, for as long as
	// this one may have something to learn from it. It is zero if there is none.
	Predecessor [32]byte `cbor:"6,keyasint,omitzero"`
	// Since is when Informed was set, in Unix seconds, or 0 if that is not known.
	Since int64 `cbor:"7,keyasint,omitempty"`
	// Occupied is when this database took the place, in Unix milliseconds, or 0 before format 2.
	// It is earlier if the seat has inherited from seats that go further back.
	Occupied int64 `cbor:"8,keyasint,omitempty"`
	// Inherited is set once the seat has the seals and heads that earlier generations acknowledged.
	// In the first generation it means nothing.
	Inherited bool `cbor:"9,keyasint,omitempty"`
	// Blank is set if the node was due to have the seat's past and had no record of it, as on a new
	// disk, and has found no stripe of its generation since. The newest generation goes without.
	Blank bool `cbor:"10,keyasint,omitempty"`
}

var errMoved = fault.Stale.Errorf("this node does not hold that seat")

// Seatings returns the places that the store has data for. Do not change the map.
func (s *Store) Seatings() map[swarm.GroupID]Seating { return s.ledger.Load().seatings }

func (t *tx) checkPlace(at Place) error {
	if t.db.opened.Unsynced != nil {
		return errSeatsRefused(t.db.opened.Unsynced)
	}
	if seating, ok := t.ledger.seatings[at.Group]; !ok || seating.Place != at || seating.Dropping {
		return errMoved
	}
	return nil
}

func (t *tx) setSeating(seating Seating) {
	t.ledger.seatings = maps.Clone(t.ledger.seatings)
	t.ledger.seatings[seating.Group] = seating
	set(t, key(seatingKey).group(seating.Group), seating)
}

// Occupy readies the store for a place in a group that it has no Seating in.
func (s *Store) Occupy(at Place) *Write { return s.Growth().Occupy(at, false) }

// Occupy is Store.Occupy, and sets Seating.Blank.
func (gr Growth) Occupy(at Place, blank bool) *Write {
	return gr.store.write(func(t *tx) error {
		if _, taken := t.ledger.seatings[at.Group]; taken {
			return t.checkPlace(at)
		}
		t.setSeating(Seating{Place: at, Tenure: rand.Uint64() | 1, Occupied: time.Now().UnixMilli(), Blank: blank})
		return nil
	})
}

// SetInformed changes Seating.Informed, unless that seating has ended.
func (s *Store) SetInformed(of Seating, informed bool) *Write {
	return s.changeSeating(of, func(seating *Seating) {
		if informed && (!seating.Informed || seating.Since == 0) {
			seating.Since = time.Now().Unix()
		}
		seating.Informed = informed
	})
}

// SetPredecessor changes Seating.Predecessor, unless that seating has ended. A node
// that has a new one is not Informed.
func (s *Store) SetPredecessor(of Seating, node [32]byte) *Write {
	return s.changeSeating(of, func(seating *Seating) {
		seating.Informed = seating.Informed && node == [32]byte{}
		seating.Predecessor = node
	})
}

func (s *Store) changeSeating(of Seating, change func(*Seating)) *Write {
	return s.write(func(t *tx) error {
		before := t.ledger.seatings[of.Group]
		after := before
		if change(&after); before.Tenure == of.Tenure && after != before {
			t.setSeating(after)
		}
		return nil
	})
}

// Drop deletes all that the store has of a group. After a crash, call it again
// for a Seating that is Dropping. Do not run two at once.
func (s *Store) Drop(g swarm.GroupID) error {
	known := false
	err := s.write(func(t *tx) error {
		var seating Seating
		if seating, known = t.ledger.seatings[g]; known {
			seating.Dropping, seating.Informed, seating.Tenure = true, false, seating.Tenure+2
			t.setSeating(seating)
		}
		return nil
	}).Wait()
	// In this order, since deleting an instance or a seal takes other keys along.
	for _, kind := range []byte{instanceKey, sealKey, headKey, stripeKey, cursorKey, journalKey, keptKey, lineKey, fraudKey, missingKey, unfinishedKey, stakeKey} {
		if err == nil && known {
			err = s.forEachKey(key(kind).group(g), (*tx).dropKey)
		}
	}
	if err != nil || !known {
		return err
	}
	return s.write(func(t *tx) error {
		t.ledger.seatings = maps.Clone(t.ledger.seatings)
		delete(t.ledger.seatings, g)
		t.delete(key(seatingKey).group(g))
		return nil
	}).Wait()
}

func (t *tx) dropKey(k dbKey) {
	switch k[0] {
	case instanceKey:
		t.removeInstance(k.groupAt(1), k.lastInstance())
	case stripeKey:
		if before := t.stripe(k.groupAt(1), k.lastID()); before.header != nil {
			t.replaceStripe(before, stripe{})
		}
	case sealKey:
		t.removeSeal(k)
	case headKey:
		stored, _ := get[headRecord](t, k)
		t.unjournal(k.groupAt(1), stored.Claim.Sequence)
		t.unjournal(k.groupAt(1), stored.Value.Sequence)
		t.charge(k.groupAt(1), sign.PublicKey(k[3:]), -minChargeBytes)
		t.delete(k)
	default:
		t.delete(k)
	}
}
