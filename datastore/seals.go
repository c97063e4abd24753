package datastore

import (
	"bytes"
	"cmp"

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

// Seal stores a seal, unless its pin has one already.
func (s *Store) Seal(at Place, seal record.Signed[record.Seal], quota Quota) *Write {
	return s.write(func(t *tx) error {
		pin := record.PinOf(seal)
		if t.ended(pin) || t.purged(seal.Writer(), seal.Body().Grant.RetainUntil) {
			return ErrUnpinned
		}
		if t.has(key(sealByPinKey).id(pin)) {
			return nil
		}
		if err := cmp.Or(t.checkPlace(at), t.checkRecordQuota(seal.Writer(), quota)); err != nil {
			return err
		}
		k := append(ofSpace(at.Group, seal.Writer(), seal.Body().Space), record.SealOrder(seal)...)
		set(t, k, journaled{seal.Bytes(), t.journal(wire.Entry{Group: at.Group, Seal: seal.Bytes()})})
		t.setRaw(key(sealByPinKey).id(pin), k)
		t.charge(at.Group, seal.Writer(), minChargeBytes)
		return nil
	})
}

func (t *tx) removeSeal(k dbKey) {
	stored, _ := get[journaled](t, k)
	t.delete(k)
	t.delete(key(sealByPinKey).id(k.lastID()))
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
		if k := t.raw(key(sealByPinKey).id(pin)); k != nil {
			stored, _ := get[journaled](t, k)
			seal = load[record.Seal](t, stored.Record)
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
