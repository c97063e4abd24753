package repair

import (
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/wire"
)

func TestEveryUnsettledEntryStaysParkedWithinTheLimit(t *testing.T) {
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		tr, limit, unsettled := new(trail), 1+random.IntN(4), map[uint64]seat.Verdict{}
		// take judges the entries of a span anew, but one that is settled stays so.
		take := func(span datastore.Span, again bool) {
			var entries []wire.Entry
			var verdicts []seat.Verdict
			for sequence := span.After + 1; sequence <= span.Last; sequence++ {
				verdict := seat.Verdict(random.IntN(4))
				if _, open := unsettled[sequence]; again && !open || random.IntN(2) == 0 {
					verdict = seat.Settled
				}
				if delete(unsettled, sequence); verdict >= seat.Open {
					unsettled[sequence] = verdict
				}
				entries, verdicts = append(entries, wire.Entry{Sequence: sequence}), append(verdicts, verdict)
			}
			tr.park(entries, verdicts, limit)
		}
		for step := 0; step < 40 || len(tr.Parked) > 0; step++ {
			if span, ok := tr.next(!tr.owes()); step < 40 && random.IntN(2) == 0 {
				take(datastore.Span{After: tr.At.Sequence, Last: tr.At.Sequence + 5}, false)
				tr.At.Sequence += 5
			} else if !ok {
				tr.swept = 0
			} else {
				span.Last = min(span.Last, span.After+3)
				tr.unpark(span)
				take(span, true)
			}
			if len(tr.Parked) > 2*limit || step > 10_000 {
				t.Fatalf("seed %d, step %d: %v with a limit of %d", seed, step, tr.Parked, limit)
			}
			for sequence, verdict := range unsettled {
				if !slices.ContainsFunc(tr.Parked, func(s datastore.Span) bool {
					return s.After < sequence && sequence <= s.Last && (s.Owed || verdict != seat.Owed)
				}) {
					t.Fatalf("seed %d: entry %d with verdict %d is not in %v", seed, sequence, verdict, tr.Parked)
				}
			}
		}
	}
}

func TestALongSpanIsOwedOnlyUntilItsOwedPageIsReadAgain(t *testing.T) {
	tr := new(trail)
	page := func(after uint64, verdict seat.Verdict) {
		tr.park([]wire.Entry{{Sequence: after + 1}, {Sequence: after + 2}}, []seat.Verdict{verdict, verdict}, 1)
	}
	page(0, seat.Open)
	page(2, seat.Owed)
	page(4, seat.Open)
	span, _ := tr.next(false)
	tr.unpark(span)
	if page(span.After, seat.Open); span.After != 2 || span.Last != 4 || tr.owes() {
		t.Errorf("after reading %v again: %v", span, tr.Parked)
	}
}

func TestASeatFallsBehindIfItOwesAndHasPassedNoQuorumLately(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, c := avid.ThresholdsOf(4), catchUp{}
		c.pass(1, 0, false, q)
		c.pass(2, 0, false, q)
		if time.Sleep(time.Hour); !c.current(0, time.Minute, q) {
			t.Error("it is behind though nobody has shown it anything")
		}
		if c.owing.Add(3); c.current(0, time.Minute, q) {
			t.Error("it is current")
		}
		c.pass(1, 0, false, q)
		if c.pass(2, 0, false, q); !c.current(0, time.Minute, q) {
			t.Error("one journal holds it back")
		}
	})
}

func TestTheDoubtsOfFormatOneAreReadAgain(t *testing.T) {
	saved := datastore.Trail{Cursor: datastore.Cursor{At: wire.Cursor{Sequence: 9}, Doubts: make([]avid.Instance, 1)}}
	if span, ok := newTrail(saved, nil, datastore.Seating{}).next(true); !ok || span != (datastore.Span{Last: 9}) {
		t.Errorf("it reads %v again", span)
	}
}

func TestAnHeirCountsItselfOnlyThroughItsPredecessor(t *testing.T) {
	const own = 0
	for _, c := range []struct {
		passed             []int
		inheriting, caught bool
	}{
		{[]int{1}, false, false}, {[]int{1, 2}, false, true},
		{[]int{1, 2}, true, false}, {[]int{1, 2, own}, true, true}, {[]int{1, 2, 3}, true, true},
	} {
		var progress catchUp
		for _, other := range c.passed {
			progress.pass(other, own, c.inheriting, avid.ThresholdsOf(4))
		}
		if progress.caught != c.caught {
			t.Errorf("%+v: caught up is %v", c, progress.caught)
		}
	}
}
