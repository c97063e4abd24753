package datastore

import (
	"bytes"
	"cmp"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// journaled is a signed record with the sequence of its journal entry.
type journaled struct {
	Record   []byte `cbor:"1,keyasint,omitempty"`
	Sequence uint64 `cbor:"2,keyasint,omitempty"`
}

func ofSpace(g swarm.GroupID, writer sign.PublicKey, space []byte) dbKey {
	return append(key(sealKey).group(g).id(writer).index(len(space)), space...)
}

// sealPlaces says where a pin's seal is. While the swarm grows, a node may keep it for a group of
// each of two generations. This is its key in one group, followed by any further groups.
type sealPlaces []byte

func (p sealPlaces) keys() (keys []dbKey) {
	if p == nil {
		return nil
	}
	const spaceAt = 1 + 2 + 32
	first := dbKey(p[:spaceAt+1+int(p[spaceAt])+64])
	keys = append(keys, first)
	for g := range slices.Chunk(p[len(first):], 2) {
		keys = append(keys, slices.Concat(first[:1], dbKey(g), first[3:]))
	}
	return keys
}

func (t *tx) sealKeys(pin avid.PinID) []dbKey {
	return sealPlaces(t.raw(key(sealByPinKey).id(pin))).keys()
}

func (t *tx) setSealKeys(pin avid.PinID, keys []dbKey) {
	if len(keys) == 0 {
		t.delete(key(sealByPinKey).id(pin))
		return
	}
	places := slices.Clone(keys[0])
	for _, k := range keys[1:] {
		places = places.group(k.groupAt(1))
	}
	t.setRaw(key(sealByPinKey).id(pin), places)
}

func indexOfGroup(keys []dbKey, g swarm.GroupID) int {
	return slices.IndexFunc(keys, func(k dbKey) bool { return k.groupAt(1) == g })
}

func (t *tx) sealAt(k dbKey) record.Signed[record.Seal] {
	stored, _ := get[journaled](t, k)
	return load[record.Seal](t, stored.Record)
}

// Seal stores a seal, unless its pin has one in that group already. If the pin has one in
// another group, that is the one that is stored.
func (s *Store) Seal(at Place, seal record.Signed[record.Seal], quota Quota) *Write {
	return s.write(func(t *tx) error {
		pin := record.PinOf(seal)
		if t.ended(pin) || t.purged(seal.Writer(), seal.Body().Grant.RetainUntil) {
			return ErrUnpinned
		}
		keys := t.sealKeys(pin)
		if indexOfGroup(keys, at.Group) >= 0 {
			return nil
		} else if len(keys) > 0 {
			seal, quota = t.sealAt(keys[0]), NoQuota
		}
		if err := cmp.Or(t.checkKeeper(at), t.checkRecordQuota(seal.Writer(), quota)); err != nil {
			return err
		}
		k := append(ofSpace(at.Group, seal.Writer(), seal.Body().Space), record.SealOrder(seal)...)
		set(t, k, journaled{seal.Bytes(), t.journal(wire.Entry{Group: at.Group, Seal: seal.Bytes()})})
		t.setSealKeys(pin, append(keys, k))
		t.charge(at.Group, seal.Writer(), minChargeBytes)
		return nil
	})
}

func (t *tx) removeSeals(pin avid.PinID) {
	for _, k := range t.sealKeys(pin) {
		t.removeSeal(k)
	}
}

func (t *tx) removeSeal(k dbKey) {
	stored, _ := get[journaled](t, k)
	t.delete(k)
	t.setSealKeys(k.lastID(), slices.DeleteFunc(t.sealKeys(k.lastID()), func(other dbKey) bool { return bytes.Equal(other, k) }))
	t.unjournal(k.groupAt(1), stored.Sequence)
	t.charge(k.groupAt(1), sign.PublicKey(k[3:]), -minChargeBytes)
}

// Sealed reports whether a pin has its seal.
func (s *Store) Sealed(pin avid.PinID) (found bool, err error) {
	err = s.view(func(t *tx) error {
		found = t.has(key(sealByPinKey).id(pin))
		return nil
	})
	return found, err
}

// SealOf returns a pin's seal, or the zero record.
func (s *Store) SealOf(pin avid.PinID) (seal record.Signed[record.Seal], err error) {
	err = s.view(func(t *tx) error {
		if keys := t.sealKeys(pin); len(keys) > 0 {
			seal = t.sealAt(keys[0])
		}
		return nil
	})
	return seal, err
}

// SealQuery selects the seals in one space of one writer.
type SealQuery struct {
	Group  swarm.GroupID
	Writer sign.PublicKey
	Space  []byte
	Root   *kzgfree.CID // nil for all
	After  []byte       // a record.SealOrder, or nil
	Limit  int
}

// Seals returns seals in record.SealOrder.
func (s *Store) Seals(q SealQuery) (seals []record.Signed[record.Seal], err error) {
	prefix := ofSpace(q.Group, q.Writer, q.Space)
	after := append(bytes.Clone(prefix), q.After...)
	if q.Root != nil {
		prefix = prefix.id(*q.Root)
	}
	err = s.view(func(t *tx) error {
		for _, stored := range scan[journaled](t, prefix, after) {
			if len(seals) >= q.Limit {
				break
			}
			seals = append(seals, load[record.Seal](t, stored.Record))
		}
		return nil
	})
	return seals, err
}
