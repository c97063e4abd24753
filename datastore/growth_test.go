package datastore

import (
	"testing"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	"github.com/avidp2p/avidp2p/internal/wire"
)

func TestASealCanBeInTwoGenerations(t *testing.T) {
	f := newFixture(t)
	moved, unpinned := grantOf(alice, 1), grantOf(alice, 2)
	for _, g := range []grant{moved, unpinned} {
		f.wait(f.Seal(here, sealOf(g, "space", 1), NoQuota), f.Seal(elsewhere, sealOf(g, "a second seal", 2), NoQuota))
	}
	expect.Value(f.Head(here, headOf("head", 1, 1), NoQuota))
	f.sound()

	f.wait(f.Unpin(tombstoneOf(unpinned), NoQuota))
	expect.OK(t, f.Growth().DropRecords(here.Group))
	expect.Equal(t, "a seal that was on its way", f.Seal(here, sealOf(moved, "space", 1), NoQuota).Wait(), errMoved)
	_, err := f.Head(here, headOf("head", 1, 2), NoQuota)
	expect.Equal(t, "a head that was on its way", err, errMoved)
	expect.Equal(t, "entries of the old group and tombstones", len(f.entries(here)), 1)
	expect.Equal(t, "entries of the new group and tombstones", len(f.entries(elsewhere)), 2)
	expect.Equal(t, "sealed in the old group", expect.Value(f.Growth().SealedIn(here.Group, record.PinOf(moved))), false)
	expect.Equal(t, "the seal that has moved", expect.Value(f.Growth().SealIn(elsewhere.Group, record.PinOf(moved))).Bytes(), sealOf(moved, "space", 1).Bytes())
	expect.Equal(t, "an unpinned pin is sealed", expect.Value(f.Sealed(record.PinOf(unpinned))), false)
	expect.Equal(t, "the charge for one seal and one tombstone", f.Totals().Charged, 2*minChargeBytes)
	f.sound()
}

func TestALegacyShowsOnlySealsAndHeads(t *testing.T) {
	f := newFixture(t)
	f.fill(0, 1, 100)
	seal := sealOf(grantOf(alice, 1), "", 1)
	f.wait(f.Seal(here, seal, NoQuota))
	log, own := wire.Legacy(here.Group), f.entries(here)
	expect.Equal(t, "the legacy", expect.Value(f.Journal([]wire.Cursor{{Group: log}}, 10)).Entries,
		[]wire.Entry{{Group: log, Sequence: own[0].Sequence}, {Group: log, Sequence: own[1].Sequence, Seal: seal.Bytes()}})
}
