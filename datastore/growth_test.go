package datastore

import (
	"testing"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/wire"
)

func TestASealCanBeInTwoGenerations(t *testing.T) {
	f := newFixture(t)
	moved, unpinned := grantOf(alice, 1), grantOf(alice, 2)
	for _, g := range []grant{moved, unpinned} {
		f.wait(f.Seal(here, sealOf(g, "space", 1), NoQuota), f.Seal(elsewhere, sealOf(g, "a second seal", 2), NoQuota))
	}
	got(f.Head(here, headOf("head", 1, 1), NoQuota))
	f.sound()

	f.wait(f.Unpin(tombstoneOf(unpinned), NoQuota))
	must(t, f.Growth().DropRecords(here.Group))
	equal(t, "a seal that was on its way", f.Seal(here, sealOf(moved, "space", 1), NoQuota).Wait(), errMoved)
	_, err := f.Head(here, headOf("head", 1, 2), NoQuota)
	equal(t, "a head that was on its way", err, errMoved)
	equal(t, "entries of the old group and tombstones", len(f.entries(here)), 1)
	equal(t, "entries of the new group and tombstones", len(f.entries(elsewhere)), 2)
	equal(t, "sealed in the old group", got(f.Growth().SealedIn(here.Group, record.PinOf(moved))), false)
	equal(t, "the seal that has moved", got(f.Growth().SealIn(elsewhere.Group, record.PinOf(moved))).Bytes(), sealOf(moved, "space", 1).Bytes())
	equal(t, "an unpinned pin is sealed", got(f.Sealed(record.PinOf(unpinned))), false)
	equal(t, "the charge for one seal and one tombstone", f.Totals().Charged, 2*minChargeBytes)
	f.sound()
}

func TestALegacyShowsOnlySealsAndHeads(t *testing.T) {
	f := newFixture(t)
	f.fill(0, 1, 100)
	seal := sealOf(grantOf(alice, 1), "", 1)
	f.wait(f.Seal(here, seal, NoQuota))
	log, own := wire.Legacy(here.Group), f.entries(here)
	equal(t, "the legacy", got(f.Journal([]wire.Cursor{{Group: log}}, 10)).Entries,
		[]wire.Entry{{Group: log, Sequence: own[0].Sequence}, {Group: log, Sequence: own[1].Sequence, Seal: seal.Bytes()}})
}
