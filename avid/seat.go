package avid

import kzgfree "github.com/avidp2p/avidp2p/kzg-free"

// Votes is what a seat has said about an instance. It only ever says more,
// unless it loses its share.
type Votes uint8

const (
	// VoteInfoSent says that the seat can give every seat outside S two elements
	// of that seat's row.
	VoteInfoSent Votes = 1 << iota
	// VoteReady says that every honest seat will be able to get its share.
	VoteReady
	// VoteDone says that the seat has its share and has heard k VoteReady.
	VoteDone
	// VoteInvalid says that the seat holds a fraud proof.
	VoteInvalid
)

// Has reports whether v holds the vote.
func (v Votes) Has(vote Votes) bool { return v&vote != 0 }

// State is what a seat keeps on disk for an instance.
type State struct {
	_ struct{} `cbor:",toarray"`
	// Spread is set once the seat has had a valid S with its elements.
	Spread bool
	Ready  bool
	Done   bool
	// Owed holds the seats whose spread elements it still keeps.
	Owed Seats
}

// Holding is what a seat has on disk of a stripe, under whichever pin.
type Holding struct {
	// Header is nil until the seat knows both it and the instance's grant. A seat
	// persists nothing before that, so whoever votes ready can supply the two.
	Header      *kzgfree.Header
	Row, Column bool
	Invalid     bool
}

// Whole reports whether the seat has its share.
func (h Holding) Whole() bool { return h.Row && h.hasColumn() }

func (h Holding) hasColumn() bool { return h.Header != nil && (h.Column || !h.Header.HasColumns()) }

// Step is what the caller must do after an event.
type Step struct {
	// Persist, if set, replaces the state on disk. Write steps in order, drop the
	// elements of seats no longer Owed, and then call UponPersisted. If a write
	// fails, discard the Seat and start again from the disk.
	Persist *State
	// Keep, if set, holds elements to write together with Persist.
	Keep *Spread
	// Urgent says that a vote waits for Persist. Otherwise the write may wait.
	Urgent bool
	// Broadcast holds new votes for the other seats.
	Broadcast Votes
}

// Seat runs one instance on one seat.
type Seat struct {
	thresholds Thresholds
	self       int
	holding    Holding
	state      State // as decided
	written    State // as last handed out to persist
	durable    State // as far as votes may rely on it
	infoSent   Seats
	ready      Seats
	broadcast  Votes
	// allAcked is set by a valid S that has every seat.
	allAcked bool
	// wary is set by NewWarySeat.
	wary bool
	// ended holds the seats that have said done or invalid.
	ended Seats
	// inherited is set if the node that held this seat before has said ready.
	inherited bool
}

// NewSeat starts from what is on disk. Call UponHolding next.
func NewSeat(thresholds Thresholds, self int, state State) *Seat {
	return &Seat{thresholds: thresholds, self: self, state: state, written: state, durable: state}
}

// NewWarySeat is NewSeat for a group whose disks get replaced. An ack outlives the
// disk that backed it, so a writer can keep acks until too few shares are left, and
// only then spread them. Seats that voted ready on those would lack their shares for
// ever. A wary seat that lacks its share therefore wants fresh evidence first.
func NewWarySeat(thresholds Thresholds, self int, state State) *Seat {
	s := NewSeat(thresholds, self, state)
	s.wary = true
	return s
}

// UponHolding notes what is now on disk: after a disperse, a recovery, a fraud
// proof or the discovery of damage.
func (s *Seat) UponHolding(holding Holding) Step {
	s.holding = holding
	return s.advance()
}

// WantsSpread reports whether a spread with so many acks could tell the seat
// anything. If not, its signatures need no checking.
func (s *Seat) WantsSpread(acks int) bool {
	if acks == s.thresholds.N {
		return !s.Confirmed()
	}
	return !s.Votes().Has(VoteInfoSent)
}

// UponSpread takes the writer's set S and the elements for the seats outside it.
// Only the first one's are kept: a seat without its share is outside every valid S.
func (s *Seat) UponSpread(spread *Spread) Step {
	if s.holding.Header == nil || s.holding.Invalid {
		return s.advance()
	}
	if s.wary && !spread.late.Has(s.self) && !s.holding.Whole() { // its own ack in S is stale
		return s.advance()
	}
	s.allAcked = s.allAcked || spread.late.Len() == 0
	if s.state.Spread {
		return s.advance()
	}
	s.state.Spread, s.state.Owed = true, spread.late
	if s.allAcked {
		// With no elements to keep, the vote promises nothing new.
		s.written.Spread, s.durable.Spread = true, true
		return s.advance()
	}
	step := s.advance()
	step.Keep, step.Urgent = spread, true
	return step
}

// UponVotes takes another seat's votes, from gossip or from a status reply. The
// caller has authenticated the author.
func (s *Seat) UponVotes(from int, votes Votes) Step {
	if from != s.self {
		s.count(from, votes)
	}
	return s.advance()
}

// UponPredecessor takes the votes of the node that held this seat before, or that
// still does while this one is learning it. A stripe may have been acknowledged on that
// node's word, so its ready counts for this seat among the t+1 that confirm.
func (s *Seat) UponPredecessor(votes Votes) Step {
	s.inherited = s.inherited || votes.Has(VoteReady)
	if votes.Has(VoteDone | VoteInvalid) {
		s.ended.Add(s.self)
	}
	return s.advance()
}

// UponPersisted reports that a Step's state is on disk.
func (s *Seat) UponPersisted(state State) Step {
	s.durable.Spread = s.durable.Spread || state.Spread
	s.durable.Ready = s.durable.Ready || state.Ready
	return s.advance()
}

func (s *Seat) count(from int, votes Votes) {
	if votes.Has(VoteInfoSent) {
		s.infoSent.Add(from)
	}
	if votes.Has(VoteReady) {
		s.ready.Add(from)
	}
	if votes.Has(VoteDone | VoteInvalid) {
		s.state.Owed.Remove(from)
		s.ended.Add(from)
	}
}

// advance applies every rule whose condition now holds.
func (s *Seat) advance() (step Step) {
	s.count(s.self, s.Votes())
	step.Urgent = s.uponEnoughToBeReady()
	s.uponQuorumReadyAndShare()
	if s.state != s.written {
		s.written = s.state
		step.Persist = new(s.state)
	}
	// While ready is on its way to the disk, info_sent waits to share its message.
	if s.state.Ready == s.durable.Ready {
		step.Broadcast = s.Votes() & (VoteInfoSent | VoteReady) &^ s.broadcast
		s.broadcast |= step.Broadcast
	}
	return step
}

// Of k seats that sent info_sent, t+1 are honest, and their 2t+2 elements give
// any late seat its row. If every seat acked, no honest one is late. Of t+1 that
// are ready, one is honest and knows as much.
func (s *Seat) uponEnoughToBeReady() bool {
	if s.state.Ready || s.holding.Header == nil || !s.Confirmed() || s.Unproven() {
		return false
	}
	s.state.Ready = true
	return true
}

// Unproven reports whether a wary seat holds back its ready, though the instance is
// Confirmed, because nothing but acks of unknown age says that it can get its share.
//
// Holding back costs no stripe that was stored. The seat WantsShare all the same, and
// votes once it has it. It also votes once k seats say that they keep their parts now,
// or once the stripe may have been acknowledged: k are ready, or one has ended.
func (s *Seat) Unproven() bool {
	k := s.thresholds.Quorum
	return s.wary && !s.state.Ready && s.holding.Header != nil && s.Confirmed() && !s.holding.Whole() && !s.holding.Invalid &&
		s.infoSent.Len() < k && s.ready.Len() < k && s.ended.Len() == 0
}

// Of k seats that are ready, t+1 are honest, which makes every honest seat ready.
func (s *Seat) uponQuorumReadyAndShare() {
	if s.durable.Ready && s.ready.Len() >= s.thresholds.Quorum && s.holding.Whole() {
		s.state.Done = true
		s.state.Owed.Remove(s.self)
	}
}

// Votes returns what the seat may say now.
func (s *Seat) Votes() Votes {
	state := s.durable
	state.Done = s.state.Done
	return state.Votes(s.holding)
}

// Votes returns what a seat with this on its disk may say.
func (s State) Votes(holding Holding) (votes Votes) {
	if s.Spread && holding.hasColumn() {
		votes |= VoteInfoSent
	}
	if s.Ready {
		votes |= VoteReady
	}
	if s.Done && holding.Whole() {
		votes |= VoteDone
	}
	if holding.Invalid {
		votes |= VoteInvalid
	}
	return votes
}

// Confirmed reports whether the acks or the votes show that the instance must
// complete. A seat that has no header yet should then get it, and the grant, from a Voter.
func (s *Seat) Confirmed() bool {
	ready := s.ready
	if s.inherited {
		ready.Add(s.self)
	}
	return s.state.Ready || s.allAcked || s.infoSent.Len() >= s.thresholds.Quorum || ready.Len() >= s.thresholds.OneHonest
}

// Ended returns the seats that have said done or invalid.
func (s *Seat) Ended() Seats { return s.ended }

// Voters returns the seats that have voted.
func (s *Seat) Voters() Seats { return s.infoSent.With(s.ready) }

// Unheard returns the seats to ask for their votes, because gossip may have
// dropped one that this seat needs in order to end the instance.
func (s *Seat) Unheard() Seats {
	if s.state.Done || s.holding.Invalid || s.ready.Len() >= s.thresholds.Quorum {
		return Seats{}
	}
	unheard := s.thresholds.All().Without(s.ready)
	if !s.state.Ready { // a seat's ready may have arrived without its info_sent
		unheard = unheard.With(s.ready.Without(s.infoSent))
	}
	if s.Unproven() { // any seat may have ended since
		unheard = s.thresholds.All()
	}
	unheard.Remove(s.self)
	return unheard
}

// WantsShare reports whether the seat should run a Recovery.
func (s *Seat) WantsShare() bool {
	return (s.state.Spread || s.state.Ready) && !s.holding.Whole() && !s.holding.Invalid || s.Unproven()
}
