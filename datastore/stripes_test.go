package datastore

import (
	"bytes"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/testing/expect"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func (f *fixture) answer(s share, ask avid.Ask) (avid.Answer, []byte) {
	f.t.Helper()
	answer, data, err := f.Answer(here, s.CID(), ask)
	expect.OK(f.t, err)
	return answer, data.Bytes()
}

func (f *fixture) answers(s share, ask avid.Ask, want avid.Answer) {
	f.t.Helper()
	answer, _ := f.answer(s, ask)
	expect.Equal(f.t, "answer", answer, want)
}

func TestSharesOfEveryClassSurviveACrashAndARestart(t *testing.T) {
	f := newFixture(t, func(o *Options) { o.Seats = 7 })
	var shares []share
	var want Totals
	for _, class := range classes {
		for _, size := range []int{0, 1, 4 * kib, 900 * kib} {
			s := shareIn(codeOf(class, 7), size, size)
			f.wait(f.Save(s.whole(grantOf(alice, 1))))
			shares = append(shares, s)
			want = want.plus(1, Totals{Stripes: 1, ShareBytes: int64(s.ShareSize()), Charged: int64(max(size, minChargeBytes))})
		}
	}
	crashed := f.clone()
	crashed.start()
	f.restart()
	for _, f := range []*fixture{f, crashed} {
		f.serves(shares...)
		expect.Equal(t, "totals", f.Totals(), want)
		f.sound()
		for _, s := range shares {
			_, header := f.answer(s, avid.Ask{Seat: 1, Part: avid.HeaderPart})
			expect.Equal(t, "header", header, s.Bytes())
			_, run := f.answer(s, avid.Ask{Seat: 1, Part: avid.RunPart, From: 1, To: 2})
			expect.Value(s.VerifyRun(1, 1, 2, run))
			ask := avid.Ask{Seat: 1, Part: avid.ColumnInfo, For: 6}
			_, element := f.answer(s, ask)
			expect.Value(ask.VerifyElement(s.Header, element))
			verdict := expect.Value(f.Verify(here, s.CID()))
			expect.Equal(t, "verdict", []any{verdict.Damaged, verdict.Holding.Whole(), verdict.Bytes}, []any{false, true, int64(s.ShareSize())})
		}
	}
}

func TestAnswersForWhatIsNotThere(t *testing.T) {
	f, s := newFixture(t), newShare(1, 100)
	f.answers(s, avid.Ask{Seat: 1, Part: avid.SharePart}, avid.Unknown)
	f.wait(f.Save(s.whole(grantOf(alice, 1))))
	f.answers(s, avid.Ask{Seat: 2, Part: avid.SharePart}, avid.Lacks)
	f.answers(s, avid.Ask{Seat: 1, Part: avid.RightInfo, For: 3}, avid.Lacks)
	f.answers(s, avid.Ask{Seat: 1, Part: avid.FraudPart}, avid.Lacks)
	for _, ask := range []avid.Ask{{Seat: 1, Part: 99}, {Seat: -1, Part: avid.SharePart}, {Seat: 1, Part: avid.RunPart, To: 4}, {Seat: 1, Part: avid.RowInfo, For: 4}} {
		_, _, err := f.Answer(here, s.CID(), ask)
		failsAs(t, err, fault.Malformed)
	}
}

func TestAckNeedsAWholeShareInTheRightPlace(t *testing.T) {
	f, s, g := newFixture(t), newShare(1, 100), grantOf(alice, 1)
	u := s.whole(g)
	for _, u.Lines = range [][]*kzgfree.Line{nil, s.lines[:1], s.lines[1:]} {
		expect.Error(t, f.Save(u).Wait(), avid.ErrLacks)
	}
	u = s.whole(g)
	for _, u.Place = range []Place{{Group: here.Group, Seat: 2}, {Group: 9, Seat: 1}} {
		failsAs(t, f.Save(u).Wait(), fault.Stale)
	}
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2})

	f.wait(f.Save(s.whole(g)))
	again := s.vote(grantOf(bob, 1), avid.State{})
	again.Ack = true
	f.wait(f.Save(again))
	expect.Equal(t, "totals with two pins", f.Totals(), Totals{Stripes: 1, ShareBytes: int64(s.ShareSize()), Charged: 2 * minChargeBytes})
}

func TestAMissingShareIsListedUntilRestored(t *testing.T) {
	f, s, g := newFixture(t), newShare(1, 90*kib), grantOf(alice, 1)
	f.wait(f.Restore(here, s.CID(), s.lines))
	expect.Equal(t, "totals after restoring what nobody pins", f.Totals(), Totals{})

	f.wait(f.Save(s.vote(g, avid.State{Spread: true})))
	expect.Equal(t, "missing before ready", f.Totals().Missing, 0)
	f.wait(f.Save(s.vote(g, avid.State{Ready: true})), f.Restore(here, s.CID(), s.lines[:1]))
	f.restart()
	expect.Equal(t, "missing", expect.Value(f.Missing(here.Group, nil, 9)), []kzgfree.CID{s.CID()})
	expect.Equal(t, "unfinished", expect.Value(f.Unfinished(here.Group, nil, 9)), []avid.Instance{s.id(g)})
	expect.Equal(t, "totals", f.Totals(), Totals{ShareBytes: int64(s.LineSize()), Missing: 1, Unfinished: 1, Charged: 90 * kib})
	holding := expect.Value(f.Holding(here.Group, s.CID()))
	expect.Equal(t, "row and column", []bool{holding.Row, holding.Column}, []bool{false, true})
	f.answers(s, avid.Ask{Seat: 1, Part: avid.SharePart}, avid.Lacks)
	f.answers(s, avid.Ask{Seat: 1, Part: avid.RowInfo, For: 0}, avid.Have)
	failsAs(t, f.Restore(Place{Group: here.Group}, s.CID(), s.lines).Wait(), fault.Stale)

	f.wait(f.Restore(here, s.CID(), s.lines))
	_, done, _ := f.DoneUnder(here.Group, s.CID())
	expect.Equal(t, "done before its vote", done, false)
	f.wait(f.Save(s.vote(g, avid.State{Done: true})))
	pin, done, _ := f.DoneUnder(here.Group, s.CID())
	expect.Equal(t, "done", []any{done, pin}, []any{true, record.PinOf(g)})
	stored := expect.Value(f.Instance(here.Group, s.id(g)))
	expect.Equal(t, "no vote is taken back", stored.State, finished)
	expect.Equal(t, "grant", stored.Grant.Bytes(), g.Bytes())
	expect.Equal(t, "totals", f.Totals(), Totals{Stripes: 1, ShareBytes: int64(s.ShareSize()), Charged: 90 * kib})
	f.serves(s)
}

func TestElementsAreKeptUntilTheLateSeatIsDone(t *testing.T) {
	f, g := newFixture(t, func(o *Options) { o.Seats = 7 }), grantOf(alice, 1)
	for _, class := range classes {
		s := shareIn(codeOf(class, 7), 1, 400*kib)
		spread := s.spread(g, 2)
		each := int64(len(spread.Keep.Elements(5)))
		f.wait(f.Save(spread), f.Save(s.vote(g, avid.State{Ready: true})))
		expect.Equal(t, "extra bytes", f.Totals().ExtraBytes, 2*each)
		expect.Equal(t, "owed", expect.Value(f.Owed(here.Group, 5, nil, 9)), []avid.Instance{s.id(g)})
		ask := avid.Ask{Seat: 1, Part: avid.RightInfo, For: 5}
		_, element := f.answer(s, ask)
		expect.Value(ask.VerifyElement(s.Header, element))

		state := spread.State
		state.Owed.Remove(5)
		f.wait(f.Save(s.vote(g, state)), f.Save(spread))
		expect.Equal(t, "extra bytes after a spread came again", f.Totals().ExtraBytes, each)
		f.answers(s, ask, avid.Lacks)
		f.wait(f.Save(s.vote(g, finished)))
		expect.Equal(t, "kept", []any{f.Totals().ExtraBytes, f.kinds()["k"]}, []any{int64(0), 0})
	}
	f.sound()
}

func TestAFraudProofReplacesTheShare(t *testing.T) {
	f, g := newFixture(t), grantOf(alice, 1)
	s, fraud := forged(1, 60_001)
	f.wait(f.Invalidate(here.Group, s.CID(), fraud))
	expect.Equal(t, "keys after a proof for an unknown stripe", f.kinds(), map[string]int{"G": 2})

	f.wait(f.Save(s.whole(g)), f.Invalidate(here.Group, s.CID(), fraud), f.Invalidate(here.Group, s.CID(), fraud), f.Restore(here, s.CID(), s.lines))
	f.restart()
	expect.Equal(t, "totals", f.Totals(), Totals{Charged: 60_001})
	f.answers(s, avid.Ask{Seat: 1, Part: avid.SharePart}, avid.Invalid)
	_, proof := f.answer(s, avid.Ask{Seat: 1, Part: avid.FraudPart})
	expect.Equal(t, "proof", proof, fraud.Bytes())
	expect.Error(t, f.Save(s.whole(grantOf(bob, 1))).Wait(), ErrInvalid)
	entries := f.entries(here)
	expect.Equal(t, "journal", []any{len(entries), *entries[1].Fraud}, []any{2, s.CID()})
	expect.Equal(t, "damaged", expect.Value(f.Verify(here, s.CID())).Damaged, false)

	f.stop()
	flipWithin(t, f.files("db/*.vlog"), fraud.Bytes())
	f.start()
	expect.Equal(t, "damaged", expect.Value(f.Verify(here, s.CID())).Damaged, true)
	expect.Equal(t, "missing once the proof is lost", f.Totals().Missing, 1)

	f.wait(f.Invalidate(here.Group, s.CID(), fraud), f.Unpin(tombstoneOf(g), NoQuota))
	expect.Equal(t, "keys", f.kinds(), map[string]int{"G": 2, "t": 1, "j": 1, "w": 1, "U": 1})
}

func TestListingsComeInPages(t *testing.T) {
	f, g := newFixture(t), grantOf(alice, 1)
	var cids []kzgfree.CID
	for i := range 7 {
		s := newShare(i, 10)
		cids = append(cids, s.CID())
		f.Save(s.vote(g, avid.State{Ready: true}))
	}
	other := newShare(9, 10).vote(g, avid.State{Ready: true})
	other.Place = elsewhere
	f.wait(f.Save(other))
	slices.SortFunc(cids, func(a, b kzgfree.CID) int { return bytes.Compare(a[:], b[:]) })
	expect.Equal(t, "first page", expect.Value(f.Stripes(here.Group, nil, 3)), cids[:3])
	expect.Equal(t, "second page", expect.Value(f.Stripes(here.Group, &cids[2], 3)), cids[3:6])
	expect.Equal(t, "last page", expect.Value(f.Missing(here.Group, &cids[5], 3)), cids[6:])
	id := func(i int) avid.Instance { return avid.Instance{CID: cids[i], Pin: record.PinOf(g)} }
	expect.Equal(t, "instances", expect.Value(f.Unfinished(here.Group, new(id(4)), 3)), []avid.Instance{id(5), id(6)})
}

func TestDropDeletesOneGroupAndNothingElse(t *testing.T) {
	f, g := newFixture(t), grantOf(alice, 1)
	s := newShare(1, 40*kib)
	stays := s.whole(g)
	stays.Place = elsewhere
	f.wait(f.Save(stays))
	before, totals := f.contents(), f.Totals()

	f.fill(2, 2*pageKeys+1, 10)
	bad, fraud := forged(1, 1000)
	seating := f.Seatings()[here.Group]
	f.wait(f.Save(s.spread(g, 1)), f.Save(bad.whole(g)), f.Invalidate(here.Group, bad.CID(), fraud),
		f.SaveCursor(g.Writer(), expect.Value(f.Cursor(here.Group, g.Writer())), seating), f.Seal(here, sealOf(g, "", 1), NoQuota))
	expect.Value(f.Head(here, headOf("h", 1, 1), NoQuota))
	failsAs(t, f.Occupy(Place{Group: here.Group, Seat: 2}).Wait(), fault.Stale)

	expect.OK(t, f.Drop(here.Group))
	expect.OK(t, f.Drop(here.Group))
	delete(before, string(key(seatingKey).group(here.Group)))
	expect.Equal(t, "what is left", f.contents(), before)
	expect.Equal(t, "totals", f.Totals(), totals)

	f.wait(f.Occupy(here), f.SetInformed(seating, true))
	expect.Equal(t, "informed by an earlier seating", f.Seatings()[here.Group].Informed, false)
	f.wait(f.SetInformed(f.Seatings()[here.Group], true))
	f.restart()
	expect.Equal(t, "informed", f.Seatings()[here.Group].Informed, true)
}
