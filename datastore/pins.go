package datastore

import (
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Unpin stores a tombstone, and deletes the pin's seal and as many instances as
// fit into the same write; Reap does the rest. The caller has checked retention.
//
// A tombstone is kept until a run replaces it, so one for a pin that the store has never
// seen is dropped if its writer is over quota. A run takes as many commits as it needs to
// delete all that it ends, tombstones too.
func (s *Store) Unpin(tombstone record.Signed[record.Tombstone], quota Quota) *Write {
	if tombstone.Body().IsRun() {
		return s.bury(tombstone, quota)
	}
	return s.write(func(t *tx) error {
		pin := record.PinOf(tombstone)
		if t.ended(pin) || t.purged(tombstone.Writer(), tombstone.Body().Grant.RetainUntil) {
			return nil
		}
		sealed := t.has(key(sealByPinKey).id(pin))
		if !sealed && t.checkRecordQuota(tombstone.Writer(), quota) != nil && len(t.keys(ofPin(pin), nil, 1)) == 0 {
			return nil
		}
		t.setRaw(key(tombstoneKey).id(pin), tombstone.Bytes())
		sequence := t.journal(wire.Entry{Group: wire.TombstoneLog, Tombstone: tombstone.Bytes()})
		if tombstone.Body().Grant.Number != 0 {
			set(t, key(loggedKey).id(pin), sequence)
			t.noteEnded(tombstone.Writer(), record.RunOf(tombstone))
		}
		t.charge(wire.TombstoneLog, tombstone.Writer(), minChargeBytes)
		if sealed {
			t.removeSeals(pin)
		}
		if _, done := t.visitPage(ofPin(pin), nil, (*tx).removeByPin); !done {
			t.setRaw(key(reapKey).id(pin), nil)
		}
		return nil
	})
}

func (t *tx) removeByPin(k dbKey) {
	pin := avid.PinID(k[1:])
	t.removeInstance(k.groupAt(1+len(pin)), avid.Instance{CID: k.lastID(), Pin: pin})
}

// Reap deletes every instance that is left of unpinned pins.
func (s *Store) Reap() error {
	for {
		var pending []dbKey
		err := s.view(func(t *tx) error {
			pending = t.keys(key(reapKey), nil, 1)
			return nil
		})
		if err != nil || len(pending) == 0 {
			return err
		}
		if err := s.forEachKey(ofPin(pending[0].lastID()), (*tx).removeByPin); err != nil {
			return err
		}
		if err := s.write(func(t *tx) error { t.delete(pending[0]); return nil }).Wait(); err != nil {
			return err
		}
	}
}

// Tombstones returns those that the store has for these pins, each run once.
func (s *Store) Tombstones(pins []avid.PinID) (records [][]byte, err error) {
	err = s.view(func(t *tx) error {
		runs := map[string]bool{}
		for _, pin := range pins {
			if raw := t.raw(key(tombstoneKey).id(pin)); raw != nil {
				records = append(records, raw)
			} else if run := t.runOver(pin); run != nil && !runs[string(run)] {
				records, runs[string(run)] = append(records, run), true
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
		t.noteNumber(grant)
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
