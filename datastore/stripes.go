package datastore

import (
	"bytes"
	"fmt"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A write looks at its stripe a dozen times, so this many headers stay parsed.
const parsedHeaders = 128

// stripeRecord says what should exist of a stripe, apart from the bytes themselves.
type stripeRecord struct {
	Header []byte `cbor:"1,keyasint"`
	// Digests has, by axis, that of each line that is stored.
	Digests [2][]byte `cbor:"2,keyasint"`
	// Confirmed is set while some instance of the stripe is voted ready.
	Confirmed bool `cbor:"3,keyasint,omitempty"`
	// Fraud is the journal sequence of the stored fraud proof, or 0.
	Fraud uint64 `cbor:"4,keyasint,omitempty"`
}

// stripe is a record in use. With no header, the store does not know the stripe.
type stripe struct {
	stripeRecord
	group  swarm.GroupID
	header *kzgfree.Header
}

func (t *tx) stripe(g swarm.GroupID, cid kzgfree.CID) stripe {
	record, found := get[stripeRecord](t, ofStripe(stripeKey, g, cid))
	if !found || t.err != nil {
		return stripe{group: g}
	}
	header, ok := t.db.headers.Get(cid)
	if !ok || !bytes.Equal(header.Bytes(), record.Header) {
		var err error
		if header, err = kzgfree.ParseHeader(record.Header); err != nil || header.CID() != cid {
			t.fail(fmt.Errorf("the stored header of %v does not match it", cid))
			return stripe{group: g}
		}
		t.db.headers.Add(cid, header)
	}
	return stripe{record, g, header}
}

func (s stripe) key(kind byte) dbKey { return ofStripe(kind, s.group, s.header.CID()) }

func (s stripe) has(axis kzgfree.Axis) bool { return s.Digests[axis] != nil }

func (s stripe) holding() avid.Holding {
	return avid.Holding{Header: s.header, Row: s.has(kzgfree.Row), Column: s.has(kzgfree.Column), Invalid: s.Fraud != 0}
}

func (s stripe) missing() bool { return s.Confirmed && s.Fraud == 0 && !s.holding().Whole() }

// count adds the stripe's part of the totals, but for Missing, with the given sign.
func (s stripe) count(totals *Totals, sign int64) {
	if s.holding().Whole() {
		totals.Stripes += sign
	}
	for _, digest := range s.Digests {
		if digest != nil {
			totals.ShareBytes += sign * int64(s.header.LineSize())
		}
	}
}

// replaceStripe writes the record, or deletes it if after has no header, along
// with the lines, proof and index entries that after no longer has.
func (t *tx) replaceStripe(before, after stripe) {
	known := after
	if after.header == nil {
		known = before
		t.delete(known.key(stripeKey))
	} else {
		set(t, known.key(stripeKey), after.stripeRecord)
	}
	for _, axis := range known.header.Axes() {
		if before.has(axis) && !after.has(axis) {
			t.delete(known.key(lineKey).index(int(axis)))
			t.ledger.Dead += int64(known.header.LineSize())
		}
	}
	if before.Fraud != 0 && after.Fraud == 0 {
		t.delete(known.key(fraudKey))
		t.ledger.Dead += int64(known.header.FraudLimit())
		t.unjournal(known.group, before.Fraud)
	}
	before.count(&t.ledger.Totals, -1)
	after.count(&t.ledger.Totals, 1)
	t.mark(known.key(missingKey), &t.ledger.Totals.Missing, before.missing(), after.missing())
}

// lacking returns those of the lines that the stripe has use for, and their size.
func (s stripe) lacking(lines []*kzgfree.Line) (wanted []*kzgfree.Line, size int64) {
	for _, line := range lines {
		if s.Fraud == 0 && !s.has(line.Axis()) {
			wanted, size = append(wanted, line), size+int64(len(line.Data()))
		}
	}
	return wanted, size
}

func (t *tx) putLines(s *stripe, lines []*kzgfree.Line) {
	for _, line := range lines {
		t.setRaw(s.key(lineKey).index(int(line.Axis())), line.Data())
		s.Digests[line.Axis()] = line.Digest()
	}
}

// Holding returns what the store has of a stripe.
func (s *Store) Holding(g swarm.GroupID, cid kzgfree.CID) (holding avid.Holding, err error) {
	err = s.view(func(t *tx) error {
		holding = t.stripe(g, cid).holding()
		return nil
	})
	return holding, err
}

// Restore stores recovered lines, unless the stripe has been unpinned meanwhile.
func (s *Store) Restore(at Place, cid kzgfree.CID, lines []*kzgfree.Line) *Write {
	return s.write(func(t *tx) error {
		before := t.stripe(at.Group, cid)
		wanted, size := before.lacking(lines)
		if err := t.checkPlace(at); err != nil || before.header == nil || len(wanted) == 0 {
			return err
		}
		if err := t.checkRoom(size); err != nil {
			return err
		}
		after := before
		t.putLines(&after, wanted)
		t.replaceStripe(before, after)
		return nil
	})
}

// Invalidate replaces a stripe's share with a fraud proof, which stays for as
// long as the stripe is pinned. It ignores a stripe that the store does not know.
func (s *Store) Invalidate(g swarm.GroupID, cid kzgfree.CID, fraud *kzgfree.Fraud) *Write {
	return s.write(func(t *tx) error {
		before := t.stripe(g, cid)
		if before.header == nil || before.Fraud != 0 {
			return nil
		}
		size := int64(len(fraud.Bytes()))
		if t.checkRoom(size) != nil || size > s.opened.MaxValue {
			return s.noSpace(t.space)
		}
		after := before
		after.Digests, after.Fraud = [2][]byte{}, t.journal(wire.Entry{Group: g, Fraud: &cid})
		t.setRaw(after.key(fraudKey), fraud.Bytes())
		t.replaceStripe(before, after)
		return nil
	})
}

// Missing returns up to limit of a group's Missing stripes, in order from after,
// which may be nil.
func (s *Store) Missing(g swarm.GroupID, after *kzgfree.CID, limit int) ([]kzgfree.CID, error) {
	return s.listStripes(missingKey, g, after, limit)
}

// Stripes is like Missing, for every stripe that the store knows.
func (s *Store) Stripes(g swarm.GroupID, after *kzgfree.CID, limit int) ([]kzgfree.CID, error) {
	return s.listStripes(stripeKey, g, after, limit)
}

func (s *Store) listStripes(kind byte, g swarm.GroupID, after *kzgfree.CID, limit int) (cids []kzgfree.CID, err error) {
	var start dbKey
	if after != nil {
		start = ofStripe(kind, g, *after)
	}
	err = s.view(func(t *tx) error {
		for _, k := range t.keys(key(kind).group(g), start, limit) {
			cids = append(cids, k.lastID())
		}
		return nil
	})
	return cids, err
}
