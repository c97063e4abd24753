package datastore

import (
	"bytes"
	"cmp"
	"math"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// History is the part of a Store that tells which of a writer's pins have ended, or were
// never finished.
type History struct{ db *database }

// History returns that part of the store.
func (s *Store) History() History { return History{s.database} }

// NumberEnded reports whether some tombstone names the number of a numbered pin. It may be that
// of another pin with the same number.
func (h History) NumberEnded(pin avid.PinID) (ended bool, err error) {
	s, number := record.Position(pin)
	err = h.db.view(func(t *tx) error {
		ended = number <= t.highestEnded(s) &&
			(len(t.keys(before(tombstoneKey, s, number), nil, 1)) > 0 || len(t.segments(s, number, number, 1)) > 0)
		return nil
	})
	return ended, err
}

// UsedFrom reports whether the store knows of a pin that has this one's series, and its number
// or a higher one.
func (h History) UsedFrom(pin avid.PinID) (used bool, err error) {
	s, number := record.Position(pin)
	err = h.db.view(func(t *tx) error {
		used = number <= t.highestEnded(s) || t.nextNumber(sealByPinKey, s, number) != noNumber || t.nextNumber(byPinKey, s, number) != noNumber
		return nil
	})
	return used, err
}

const noNumber = math.MaxInt64

// nextNumber returns the first number, from this one on, that has a key of that kind.
func (t *tx) nextNumber(kind byte, s record.Series, from uint32) int64 {
	if found := t.keys(ofSeries(kind, s), before(kind, s, from), 1); len(found) > 0 {
		return int64(numberOf(found[0].pinAt()))
	}
	return noNumber
}

// Mergeable returns those of a writer's tombstones that one run could replace together with a
// neighbor, except any whose numbers have a seal. It looks at up to limit, starting at the
// series and number of from. next is where to go on, or nil at the end.
func (h History) Mergeable(writer sign.PublicKey, from avid.PinID, limit int) (records [][]byte, next *avid.PinID, err error) {
	start, first := record.Position(from)
	err = h.db.view(func(t *tx) error {
		prefix := key(seriesKey).id(writer)
		for _, k := range t.keys(prefix, append(bytes.Clone(prefix), start[:len(start)-1]...), limit) {
			s := record.Series(k[len(prefix):])
			if order := bytes.Compare(s[:], start[:]); order < 0 {
				continue
			} else if order > 0 {
				first = 0
			}
			if limit < minPage {
				next = new(s.At(first))
				break
			}
			page, more := t.tombstonesOf(s, first, limit)
			if records = append(records, t.mergeable(page)...); more {
				next = new(s.At(page[len(page)-1].run.First)) // so that the next page can join it
				break
			}
			limit -= len(page) + minPage
		}
		return nil
	})
	return records, next, err
}

// A page of tombstones repeats the last of the one before, so a shorter one would not advance.
const minPage = 3

// tombstonesOf returns up to limit of a series' tombstones and runs from a number on, in order.
func (t *tx) tombstonesOf(s record.Series, from uint32, limit int) (page []segment, more bool) {
	page = t.segments(s, from, math.MaxUint32, limit)
	for _, k := range t.keys(ofSeries(tombstoneKey, s), before(tombstoneKey, s, from), limit) {
		unpin := load[record.Tombstone](t, t.raw(k))
		page = append(page, segment{unpin: unpin, run: record.RunOf(unpin)})
	}
	slices.SortFunc(page, func(a, b segment) int { return cmp.Or(cmp.Compare(a.run.First, b.run.First), a.run.Compare(b.run)) })
	more = len(page) >= limit
	return slices.CompactFunc(page[:min(len(page), limit)], func(a, b segment) bool { return bytes.Equal(a.unpin.Bytes(), b.unpin.Bytes()) }), more
}

func (t *tx) mergeable(page []segment) (records [][]byte) {
	var chain [][]byte
	end, sealed := int64(-1), int64(-1)
	flush := func() {
		if len(chain) > 1 {
			records = append(records, chain...)
		}
		chain = nil
	}
	for _, seg := range page {
		run := seg.run
		if sealed < int64(run.First) {
			sealed = t.nextNumber(sealByPinKey, run.Series, run.First)
		}
		if sealed <= int64(run.Last) {
			continue
		}
		if int64(run.First) > end+1 {
			flush()
		}
		chain, end = append(chain, seg.unpin.Bytes()), max(end, int64(run.Last))
	}
	flush()
	return records
}

// Unsealed returns a writer's pins that have a stripe in this store and no seal. It looks at up
// to limit pins after the given one. next is where to go on, or nil at the end.
func (h History) Unsealed(writer sign.PublicKey, after avid.PinID, limit int) (pins []avid.PinID, next *avid.PinID, err error) {
	err = h.db.view(func(t *tx) error {
		if t.usage(writer) == 0 {
			return nil
		}
		for range limit {
			found := t.keys(key(byPinKey), pastPin(byPinKey, after), 1)
			if len(found) == 0 {
				return nil
			}
			after = found[0].pinAt()
			switch grant := t.grantAt(found[0]); {
			case grant.Writer() != writer && grant.Body().Number != 0: // so is its whole series
				copy(after[len(record.Series{}):], bytes.Repeat([]byte{math.MaxUint8}, len(after)))
			case grant.Writer() == writer && !t.has(key(sealByPinKey).id(after)) && !t.ended(after):
				pins = append(pins, after)
			}
		}
		next = &after
		return nil
	})
	return pins, next, err
}

// grantAt returns the grant of the instance that a byPinKey stands for.
func (t *tx) grantAt(k dbKey) record.Signed[record.Grant] {
	id := avid.Instance{CID: k.lastID(), Pin: k.pinAt()}
	stored, _ := get[instanceRecord](t, ofInstance(instanceKey, k.groupAt(1+len(id.Pin)), id))
	return load[record.Grant](t, stored.Grant)
}

// GrantOf returns the grant of a pin that has a stripe in this store, or the zero record.
func (h History) GrantOf(pin avid.PinID) (grant record.Signed[record.Grant], err error) {
	err = h.db.view(func(t *tx) error {
		for _, k := range t.keys(ofPin(pin), nil, 1) {
			grant = t.grantAt(k)
		}
		return nil
	})
	return grant, err
}

// WriterNotes is what a gateway remembers of its own work for one writer.
type WriterNotes struct {
	// Series and Number are those of the last grant that OpenUpload was given, or 0.
	Series uint64 `cbor:"1,keyasint,omitempty"`
	Number uint32 `cbor:"2,keyasint,omitempty"`
	// SearchDue is when to look at the seats for lost uploads again, in Unix seconds.
	SearchDue int64 `cbor:"3,keyasint,omitempty"`
	// Elsewhere has the other nodes that could make uploads at the last such search.
	Elsewhere []sign.PublicKey `cbor:"4,keyasint,omitempty"`
}

// Notes returns the notes for a writer, which are zero on a new disk.
func (h History) Notes(writer sign.PublicKey) (notes WriterNotes, err error) {
	err = h.db.view(func(t *tx) error {
		notes, _ = get[WriterNotes](t, key(notesKey).id(writer))
		return nil
	})
	return notes, err
}

// NoteSearch sets the SearchDue and Elsewhere of a writer's notes.
func (h History) NoteSearch(writer sign.PublicKey, due int64, elsewhere []sign.PublicKey) *Write {
	return h.db.enqueue(false, func(t *tx) error {
		notes, _ := get[WriterNotes](t, key(notesKey).id(writer))
		notes.SearchDue, notes.Elsewhere = due, elsewhere
		set(t, key(notesKey).id(writer), notes)
		return nil
	})
}

func (t *tx) noteNumber(grant record.Signed[record.Grant]) {
	body, k := grant.Body(), key(notesKey).id(grant.Writer())
	notes, _ := get[WriterNotes](t, k)
	if same := body.Series == notes.Series; same && body.Number > notes.Number || !same && body.Number == 1 {
		notes.Series, notes.Number = body.Series, body.Number
		set(t, k, notes)
	}
}
