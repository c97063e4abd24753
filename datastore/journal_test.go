package datastore

import (
	"math"
	"os"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// follow reads a page of the journal of here, and moves the cursor.
func (f *fixture) follow(c *wire.Cursor, limit int) (ready []avid.Instance) {
	c.Group = here.Group
	reply := expect.Value(f.Journal([]wire.Cursor{*c}, limit))
	for _, entry := range reply.Entries {
		c.Incarnation, c.Sequence, ready = reply.Incarnation, entry.Sequence, append(ready, *entry.Ready)
	}
	return ready
}

func TestAJournalTellsWhatHasChanged(t *testing.T) {
	f := newFixture(t)
	var c wire.Cursor
	expect.Equal(t, "an empty journal", f.follow(&c, 9), nil)
	shares := f.fill(0, 4, 10)
	id := func(i int) avid.Instance { return shares[i].id(grantOf(alice, i)) }
	f.wait(f.Save(shares[0].whole(grantOf(alice, 0))), f.Unpin(tombstoneOf(grantOf(alice, 2)), NoQuota))
	expect.Equal(t, "a peer that claims to be far ahead", f.follow(&wire.Cursor{Incarnation: f.ledger.Load().Incarnation, Sequence: math.MaxUint64}, 9), nil)
	expect.Equal(t, "first page", f.follow(&c, 2), []avid.Instance{id(0), id(1)})
	expect.Equal(t, "second page", f.follow(&c, 2), []avid.Instance{id(3)})
	expect.Equal(t, "the end", f.follow(&c, 2), nil)
	expect.Equal(t, "the end is remembered", f.journalEnds.emptyAfter(here.Group, c.Sequence), true)
	shares = append(shares, f.fill(4, 1, 10)...)
	expect.Equal(t, "a new entry", f.follow(&c, 2), []avid.Instance{id(4)})
	f.restart()
	expect.Equal(t, "the end after a restart", f.follow(&c, 2), nil)
	expect.Equal(t, "tombstone", f.entries()[0].Tombstone, tombstoneOf(grantOf(alice, 2)).Bytes())

	f.stop()
	expect.OK(t, os.RemoveAll(f.o.Dir))
	f.start()
	f.occupy()
	f.fill(0, 1, 10)
	c.Sequence = math.MaxUint64
	expect.Equal(t, "a cursor from before a lost disk", f.follow(&c, 2), []avid.Instance{id(0)})
}

func TestSequencesAreNotUsedAgainAfterGoingBackInTime(t *testing.T) {
	f := newFixture(t)
	backup := f.clone()
	f.fill(0, 3, 10)
	var c wire.Cursor
	f.follow(&c, 9)
	backup.start()
	s := backup.fill(5, 1, 10)[0]
	expect.Equal(t, "what the restored node journals", backup.follow(&c, 9), []avid.Instance{s.id(grantOf(alice, 5))})
}

func TestCursorsLastUntilARewind(t *testing.T) {
	f, peer := newFixture(t), sign.Public(bob)
	seating := f.Seatings()[here.Group]
	start := Cursor{At: wire.Cursor{Group: wire.TombstoneLog}}
	saved := Cursor{At: wire.Cursor{Group: wire.TombstoneLog, Incarnation: 7, Sequence: 8}, Doubts: make([]avid.Instance, 1024)}
	load := func() Cursor { return expect.Value(f.Cursor(wire.TombstoneLog, peer)) }
	expect.Equal(t, "a new cursor", load(), start)
	f.SaveCursor(peer, saved, seating)
	f.restart()
	expect.Equal(t, "a saved cursor", load(), saved)

	expect.OK(t, f.Rewind())
	f.wait(f.SaveCursor(peer, saved, seating))
	expect.Equal(t, "a cursor from before the rewind", load(), start)

	f.wait(f.SaveCursor(peer, saved, f.Seatings()[here.Group]))
	expect.Equal(t, "a cursor from after it", load(), saved)
	f.stop()
	for _, name := range f.files("db/*.vlog") {
		flip(t, name, 0.5)
	}
	f.start()
	expect.Equal(t, "a damaged cursor", load(), start)
}
