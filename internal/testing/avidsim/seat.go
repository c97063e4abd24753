package avidsim

import (
	"errors"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// seat is an honest seat. It drives an avid.Seat the way a node does.
type seat struct {
	*world
	index    int
	disk     *disk
	rotten   bool // the disk has damage that the seat has not found
	restarts int
	memory
}

// memory is what a restart loses.
type memory struct {
	down       bool
	running    *avid.Seat // nil until the seat hears of the instance
	said       avid.Votes // as far as the transcript has told
	heard      map[int]avid.Votes
	waiting    []func(avid.Receipt) // replies to spread
	busy       [3]bool              // by errand
	diskFreeAt int
	unfinished int
}

func (s *seat) life() int {
	if s.down {
		return -s.restarts
	}
	return s.restarts
}

func (s *seat) boot() {
	s.memory = memory{heard: map[int]avid.Votes{}}
	if s.disk.header != nil {
		s.apply(s.machine().UponHolding(s.disk.holding()))
	}
	s.timer(s.index, retryEvery+s.delay(), s.tick)
}

func (s *seat) restart() {
	s.reach(lostWrite, s.unfinished > 0)
	s.restarts++
	s.down = true
	s.timer(s.index, s.delay(), s.boot)
}

func (s *seat) machine() *avid.Seat {
	if s.running == nil {
		thresholds := s.group.Thresholds()
		if s.sabotage.Thresholds != nil {
			s.sabotage.Thresholds(&thresholds)
		}
		s.running = avid.NewWarySeat(thresholds, s.index, s.disk.state)
	}
	return s.running
}

func (s *seat) apply(step avid.Step) {
	if step.Persist != nil {
		persisted := func() { s.apply(s.running.UponPersisted(*step.Persist)) }
		s.write(step.Urgent, func() { s.disk.putStep(step) }, persisted)
		if s.sabotage.VoteBeforeDisk {
			defer persisted()
		}
	}
	votes := s.votes()
	if fresh := votes &^ s.said; fresh != 0 {
		s.say(s.index, "says %v", voteNames(fresh))
	}
	s.said = votes
	for to := 0; to < len(s.peers) && step.Broadcast != 0 && !s.NoGossip; to++ {
		s.send(s.index, to, func() { s.peers[to].gossip(s.index, step.Broadcast) })
	}
	if votes.Has(avid.VoteDone) && len(s.waiting) > 0 {
		done := s.sign(s.index, avid.Done)
		for _, reply := range s.waiting {
			reply(done)
		}
		s.waiting = nil
	}
	if s.stormy() && s.chance(s.Restart) {
		s.timer(s.index, s.rng.IntN(latency), func() {
			s.say(s.index, "restarts")
			s.restart()
		})
	}
}

func (s *seat) votes() avid.Votes {
	if s.running == nil {
		return 0
	}
	votes := s.running.Votes()
	s.checkVotes(votes)
	return votes
}

// parse stands for the checks of a header and a grant that a peer sent.
func (s *seat) parse(header []byte) *kzgfree.Header {
	if s.disk.header != nil {
		return s.disk.header
	}
	return must(kzgfree.ParseHeader(header))
}

func (s *seat) disperse(header, share []byte, ack func(avid.Receipt)) {
	h := s.parse(header)
	lines, err := h.VerifyShare(s.index, share)
	if err != nil {
		s.refuse("its share", refusedShare, err)
		return
	}
	s.store(func() {
		s.disk.header = h
		s.disk.putLines(lines)
	}, func() {
		if s.disk.holding().Whole() {
			s.say(s.index, "has stored its share, and acks")
			ack(s.sign(s.index, avid.Ack))
		}
	})
}

func (s *seat) spread(header []byte, acks []avid.Receipt, elements []byte, done func(avid.Receipt)) {
	if s.running != nil && s.disk.header != nil && !s.running.WantsSpread(len(acks)) {
		s.waiting = append(s.waiting, done)
		s.apply(avid.Step{})
		return
	}
	h := s.parse(header)
	spread, err := s.group.VerifySpread(h, s.id.Pin, s.index, acks, elements)
	if err != nil {
		s.refuse("a spread", refusedSpread, err)
		return
	}
	s.store(func() { s.disk.header = h }, func() {
		s.waiting = append(s.waiting, done)
		step := s.running.UponSpread(spread)
		if step.Keep != nil {
			s.say(s.index, "keeps elements for seats %v", list(spread.Late()))
		}
		s.apply(step)
	})
}

func (s *seat) refuse(what string, path path, err error) {
	s.say(s.index, "refuses %s: %v", what, err)
	s.reach(path, true)
	s.require(s.writerPlan.Hostile, termination, "seat %d refuses %s from an honest writer: %v", s.index, what, err)
}

func (s *seat) status(_ int, reply func(avid.Votes)) { reply(s.votes()) }

func (s *seat) gossip(from int, votes avid.Votes) {
	if votes.Has(avid.VoteInvalid) {
		s.fetchFraud(from)
	}
	if votes&^s.heard[from] != 0 {
		s.heard[from] |= votes
		s.progress()
	}
	s.apply(s.machine().UponVotes(from, votes))
}

func (s *seat) ask(_ int, ask avid.Ask, reply func(answer)) {
	if s.disk.header == nil {
		reply(answer{kind: avid.Unknown})
		return
	}
	data, err := ask.Reply(nil, s.disk.header, s.disk)
	switch {
	case s.sabotage.LoseRightHalf && ask.Part == avid.RightInfo:
		reply(answer{kind: avid.Lacks})
	case err == nil:
		reply(answer{avid.Have, data})
	case s.disk.fraud != nil:
		reply(answer{kind: avid.Invalid})
	case errors.Is(err, kzgfree.ErrMismatch) && s.rotten:
		s.scrub()
		reply(answer{kind: avid.Lacks})
	default:
		s.require(errors.Is(err, avid.ErrLacks), availability, "seat %d fails to answer %+v: %v", s.index, ask, err)
		reply(answer{kind: avid.Lacks})
	}
}
