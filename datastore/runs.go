package datastore

import (
	"bytes"
	"math"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Runs can overlap, since several machines sign them. For each number the store keeps only the
// highest run that has it, by record.Run.Compare. So one seek finds what ends a pin, no pin that
// was ended comes back, and stores that have seen the same runs keep the same, in any order.

// One step of storing a run replaces at most so many segments.
const segmentsPerStep = 16

// A numbered pin's id begins with so many bytes of series and number.
const positionSize = 16

// segment is consecutive numbers that have the same highest run. Mostly it is that whole run.
type segment struct {
	journaled
	First uint32 `cbor:"3,keyasint"`

	last  uint32 // from its key
	unpin record.Signed[record.Tombstone]
	run   record.Run
}

func ofSeries(kind byte, s record.Series) dbKey { return append(key(kind), s[:]...) }

func ofNumber(kind byte, s record.Series, number uint32) dbKey {
	return ofSeries(kind, s).number(uint64(number))
}

// before returns a key after which come the keys of the pins from this number on.
func before(kind byte, s record.Series, number uint32) dbKey {
	id := s.At(number)
	return append(key(kind), id[:positionSize]...)
}

// pinAt returns the pin with which a key goes on after its kind.
func (k dbKey) pinAt() avid.PinID { return avid.PinID(k[1:]) }

func numberOf(pin avid.PinID) uint32 {
	_, number := record.Position(pin)
	return number
}

// highestEnded returns the highest number of a series that a tombstone names, or 0.
func (t *tx) highestEnded(s record.Series) uint32 {
	highest, _ := get[uint32](t, ofSeries(highestKey, s))
	return highest
}

func (t *tx) noteEnded(writer sign.PublicKey, run record.Run) {
	highest := t.highestEnded(run.Series)
	if highest == 0 {
		t.setRaw(append(key(seriesKey).id(writer), run.Series[:]...), nil)
	}
	if run.Last > highest {
		set(t, ofSeries(highestKey, run.Series), run.Last)
	}
}

// segments returns up to limit of those that have a number from first to last.
func (t *tx) segments(s record.Series, first, last uint32, limit int) (found []segment) {
	for k, seg := range scan[segment](t, ofSeries(segmentKey, s), ofNumber(segmentKey, s, max(first, 1)-1)) {
		if seg.First > last {
			break
		}
		seg.last, seg.unpin = uint32(k.lastNumber()), load[record.Tombstone](t, seg.Record)
		seg.run = record.RunOf(seg.unpin)
		if found = append(found, seg); len(found) == limit {
			break
		}
	}
	return found
}

// runOver returns the record of a run that ends a pin, or nil.
func (t *tx) runOver(pin avid.PinID) []byte {
	if s, number := record.Position(pin); number != 0 && number <= t.highestEnded(s) {
		if found := t.segments(s, number, number, 1); len(found) > 0 && found[0].run.Holds(pin) {
			return found[0].Record
		}
	}
	return nil
}

// ended reports whether a pin has a tombstone, of its own or as part of a run.
func (t *tx) ended(pin avid.PinID) bool {
	return t.has(key(tombstoneKey).id(pin)) || t.runOver(pin) != nil
}

func (t *tx) removeSegment(seg segment) {
	t.delete(ofNumber(segmentKey, seg.run.Series, seg.last))
	t.unjournal(wire.TombstoneLog, seg.Sequence)
	t.charge(wire.TombstoneLog, seg.unpin.Writer(), -minChargeBytes)
}

// addSegment gives a run the numbers from first to last, if there are any. They must be free.
func (t *tx) addSegment(unpin record.Signed[record.Tombstone], first, last int64) {
	if first > last {
		return
	}
	run, raw := record.RunOf(unpin), unpin.Bytes()
	left, joins := get[segment](t, ofNumber(segmentKey, run.Series, uint32(first-1)))
	if joins && record.RunOf(load[record.Tombstone](t, left.Record)) == run {
		left.last, left.unpin, left.run = uint32(first-1), unpin, run
		t.removeSegment(left)
		first = int64(left.First)
	}
	entry := journaled{raw, t.journal(wire.Entry{Group: wire.TombstoneLog, Tombstone: raw})}
	set(t, ofNumber(segmentKey, run.Series, uint32(last)), segment{journaled: entry, First: uint32(first)})
	t.charge(wire.TombstoneLog, unpin.Writer(), minChargeBytes)
}

// burial stores one run, in as many steps as that takes. It first records the run, and then
// deletes what the run ends. A crash in between loses nothing: no cursor has moved past the run
// and no gateway has been answered, so it comes again, and every step can be repeated.
type burial struct {
	unpin record.Signed[record.Tombstone]
	run   record.Run
	quota Quota
	// next is the first number that is not recorded yet.
	next int64
	// kinds has the keys that are still to be swept, the first of them from after.
	kinds []byte
	after dbKey
}

var sweptKinds = []byte{sealByPinKey, byPinKey, tombstoneKey}

func (db *database) bury(unpin record.Signed[record.Tombstone], quota Quota) *Write {
	run := record.RunOf(unpin)
	b := &burial{unpin: unpin, run: run, quota: quota, next: int64(run.First), kinds: sweptKinds}
	return db.writeInSteps(b.step)
}

func (b *burial) step(t *tx) (done bool) {
	if b.next == int64(b.run.First) && !b.admitted(t) {
		return true
	}
	if b.next <= int64(b.run.Last) {
		if b.record(t); b.next <= int64(b.run.Last) {
			return false
		}
	}
	for len(b.kinds) > 0 && b.sweep(t) {
		b.kinds, b.after = b.kinds[1:], nil
	}
	return len(b.kinds) == 0
}

// admitted lets a writer that is over its quota store only a run that frees something.
func (b *burial) admitted(t *tx) bool {
	if t.purged(b.unpin.Writer(), b.run.Until) {
		return false
	}
	if t.checkRecordQuota(b.unpin.Writer(), b.quota) == nil {
		return true
	}
	for _, kind := range sweptKinds {
		for _, k := range t.keys(ofSeries(kind, b.run.Series), before(kind, b.run.Series, b.run.First), pageKeys) {
			if b.run.Holds(k.pinAt()) {
				return true
			}
		}
	}
	return false
}

func (b *burial) record(t *tx) {
	t.noteEnded(b.unpin.Writer(), b.run)
	start, end := b.next, int64(b.run.Last)
	overlapping := t.segments(b.run.Series, uint32(start), b.run.Last, segmentsPerStep)
	if len(overlapping) == segmentsPerStep {
		end = min(end, int64(overlapping[segmentsPerStep-1].last))
	}
	for _, old := range overlapping {
		if b.run.Compare(old.run) <= 0 {
			t.addSegment(b.unpin, b.next, int64(old.First)-1)
			b.next = int64(old.last) + 1
			continue
		}
		t.removeSegment(old)
		t.addSegment(old.unpin, int64(old.First), start-1)
		t.addSegment(old.unpin, end+1, int64(old.last))
	}
	t.addSegment(b.unpin, b.next, end)
	b.next = end + 1
}

// sweep deletes a page of what the run ends, and reports whether none of that kind is left.
func (b *burial) sweep(t *tx) (done bool) {
	kind := b.kinds[0]
	if b.after == nil {
		b.after = before(kind, b.run.Series, b.run.First)
	}
	var page []dbKey
	for item := range t.items(ofSeries(kind, b.run.Series), b.after) {
		if len(page) == pageKeys || numberOf(dbKey(item.Key()).pinAt()) > b.run.Last {
			break
		}
		page = append(page, item.KeyCopy(nil))
	}
	for _, k := range page {
		if t.full() {
			return false
		}
		switch b.after = k; {
		case !b.run.Holds(k.pinAt()):
			b.after = pastPin(kind, k.pinAt())
		case kind == sealByPinKey:
			t.removeSeals(k.pinAt())
		case kind == byPinKey:
			t.removeByPin(k)
		default:
			sequence, _ := get[uint64](t, key(loggedKey).id(k.pinAt()))
			t.removeTombstone(b.unpin.Writer(), k.pinAt(), sequence)
		}
	}
	return len(page) < pageKeys
}

// pastPin returns a key that comes after all keys of one pin.
func pastPin(kind byte, pin avid.PinID) dbKey {
	return append(key(kind).id(pin), bytes.Repeat([]byte{math.MaxUint8}, 2)...)
}

func (t *tx) removeTombstone(writer sign.PublicKey, pin avid.PinID, sequence uint64) {
	t.delete(key(tombstoneKey).id(pin))
	t.delete(key(loggedKey).id(pin))
	t.unjournal(wire.TombstoneLog, sequence)
	t.charge(wire.TombstoneLog, writer, -minChargeBytes)
	t.ledger.Dead += minChargeBytes
}
