package datastore

import (
	"bytes"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestAStripeLivesWhileAnyPinDoes(t *testing.T) {
	f, s := newFixture(t), newShare(1, 50*kib)
	first, second := grantOf(alice, 1), grantOf(bob, 1) // the same nonce
	f.wait(f.Save(s.whole(first)), f.Save(s.spread(first, 1)), f.Save(s.whole(second)), f.Seal(here, sealOf(first, "", 1), NoQuota))
	f.wait(f.Unpin(tombstoneOf(first), NoQuota), f.Unpin(tombstoneOf(first), NoQuota))
	f.restart()
	f.serves(s)
	expect.Equal(t, "unpinned", expect.Value(f.Instance(here.Group, s.id(first))).Unpinned, true)
	expect.Equal(t, "seal", expect.Value(f.SealOf(record.PinOf(first))).Bytes(), nil)
	expect.Equal(t, "tombstones", expect.Value(f.Tombstones([]avid.PinID{record.PinOf(second), record.PinOf(first)})), [][]byte{tombstoneOf(first).Bytes()})
	expect.Error(t, f.Save(s.whole(first)).Wait(), ErrUnpinned)
	expect.Error(t, f.Seal(here, sealOf(first, "", 1), NoQuota).Wait(), ErrUnpinned)
	expect.Equal(t, "usage", []int64{expect.Value(f.Usage(first.Writer())), expect.Value(f.Usage(second.Writer()))}, []int64{minChargeBytes, 50 * kib})

	f.wait(f.Unpin(tombstoneOf(second), NoQuota))
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2, "t": 2, "j": 2, "w": 2, "U": 2})
	expect.Equal(t, "totals", f.Totals(), Totals{Charged: 2 * minChargeBytes})
}

func TestAStripeIsNotMissingOnceItsReadyPinIsGone(t *testing.T) {
	f, s, ready := newFixture(t), newShare(1, 10), grantOf(alice, 1)
	f.wait(f.Save(s.vote(ready, avid.State{Ready: true})), f.Save(s.vote(grantOf(alice, 2), avid.State{Spread: true})))
	expect.Equal(t, "missing", f.Totals().Missing, 1)
	f.wait(f.Unpin(tombstoneOf(ready), NoQuota))
	expect.Equal(t, "missing", f.Totals().Missing, 0)
	f.sound()
}

func TestReapFinishesALargeUnpinAfterARestart(t *testing.T) {
	f, g := newFixture(t), grantOf(alice, 1)
	var saves []*Write
	for i := range 3 * pageKeys {
		saves = append(saves, f.Save(newShare(i, 10).whole(g)))
	}
	f.wait(saves...) // or they would take part of the unpin's transaction
	f.wait(f.Unpin(tombstoneOf(g), NoQuota))
	expect.Equal(t, "stripes left over", f.Totals().Stripes, 2*pageKeys)
	_, done, _ := f.DoneUnder(here.Group, expect.Value(f.Stripes(here.Group, nil, 1))[0])
	expect.Equal(t, "done under an unpinned pin", done, false)
	f.restart()
	expect.OK(t, f.Reap())
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2, "t": 1, "j": 1, "w": 1, "U": 1})
	f.sound()
}

func TestQuota(t *testing.T) {
	f := newFixture(t)
	save := func(g grant, seed, size int) error {
		u := newShare(seed, size).whole(g)
		u.Quota = 3000
		return f.Save(u).Wait()
	}
	first := grantOf(alice, 1)
	expect.OK(t, save(first, 1, 2000))
	expect.OK(t, save(first, 2, 1000))
	expect.OK(t, save(first, 2, 1000))
	failsAs(t, save(first, 3, 1), fault.Quota)
	failsAs(t, save(grantOf(alice, 2), 2, 1000), fault.Quota)
	expect.OK(t, save(grantOf(bob, 1), 1, 2000))
	expect.Equal(t, "usage of both", expect.Value(f.Usage(sign.Public(alice), sign.Public(bob))), 5000)

	// Records have some slack beyond the quota, and no more.
	const exhausted = 3000 - recordSlackBytes
	failsAs(t, f.Seal(here, sealOf(first, "", 1), exhausted).Wait(), fault.Quota)
	_, err := f.Head(here, headOf("h", 1, 0), exhausted)
	failsAs(t, err, fault.Quota)
	f.wait(f.Seal(here, sealOf(first, "", 1), 3000))
	f.wait(f.Unpin(tombstoneOf(grantOf(alice, 7)), exhausted))
	expect.Equal(t, "tombstones for unknown pins", f.kinds()["t"], 0)
	f.wait(f.Unpin(tombstoneOf(first), -NoQuota), f.Unpin(tombstoneOf(grantOf(bob, 1)), -NoQuota))
	expect.OK(t, save(grantOf(alice, 2), 1, 2000))
	f.sound()
}

func TestSealsAreListedBySpaceAndRoot(t *testing.T) {
	f := newFixture(t)
	var all []record.Signed[record.Seal]
	for i := range 6 {
		all = append(all, sealOf(grantOf(alice, i), "", byte(i/2)))
		f.Seal(here, all[i], NoQuota)
	}
	inSpace := sealOf(grantOf(alice, 6), "\x00", 0)
	f.wait(f.Seal(here, inSpace, NoQuota), f.Seal(here, sealOf(grantOf(alice, 7), "\x00\x00", 0), NoQuota),
		f.Seal(here, sealOf(grantOf(bob, 0), "", 0), NoQuota), f.Seal(here, sealOf(grantOf(alice, 6), "a second seal", 9), NoQuota))
	failsAs(t, f.Seal(Place{Group: 9}, sealOf(grantOf(bob, 1), "", 0), NoQuota).Wait(), fault.Stale)
	slices.SortFunc(all, func(a, b record.Signed[record.Seal]) int {
		return bytes.Compare(record.SealOrder(a), record.SealOrder(b))
	})
	list := func(q SealQuery, want ...record.Signed[record.Seal]) {
		t.Helper()
		q.Group, q.Writer = here.Group, sign.Public(alice)
		if have := expect.Value(f.Seals(q)); !slices.EqualFunc(have, want, func(a, b record.Signed[record.Seal]) bool { return bytes.Equal(a.Bytes(), b.Bytes()) }) {
			t.Fatalf("%+v gives %d seals, and not the %d wanted", q, len(have), len(want))
		}
	}
	list(SealQuery{Limit: 99}, all...)
	list(SealQuery{Limit: 2, After: record.SealOrder(all[2])}, all[3:5]...)
	list(SealQuery{Limit: 99, Root: &kzgfree.CID{1}}, all[2:4]...)
	list(SealQuery{Limit: 99, Root: &kzgfree.CID{1}, After: record.SealOrder(all[2])}, all[3])
	list(SealQuery{Limit: 99, Root: &kzgfree.CID{1}, After: record.SealOrder(all[4])})
	list(SealQuery{Limit: 99, Space: []byte{0}}, inSpace)
	list(SealQuery{Limit: -1})
	expect.Equal(t, "the first seal of a pin", expect.Value(f.SealOf(record.PinOf(inSpace))).Bytes(), inSpace.Bytes())
}

func TestHeadsOnlyMoveForward(t *testing.T) {
	f := newFixture(t)
	put := func(term, sequence uint64, want ...record.Signed[record.Head]) {
		t.Helper()
		var raw [][]byte
		for _, head := range want {
			raw = append(raw, head.Bytes())
		}
		expect.Equal(t, "claim and value", expect.Value(f.Head(here, headOf("h", term, sequence), NoQuota)), raw)
	}
	put(1, 0, headOf("h", 1, 0))
	put(1, 2, headOf("h", 1, 0), headOf("h", 1, 2))
	put(1, 1, headOf("h", 1, 0), headOf("h", 1, 2))
	put(3, 0, headOf("h", 3, 0), headOf("h", 1, 2))
	f.restart()
	put(2, 0, headOf("h", 3, 0), headOf("h", 1, 2))
	put(1, 3, headOf("h", 3, 0), headOf("h", 1, 3))
	put(3, 1, headOf("h", 3, 0), headOf("h", 3, 1))
	expect.Equal(t, "journal entries", len(f.entries(here)), 2)
	expect.Equal(t, "another name", len(expect.Value(f.Head(here, headOf("h2", 1, 0), NoQuota))), 1)
	expect.Equal(t, "charged", f.Totals().Charged, 2*minChargeBytes)
}

func TestUploadsAndScrubStateSurviveARestart(t *testing.T) {
	f, open, closed := newFixture(t), grantOf(alice, 1), grantOf(alice, 2)
	state := ScrubState{Last: 1, Since: 2, Group: 3, After: &kzgfree.CID{4}}
	f.wait(f.OpenUpload(open), f.OpenUpload(closed))
	f.CloseUpload(record.PinOf(closed))
	f.SetScrubState(state)
	f.restart() // which finishes the writes that nothing waits for
	uploads := expect.Value(f.Uploads())
	expect.Equal(t, "uploads", []any{len(uploads), uploads[0].Bytes()}, []any{1, open.Bytes()})
	expect.Equal(t, "scrub state", expect.Value(f.ScrubState()), state)
}
