package datastore

import (
	"cmp"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// ErrUnpinned refuses anything more under a pin that has a tombstone.
var ErrUnpinned = fault.Conflict.Errorf("the pin has been removed")

// ErrInvalid refuses a share of a stripe that has a fraud proof.
var ErrInvalid = fault.Invalid.Errorf("the stripe is proved not to be a valid encoding")

type instanceRecord struct {
	Grant []byte     `cbor:"1,keyasint"`
	State avid.State `cbor:"2,keyasint"`
	// Ready is the journal sequence of the ready vote, or 0.
	Ready uint64 `cbor:"3,keyasint,omitempty"`
	// KeptBytes has the size of the elements kept for one late seat.
	KeptBytes  int64  `cbor:"4,keyasint,omitempty"`
	Charge     int64  `cbor:"5,keyasint"`
	Unfinished bool   `cbor:"6,keyasint,omitempty"`
	Origin     Origin `cbor:"7,keyasint,omitempty"`
}

// Instance is what the store has for one stripe under one pin.
type Instance struct {
	// Grant is the zero record if the store does not know the instance. It may
	// know the stripe all the same.
	Grant    record.Signed[record.Grant]
	State    avid.State
	Holding  avid.Holding
	Unpinned bool
}

// Instance looks an instance up.
func (s *Store) Instance(g swarm.GroupID, id avid.Instance) (found Instance, err error) {
	err = s.view(func(t *tx) error {
		if found.Unpinned = t.ended(id.Pin); found.Unpinned {
			return nil
		}
		found.Holding = t.stripe(g, id.CID).holding()
		if stored, ok := get[instanceRecord](t, ofInstance(instanceKey, g, id)); ok && found.Holding.Header != nil {
			found.Grant, found.State = load[record.Grant](t, stored.Grant), stored.State
			// A purge leaves no tombstones. Until its sweep gets here, the stripe would look lost by faster seats.
			if t.purged(found.Grant.Writer(), found.Grant.Body().RetainUntil) {
				found = Instance{Unpinned: true}
			}
		}
		return nil
	})
	return found, err
}

// Knows reports whether a peer's ready vote would be no news: the instance is voted
// ready here too, or unpinned. It is a fraction of the work of Instance.
func (s *Store) Knows(g swarm.GroupID, id avid.Instance) (known bool, err error) {
	err = s.view(func(t *tx) error {
		stored, _ := get[instanceRecord](t, ofInstance(instanceKey, g, id))
		known = stored.State.Ready && t.has(ofStripe(stripeKey, g, id.CID)) || t.ended(id.Pin)
		return nil
	})
	return known, err
}

func load[B record.Body](t *tx, raw []byte) record.Signed[B] {
	if raw == nil {
		return record.Signed[B]{}
	}
	r, err := record.Load[B](t.db.options.Swarm, raw)
	t.fail(err)
	return r
}

// Update adds to an instance, and makes it if need be.
type Update struct {
	Place  Place
	Header *kzgfree.Header
	Grant  record.Signed[record.Grant]
	// Quota applies if the instance is new.
	Quota Quota
	// Lines are stored unless they are there already.
	Lines []*kzgfree.Line
	// Ack refuses the update, with avid.ErrLacks or ErrInvalid, unless the share
	// is whole after it.
	Ack bool
	// State never takes back a vote or brings back a seat that is no longer owed.
	State avid.State
	Keep  *avid.Spread
	// Origin applies if the instance is new, or if it is Encoded.
	Origin Origin
	// Lazy lets the write wait for company.
	Lazy bool
}

// Save applies an update.
func (s *Store) Save(u Update) *Write { return s.enqueue(!u.Lazy, u.apply) }

func (u Update) apply(t *tx) error {
	g, id := u.Place.Group, avid.Instance{CID: u.Header.CID(), Pin: record.PinOf(u.Grant)}
	before := t.stripe(g, id.CID)
	after := before
	after.header, after.Header = u.Header, u.Header.Bytes()
	old, known := get[instanceRecord](t, ofInstance(instanceKey, g, id))
	next := old
	if !known {
		next = instanceRecord{Grant: u.Grant.Bytes(), Charge: minChargeBytes}
	}
	if u.Origin == Encoded || !known {
		next.Origin = u.Origin
	}
	next.State = merge(old.State, u.State)
	lines, bytes := after.lacking(u.Lines)
	added := next.State.Owed.Without(old.State.Owed)
	if u.Keep == nil {
		next.State.Owed, added = next.State.Owed.Without(added), avid.Seats{}
	}
	for late := range added.Each() {
		next.KeptBytes = max(next.KeptBytes, int64(len(u.Keep.Elements(late))))
	}
	if err := u.admit(t, id, after, lines, bytes+next.KeptBytes*int64(added.Len())); err != nil {
		return err
	}
	if !known {
		writer, length := u.Grant.Writer(), int64(u.Header.Length())
		if err := t.checkQuota(writer, t.costOf(g, id.CID, writer, length), u.Quota); err != nil {
			return err
		}
		t.chargeInstance(g, id.CID, writer, length)
		t.setRaw(ofPin(id.Pin).group(g).id(id.CID), nil)
	}

	t.putLines(&after, lines)
	after.Confirmed = after.Confirmed || next.State.Ready
	if before.header == nil || len(lines) > 0 || after.Confirmed != before.Confirmed {
		t.replaceStripe(before, after)
	}
	for late := range added.Each() {
		t.setRaw(ofKept(g, late).id(id.CID).id(id.Pin), u.Keep.Elements(late))
	}
	if next.State.Ready && next.Ready == 0 {
		next.Ready = t.journal(wire.Entry{Group: g, Ready: &id})
	}
	next.Unfinished = next.State.Ready && !next.State.Done && after.Fraud == 0
	t.accountInstance(g, id, old, next)
	set(t, ofInstance(instanceKey, g, id), next)
	return nil
}

func (u Update) admit(t *tx, id avid.Instance, s stripe, lines []*kzgfree.Line, bytes int64) error {
	for _, line := range lines {
		s.Digests[line.Axis()] = line.Digest()
	}
	switch {
	case t.ended(id.Pin), t.purged(u.Grant.Writer(), u.Grant.Body().RetainUntil):
		return ErrUnpinned
	case u.Ack && s.Fraud != 0:
		return ErrInvalid
	case u.Ack && !s.holding().Whole():
		return avid.ErrLacks
	}
	return cmp.Or(t.checkPlace(u.Place), t.checkRoom(bytes))
}

func merge(stored, update avid.State) avid.State {
	merged := avid.State{Spread: stored.Spread || update.Spread, Ready: stored.Ready || update.Ready, Done: stored.Done || update.Done}
	switch {
	case !stored.Spread:
		merged.Owed = update.Owed
	case !update.Spread:
		merged.Owed = stored.Owed
	default:
		merged.Owed = stored.Owed.Without(stored.Owed.Without(update.Owed))
	}
	return merged
}

// accountInstance drops what next no longer keeps, and keeps the totals in step.
func (t *tx) accountInstance(g swarm.GroupID, id avid.Instance, old, next instanceRecord) {
	for late := range old.State.Owed.Without(next.State.Owed).Each() {
		t.delete(ofKept(g, late).id(id.CID).id(id.Pin))
		t.ledger.Dead += old.KeptBytes
	}
	t.ledger.Totals.ExtraBytes += next.extraBytes() - old.extraBytes()
	t.mark(ofInstance(unfinishedKey, g, id), &t.ledger.Totals.Unfinished, old.Unfinished, next.Unfinished)
}

func (r instanceRecord) extraBytes() int64 { return r.KeptBytes * int64(r.State.Owed.Len()) }

// removeInstance deletes an instance, and its stripe if no other pin holds that.
func (t *tx) removeInstance(g swarm.GroupID, id avid.Instance) {
	t.delete(ofPin(id.Pin).group(g).id(id.CID))
	if old, found := get[instanceRecord](t, ofInstance(instanceKey, g, id)); found {
		t.delete(ofInstance(instanceKey, g, id))
		t.accountInstance(g, id, old, instanceRecord{})
		t.unjournal(g, old.Ready)
		t.refundInstance(g, id.CID, old)
	}
	before := t.stripe(g, id.CID)
	after := stripe{group: g}
	for _, other := range scan[instanceRecord](t, ofStripe(instanceKey, g, id.CID), nil) {
		if after = before; other.State.Ready {
			return
		}
		after.Confirmed = false
	}
	if before.header != nil {
		t.replaceStripe(before, after)
	}
}

// Unfinished returns up to limit of a group's Unfinished instances, in order from
// after, which may be nil.
func (s *Store) Unfinished(g swarm.GroupID, after *avid.Instance, limit int) ([]avid.Instance, error) {
	return s.listInstances(key(unfinishedKey).group(g), after, limit)
}

// Owed is like Unfinished, for the instances with elements kept for a late seat.
func (s *Store) Owed(g swarm.GroupID, late int, after *avid.Instance, limit int) ([]avid.Instance, error) {
	return s.listInstances(ofKept(g, late), after, limit)
}

// Instances is like Unfinished, for every instance that the store has.
func (s *Store) Instances(g swarm.GroupID, after *avid.Instance, limit int) ([]avid.Instance, error) {
	return s.listInstances(key(instanceKey).group(g), after, limit)
}

func (s *Store) listInstances(prefix dbKey, after *avid.Instance, limit int) (ids []avid.Instance, err error) {
	var start dbKey
	if after != nil {
		start = append(dbKey{}, prefix...).id(after.CID).id(after.Pin)
	}
	err = s.view(func(t *tx) error {
		for _, k := range t.keys(prefix, start, limit) {
			ids = append(ids, k.lastInstance())
		}
		return nil
	})
	return ids, err
}

// DoneUnder returns a live pin under which a stripe is done and whole, if any.
func (s *Store) DoneUnder(g swarm.GroupID, cid kzgfree.CID) (pin avid.PinID, found bool, err error) {
	err = s.view(func(t *tx) error {
		holding := t.stripe(g, cid).holding()
		for k, stored := range scan[instanceRecord](t, ofStripe(instanceKey, g, cid), nil) {
			pin = k.lastID()
			if found = stored.State.Votes(holding).Has(avid.VoteDone) && !t.ended(pin); found {
				break
			}
		}
		return nil
	})
	return pin, found, err
}
