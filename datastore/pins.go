package datastore

import (
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// So many instances are listed at a time while they are being deleted.
const removalPage = 128

// Unpin stores a tombstone, and deletes the pin's seal and as many instances as
// fit into the same write; Reap does the rest. The caller has checked retention.
//
// A tombstone is kept for ever, so one for a pin that the store has never seen is
// dropped if its writer is over quota.
func (s *Store) Unpin(tombstone record.Signed[record.Tombstone], quota Quota) *Write {
	return s.write(func(t *tx) error {
		pin := record.PinOf(tombstone)
		if t.has(key(tombstoneKey).id(pin)) {
			return nil
		}
		sealed := t.raw(key(sealByPinKey).id(pin))
		if sealed == nil && t.checkRecordQuota(tombstone.Writer(), quota) != nil && len(t.keys(key(byPinKey).id(pin), nil, 1)) == 0 {
			return nil
		}
		t.setRaw(key(tombstoneKey).id(pin), tombstone.Bytes())
		t.journal(wire.Entry{Group: wire.TombstoneLog, Tombstone: tombstone.Bytes()})
		t.charge(tombstone.Writer(), minChargeBytes)
		if sealed != nil {
			t.removeSeal(sealed)
		}
		if !t.reap(pin) {
			t.setRaw(key(reapKey).id(pin), nil)
		}
		return nil
	})
}

// reap deletes instances of a pin, and reports whether none is left.
func (t *tx) reap(pin avid.PinID) bool {
	keys := t.keys(key(byPinKey).id(pin), nil, removalPage)
	for _, k := range keys {
		if t.full() {
			return false
		}
		t.removeInstance(k.groupAt(1+len(pin)), avid.Instance{CID: k.lastID(), Pin: pin})
	}
	return len(keys) < removalPage
}

// Reap deletes every instance that is left of unpinned pins.
func (s *Store) Reap() error {
	var pending []dbKey
	err := s.view(func(t *tx) error {
		pending = t.keys(key(reapKey), nil, 1)
		return nil
	})
	if err != nil || len(pending) == 0 {
		return err
	}
	return s.inSteps(func(t *tx) (bool, error) {
		pending := t.keys(key(reapKey), nil, 1)
		if len(pending) > 0 && t.reap(pending[0].lastID()) {
			t.delete(pending[0])
		}
		return len(pending) == 0, nil
	})
}

// Tombstones returns those that the store has for these pins.
func (s *Store) Tombstones(pins []avid.PinID) (records [][]byte, err error) {
	err = s.view(func(t *tx) error {
		for _, pin := range pins {
			if raw := t.raw(key(tombstoneKey).id(pin)); raw != nil {
				records = append(records, raw)
			}
		}
		return nil
	})
	return records, err
}

// OpenUpload notes that this node is about to store stripes under a grant.
func (s *Store) OpenUpload(grant record.Signed[record.Grant]) *Write {
	return s.write(func(t *tx) error {
		t.setRaw(key(uploadKey).id(record.PinOf(grant)), grant.Bytes())
		return nil
	})
}

// CloseUpload undoes OpenUpload, once the pin is sealed or unpinned.
func (s *Store) CloseUpload(pin avid.PinID) *Write {
	return s.enqueue(false, func(t *tx) error {
		t.delete(key(uploadKey).id(pin))
		return nil
	})
}

// Uploads returns the grants of the open uploads.
func (s *Store) Uploads() (grants []record.Signed[record.Grant], err error) {
	err = s.view(func(t *tx) error {
		for item := range t.items(key(uploadKey), nil) {
			grants = append(grants, load[record.Grant](t, t.raw(item.KeyCopy(nil))))
		}
		return nil
	})
	return grants, err
}
