package datastore

import (
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// An entry is deleted with what it announces, so a journal is as long as what is
// stored, and a reader pays only for what changed.

func (t *tx) journal(entry wire.Entry) uint64 {
	t.ledger.Sequence++
	entry.Sequence = t.ledger.Sequence
	set(t, key(journalKey).group(entry.Group).number(entry.Sequence), entry)
	t.appended = append(t.appended, journalEnd{entry.Group, entry.Sequence})
	return entry.Sequence
}

func (t *tx) unjournal(g swarm.GroupID, sequence uint64) {
	if sequence != 0 {
		t.delete(key(journalKey).group(g).number(sequence))
	}
}

type journalEnd struct {
	group    swarm.GroupID
	sequence uint64
}

// journalEnds remembers, for a group, a sequence after which it has no entry, so
// that the polls of peers who are caught up do not touch the database.
type journalEnds struct {
	mu       sync.Mutex
	known    map[swarm.GroupID]uint64
	appended map[swarm.GroupID]uint64
}

func (e *journalEnds) reset() {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.known, e.appended = map[swarm.GroupID]uint64{}, map[swarm.GroupID]uint64{}
}

func (e *journalEnds) advance(ends []journalEnd) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, end := range ends {
		e.appended[end.group] = end.sequence
	}
}

func (e *journalEnds) lastAppended(g swarm.GroupID) uint64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.appended[g]
}

// noteEmpty records that a scan found nothing after this sequence. Whatever is
// appended later, or was during the scan, has a higher one.
func (e *journalEnds) noteEmpty(g swarm.GroupID, after uint64) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if known, ok := e.known[g]; !ok || after < known {
		e.known[g] = after
	}
}

func (e *journalEnds) emptyAfter(g swarm.GroupID, sequence uint64) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	known, ok := e.known[g]
	return ok && sequence >= max(known, e.appended[g])
}

// Journal returns up to limit entries after the cursors, group by group.
func (s *Store) Journal(cursors []wire.Cursor, limit int) (reply wire.JournalReply, err error) {
	err = s.view(func(t *tx) error {
		reply.Incarnation = s.ledger.Load().Incarnation
		for _, c := range cursors {
			if c.Incarnation != reply.Incarnation {
				c.Sequence = 0
			}
			g, legacy := wire.LegacyOf(c.Group)
			if s.journalEnds.emptyAfter(g, c.Sequence) {
				continue
			}
			before := len(reply.Entries)
			for _, entry := range scan[wire.Entry](t, key(journalKey).group(g), key(journalKey).group(g).number(c.Sequence)) {
				if legacy {
					entry = wire.Entry{Group: c.Group, Sequence: entry.Sequence, Seal: entry.Seal, Head: entry.Head}
				}
				if reply.Entries = append(reply.Entries, entry); len(reply.Entries) == limit {
					return nil
				}
			}
			if len(reply.Entries) == before && t.err == nil {
				s.journalEnds.noteEmpty(g, c.Sequence)
			}
		}
		return nil
	})
	return reply, err
}

// Cursor is how far this node has followed one group's journal on one peer.
type Cursor struct {
	At wire.Cursor `cbor:"1,keyasint"`
	// Doubts holds ready votes before At that could be neither confirmed nor refuted.
	// A node keeps Trail.Parked in their place.
	Doubts []avid.Instance `cbor:"2,keyasint,omitempty"`
}

// Trail is a Cursor with the parts of the journal before it that must be read again.
type Trail struct {
	Cursor
	Parked []Span `cbor:"5,keyasint,omitempty"`
}

// Span is the entries of a journal whose sequences are above After, up to Last.
type Span struct {
	_           struct{} `cbor:",toarray"`
	After, Last uint64
	// Owed is set if the node has not caught up with that journal until it has settled them.
	Owed bool
}

// savedTrail holds for as long as the Seating that it was followed for.
type savedTrail struct {
	Trail
	Group  swarm.GroupID `cbor:"3,keyasint"`
	Tenure uint64        `cbor:"4,keyasint"`
}

// Trail returns a saved trail, or one at the start.
func (s *Store) Trail(g swarm.GroupID, peer sign.PublicKey) (trail Trail, err error) {
	err = s.view(func(t *tx) error {
		// One with many doubts lies in the value log, and may be damaged.
		return t.lend(key(cursorKey).group(g).id(peer), func(raw []byte) error {
			saved, _ := codec.Unmarshal[savedTrail](raw, maxRecordBytes)
			if s.Seatings()[saved.Group].Tenure == saved.Tenure {
				trail = saved.Trail
			}
			return nil
		})
	})
	trail.At.Group = g
	return trail, err
}

// SaveTrail stores a trail, unless the Seating that it was followed for has
// ended. Call it after the writes that its entries led to have succeeded.
func (s *Store) SaveTrail(peer sign.PublicKey, trail Trail, seating Seating) *Write {
	return s.enqueue(false, func(t *tx) error {
		if t.ledger.seatings[seating.Group].Tenure == seating.Tenure {
			set(t, key(cursorKey).group(trail.At.Group).id(peer), savedTrail{trail, seating.Group, seating.Tenure})
		}
		return nil
	})
}

// Cursor is Trail for a caller that parks nothing.
func (s *Store) Cursor(g swarm.GroupID, peer sign.PublicKey) (Cursor, error) {
	trail, err := s.Trail(g, peer)
	return trail.Cursor, err
}

// SaveCursor is SaveTrail for a caller that parks nothing.
func (s *Store) SaveCursor(peer sign.PublicKey, c Cursor, seating Seating) *Write {
	return s.SaveTrail(peer, Trail{Cursor: c}, seating)
}
