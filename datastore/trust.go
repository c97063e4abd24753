package datastore

import (
	"encoding/binary"
	"slices"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// A gateway remembers so many stripes, which hold 2 TiB. That takes about 30 MB.
	trustedStripes = 1 << 18
	// A seat looks at so many of a stripe's pins for one that vouches.
	maxVouchers = 256
)

// Trust is what a gateway knows about a stripe's encoding. The numbers are stored.
type Trust uint8

const (
	// Unchecked stripes may be no valid encoding.
	Unchecked Trust = 0
	// Checked stripes have been retrieved in full and encoded again.
	Checked Trust = 1
	// Own stripes were encoded under the gateway's writer key, from what its user gave it.
	Own Trust = 2
)

// Trust returns what Remember was told of a stripe, unless that has been forgotten.
func (s *Store) Trust(cid kzgfree.CID) (trust Trust, err error) {
	err = s.view(func(t *tx) error {
		trust, _ = get[Trust](t, key(trustKey).id(cid))
		return nil
	})
	if err != nil {
		return Unchecked, err
	}
	return trust, nil
}

// Remember raises the trust in a stripe. Once the store has its fill of those, it forgets the oldest.
func (s *Store) Remember(cid kzgfree.CID, trust Trust) *Write {
	return s.enqueue(false, func(t *tx) error { return t.remember(cid, trust, trustedStripes) })
}

func (t *tx) remember(cid kzgfree.CID, trust Trust, slots uint32) error {
	old, known := get[Trust](t, key(trustKey).id(cid))
	if trust <= old {
		return nil
	}
	if t.space.Free < t.db.reserve(t.space) { // what is left is for unpinning
		return t.db.noSpace(t.space)
	}
	set(t, key(trustKey).id(cid), trust)
	if known {
		return nil
	}
	next, _ := get[uint32](t, key(trustNextKey))
	slot := binary.BigEndian.AppendUint32(key(trustSlotKey), next)
	if oldest := t.raw(slot); oldest != nil {
		t.delete(append(key(trustKey), oldest...))
	}
	t.setRaw(slot, cid[:])
	set(t, key(trustNextKey), (next+1)%slots)
	return nil
}

// Origin is what a pin's gateway has said, or shown, about who encoded a stripe. The numbers are stored.
type Origin uint8

const (
	// Untold is the origin of an instance that came by votes, or was stored in format 1.
	Untold Origin = 0
	// Adopted means that the writer has pinned a stripe that may be someone else's.
	Adopted Origin = 1
	// Encoded means that the stripe is the writer's Own.
	Encoded Origin = 2
)

// Vouches reports whether one of the writers has a pin here that shows the stripe to be its Own.
func (s *Store) Vouches(g swarm.GroupID, cid kzgfree.CID, writers []sign.PublicKey) (vouches bool, err error) {
	err = s.view(func(t *tx) error {
		looked := 0
		for k, stored := range scan[instanceRecord](t, ofStripe(instanceKey, g, cid), nil) {
			vouches = slices.Contains(writers, load[record.Grant](t, stored.Grant).Writer()) &&
				(stored.Origin == Encoded || stored.Origin == Untold && stored.State.Spread && t.broughtShare(g, cid, k.lastID()))
			if looked++; vouches || looked == maxVouchers {
				break
			}
		}
		return nil
	})
	return vouches && err == nil, err
}

// broughtShare reports whether a pin and the stripe's row reached the disk in one commit.
//
// Format 1 kept no origins, and this is the trace that it left. A gateway sends a share only
// from its own encoding, and the seat stores the two together. A seat takes a pin without a
// share only when it has the share on disk, so the row of an adopted stripe is older than the
// pin, whether or not the first writer's pin is still there. A rebuilt row may happen to share a
// commit with a pin that was learned from votes. The caller rules that out: such a pin had no spread.
func (t *tx) broughtShare(g swarm.GroupID, cid kzgfree.CID, pin [32]byte) bool {
	pinned, row := t.item(ofPin(pin).group(g).id(cid)), t.item(ofStripe(lineKey, g, cid).index(int(kzgfree.Row)))
	return pinned != nil && row != nil && pinned.Version() == row.Version()
}
