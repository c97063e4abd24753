package datastore

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// TestVectors pins the bytes of every kind of key and value. Released nodes have
// them on disk: a change needs a new formatVersion.
func TestVectors(t *testing.T) {
	f := closedFixture(t)
	f.start()
	seating := Seating{Place: here, Tenure: 5, Informed: true}
	f.wait(f.write(func(t *tx) error {
		t.ledger.Incarnation, t.ledger.Sequence = 6, 0
		t.setSeating(seating)
		t.setSeating(Seating{Place: elsewhere, Tenure: 7, Dropping: true})
		t.setRaw(key(reapKey).id(avid.PinID{8}), nil)
		return nil
	}))
	g, stored, lacking := grantOf(alice, 1), newShare(1, 18), newShare(2, 1)
	bad, fraud := forged(3, 1)
	f.wait(f.Save(stored.spread(g, 1)), f.Save(stored.whole(g)), f.Save(lacking.vote(g, avid.State{Ready: true})),
		f.Save(bad.whole(g)), f.Invalidate(here.Group, bad.CID(), fraud), f.Save(lacking.spread(g, 1)),
		f.Seal(here, sealOf(g, "s", 9), NoQuota), f.Unpin(tombstoneOf(grantOf(alice, 2)), NoQuota), f.OpenUpload(g),
		f.SaveCursor(sign.Public(bob), Cursor{wire.Cursor{Group: here.Group, Incarnation: 10, Sequence: 11}, []avid.Instance{{Pin: record.PinOf(g)}}}, seating),
		f.SetScrubState(ScrubState{Last: 12, Since: 13, Group: 14, After: &kzgfree.CID{15}}))
	expect.Value(f.Head(here, headOf("h", 1, 0), NoQuota))
	expect.Value(f.Head(here, headOf("h", 1, 1), NoQuota))

	all := f.contents()
	expect.OK(t, f.view(func(t *tx) error { all[string(key(ledgerKey))] = string(t.raw(key(ledgerKey))); return nil }))
	have := string(f.o.owner(firstFormat).label())
	for _, k := range slices.Sorted(maps.Keys(all)) {
		if k[0] == groupUsageKey { // of format 2, and in history.txt
			continue
		}
		have += fmt.Sprintf("%c%x=%x\n", k[0], k[1:], all[k])
	}
	want := strings.SplitAfter(string(expect.Value(os.ReadFile("testdata/database.txt"))), "\n")
	for i, line := range strings.SplitAfter(have, "\n") {
		if i >= len(want) || line != want[i] {
			t.Fatalf("line %d differs; the database is:\n%s", i+1, have)
		}
	}
}
