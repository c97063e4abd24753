package avid

import (
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
)

func TestThresholdsHoldAtEveryN(t *testing.T) {
	for n := encoding.MinSeats; n <= encoding.MaxSeats; n++ {
		q := ThresholdsOf(n)
		honest := q.Quorum - q.Faults // in any quorum
		if 3*q.Faults >= n || 3*(q.Faults+1) < n || q.Quorum+q.Faults != n || q.OneHonest <= q.Faults ||
			honest < q.OneHonest || 2*honest < q.Quorum || q.All().Len() != n {
			t.Errorf("%+v", q)
		}
	}
}

func TestSeatsAcrossTheWordBoundary(t *testing.T) {
	s := seatsOf(127, 0, 64, 63).With(seatsOf(5, 6)).Without(seatsOf(6, 7))
	s.Remove(63)
	if got := slices.Collect(s.Each()); !slices.Equal(got, []int{0, 5, 64, 127}) || s.Len() != 4 || s.Has(-1) || s.Has(128) {
		t.Errorf("got %v", got)
	}
}

// seatWith returns seat 0 after it has learned what it holds.
func (f *fixture) seatWith(holding Holding) *Seat {
	s := NewSeat(f.Thresholds(), 0, State{})
	s.UponHolding(holding)
	return s
}

// hear gives the seat the same votes from each author, and returns the last step.
func hear(s *Seat, votes Votes, authors ...int) (step Step) {
	for _, from := range authors {
		step = s.UponVotes(from, votes)
	}
	return step
}

func TestReadyNeedsItsThresholdAndTheDisk(t *testing.T) {
	f := newFixture(encoding.Standard)
	for votes, enough := range map[Votes]int{VoteInfoSent: 5, VoteReady: 3} {
		s := f.seatWith(f.whole())
		for range 2 { // neither repeats nor votes in its own name count
			if hear(s, votes, inOrder[:enough]...); s.Confirmed() {
				t.Fatalf("confirmed by %d votes %b", enough-1, votes)
			}
		}
		step := hear(s, votes, enough)
		if step.Persist == nil || !step.Persist.Ready || !step.Urgent || step.Broadcast != 0 || s.Votes() != 0 {
			t.Fatalf("before the write: %+v, votes %b", step, s.Votes())
		}
		if step = s.UponPersisted(*step.Persist); step.Broadcast != VoteReady {
			t.Errorf("after the write: %+v", step)
		}
	}
}

func TestSeatPersistsNothingUntilItHasTheHeader(t *testing.T) {
	f := newFixture(encoding.Standard)
	s := f.seatWith(Holding{})
	if step := hear(s, VoteReady, 1, 2, 3); step.Persist != nil || !s.Confirmed() || s.Voters() != seatsOf(1, 2, 3) || s.WantsShare() {
		t.Fatalf("%+v", step)
	}
	if step := s.UponHolding(Holding{Header: f.header}); step.Persist == nil || !s.WantsShare() {
		t.Fatalf("%+v", step)
	}
}

func TestDoneNeedsAQuorumOfReadyAndTheWholeShare(t *testing.T) {
	f := newFixture(encoding.Standard)
	s := f.seatWith(f.whole())
	s.UponPersisted(*hear(s, VoteReady, 1, 2, 3).Persist)
	if s.Votes().Has(VoteDone) {
		t.Fatal("done on k-1 ready")
	}
	s.UponHolding(Holding{Header: f.header, Row: true})
	if hear(s, VoteReady, 4); s.Votes().Has(VoteDone) || !s.WantsShare() {
		t.Fatal("done without a column")
	}
	if s.UponHolding(f.whole()); !s.Votes().Has(VoteDone) || s.WantsShare() {
		t.Fatal("not done")
	}
	if s.UponHolding(Holding{Header: f.header, Invalid: true}); s.Votes() != VoteReady|VoteInvalid || s.WantsShare() {
		t.Fatalf("with a fraud proof it says %b", s.Votes())
	}
}

func TestInfoSentWaitsForTheElementsAndTheColumn(t *testing.T) {
	f := newFixture(encoding.Standard)
	s := f.seatWith(Holding{Header: f.header})
	step := s.UponSpread(f.spread(0, seatsOf(0, 6)))
	if step.Keep == nil || step.Persist.Owed != seatsOf(0, 6) || !step.Urgent || !s.WantsShare() {
		t.Fatalf("%+v", step)
	}
	if again := s.UponSpread(f.spread(0, seatsOf(0, 5))); again != (Step{}) {
		t.Fatalf("a second S counts: %+v", again)
	}
	if s.UponPersisted(*step.Persist).Broadcast != 0 {
		t.Fatal("info_sent without a column")
	}
	if s.UponHolding(f.whole()).Broadcast != VoteInfoSent {
		t.Fatal("no info_sent")
	}
	if step := hear(s, VoteDone, 6); step.Persist.Owed != seatsOf(0) || step.Urgent {
		t.Fatalf("once seat 6 is done: %+v", step)
	}
	if step := s.UponHolding(Holding{Header: f.header, Invalid: true}); step.Persist.Owed != (Seats{}) {
		t.Fatalf("once it has a fraud proof: %+v", step)
	}
}

func TestHealthySpreadCostsOneWriteAndOneMessage(t *testing.T) {
	f := newFixture(encoding.Compact)
	s := f.seatWith(f.whole())
	step := s.UponSpread(f.spread(0, Seats{}))
	if step.Persist == nil || !step.Persist.Ready || !step.Urgent || step.Keep != nil || step.Broadcast != 0 || s.Votes().Has(VoteReady) {
		t.Fatalf("before the write: %+v, votes %b", step, s.Votes())
	}
	if step = s.UponPersisted(*step.Persist); step != (Step{Broadcast: VoteInfoSent | VoteReady}) || s.Votes().Has(VoteDone) {
		t.Fatalf("after the write: %+v, votes %b", step, s.Votes())
	}
}

func TestSpreadOfAllSeatsCountsAfterOneOfFewer(t *testing.T) {
	f := newFixture(encoding.Compact)
	s, n := f.seatWith(f.whole()), f.Thresholds().N
	s.UponPersisted(*s.UponSpread(f.spread(0, seatsOf(6))).Persist)
	if s.Confirmed() || s.WantsSpread(n-1) || !s.WantsSpread(n) {
		t.Fatalf("with one seat late it says %b", s.Votes())
	}
	if step := s.UponSpread(f.spread(0, Seats{})); step.Persist == nil || !step.Persist.Ready || step.Persist.Owed != seatsOf(6) || s.WantsSpread(n) {
		t.Fatalf("%+v", step)
	}
}

func TestSeatThatIsReadyByVotesStillKeepsElements(t *testing.T) {
	f := newFixture(encoding.Compact)
	s, n := f.seatWith(f.whole()), f.Thresholds().N
	if hear(s, VoteReady, 1, 2, 3); s.WantsSpread(n) || !s.WantsSpread(n-1) {
		t.Fatalf("it wants a spread of all: %v, of fewer: %v", s.WantsSpread(n), s.WantsSpread(n-1))
	}
}

func TestSeatAsksForAnInfoSentThatAReadyOvertook(t *testing.T) {
	f := newFixture(encoding.Standard)
	s := f.seatWith(f.whole())
	hear(s, VoteReady, 1)
	if hear(s, VoteInfoSent|VoteReady, 2); s.Unheard() != seatsOf(1, 3, 4, 5, 6) {
		t.Fatalf("asks %v", slices.Collect(s.Unheard().Each()))
	}
	if hear(s, VoteReady, 3); s.Unheard() != seatsOf(4, 5, 6) {
		t.Fatalf("once ready, asks %v", slices.Collect(s.Unheard().Each()))
	}
}

func TestWarySeatWantsFreshEvidenceBeforeItIsReadyWithoutItsShare(t *testing.T) {
	f := newFixture(encoding.Compact)
	for name, evidence := range map[string]func(*Seat) Step{
		"its share":   func(s *Seat) Step { return s.UponHolding(f.whole()) },
		"k info_sent": func(s *Seat) Step { return hear(s, VoteInfoSent, 1, 2, 3, 4, 5) },
		"k ready":     func(s *Seat) Step { return hear(s, VoteReady, 4, 5) },
		"one done":    func(s *Seat) Step { return hear(s, VoteDone, 1) },
	} {
		s := NewWarySeat(f.Thresholds(), 0, State{})
		s.UponHolding(Holding{Header: f.header})
		if step := s.UponSpread(f.spread(0, Seats{})); step != (Step{}) || s.Confirmed() || s.Votes() != 0 {
			t.Fatalf("upon its own stale ack: %+v, votes %b", step, s.Votes())
		}
		if step := hear(s, VoteReady, 1, 2, 3); step.Persist != nil || !s.Unproven() || !s.WantsShare() || !s.Unheard().Has(1) {
			t.Fatalf("upon t+1 ready: %+v", step)
		}
		if step := evidence(s); step.Persist == nil || !step.Persist.Ready || s.Unproven() {
			t.Errorf("upon %s: %+v", name, step)
		}
	}
}

func TestAPredecessorsReadyConfirmsButDoesNotEnd(t *testing.T) {
	f := newFixture(encoding.Compact)
	s := f.seatWith(f.whole())
	hear(s, VoteReady, 1, 2)
	step := s.UponPredecessor(VoteReady | VoteDone)
	if step.Persist == nil || !step.Persist.Ready {
		t.Fatalf("%+v", step)
	}
	s.UponPersisted(*step.Persist)
	if hear(s, VoteReady, 3); s.Votes().Has(VoteDone) {
		t.Error("the seat and its predecessor count twice")
	}
}
