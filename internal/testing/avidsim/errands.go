package avidsim

import (
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A seat runs at most one errand of each kind at a time.
const (
	headerErrand = iota
	shareErrand
	fraudErrand
)

// tick does all that a seat does without being asked.
func (s *seat) tick() {
	s.timer(s.index, retryEvery, s.tick)
	if s.rotten && !s.stormy() {
		s.scrub()
	}
	s.announceJournal()
	if s.running == nil {
		return
	}
	for to := range s.running.Unheard().With(s.disk.state.Owed).Each() {
		call(s.world, s.index, to, func(p peer, reply func(avid.Votes)) { p.status(s.index, reply) },
			func(votes avid.Votes) { s.gossip(to, votes) })
	}
	switch {
	case s.disk.header == nil && s.running.Confirmed() && !s.busy[headerErrand]:
		s.fetchHeader()
	case s.running.WantsShare() && !s.busy[shareErrand]:
		s.recoverShare()
	}
}

// announceJournal stands for peers following this seat's journal. A follower
// passes a ready vote once it is ready itself. It passes a fraud proof once it has
// one, or if it does not know the stripe.
func (s *seat) announceJournal() {
	for _, follower := range s.honest {
		if s.disk.state.Ready && !follower.disk.state.Ready {
			s.send(s.index, follower.index, func() { follower.gossip(s.index, avid.VoteReady) })
		}
		if s.disk.fraud != nil && follower.disk.fraud == nil && !follower.disk.pastFraud.Has(s.index) {
			s.send(s.index, follower.index, func() {
				if follower.fetchFraud(s.index); follower.disk.header == nil {
					follower.disk.pastFraud.Add(s.index)
				}
			})
		}
	}
}

// askOne runs an errand of a single ask. use gets nil unless the seat had the part.
func (s *seat) askOne(errand int, ask avid.Ask, use func(data []byte, over func())) {
	s.busy[errand] = true
	s.request(s.index, ask, func(a answer) { use(a.data, func() { s.busy[errand] = false }) })
}

// fetchHeader asks all voters at once, since a hostile one could stall each turn.
func (s *seat) fetchHeader() {
	voters := list(s.running.Voters())
	if s.Calm {
		voters = voters[:1]
	}
	for _, voter := range voters {
		s.askOne(headerErrand, avid.Ask{Seat: voter, Part: avid.HeaderPart}, func(data []byte, over func()) {
			if kzgfree.CIDOf(data) != s.id.CID || s.disk.header != nil {
				over()
				return
			}
			s.reach(headerFromVoter, true)
			header := s.parse(data)
			s.store(func() { s.disk.header = header }, over)
		})
	}
}

func (s *seat) fetchFraud(from int) {
	if s.disk.header == nil || s.disk.fraud != nil || s.busy[fraudErrand] {
		return
	}
	s.askOne(fraudErrand, avid.Ask{Seat: from, Part: avid.FraudPart}, func(data []byte, over func()) {
		fraud, err := s.disk.header.VerifyFraud(data)
		if err != nil {
			over()
			return
		}
		s.reach(fraudPassedOn, true)
		s.storeFraud(fraud, over)
	})
}

func (s *seat) storeFraud(fraud *kzgfree.Fraud, then func()) {
	s.require(s.writerPlan.Flaw != "", correctness, "seat %d has a fraud proof against a valid stripe", s.index)
	if s.sabotage.LoseFraudProofs {
		then()
		return
	}
	s.store(func() {
		s.noteFraud(s.index)
		s.say(s.index, "has stored a fraud proof, and dropped its share")
		s.disk.fraud, s.disk.lines = fraud.Bytes(), [2]*storedLine{}
	}, then)
}

func (s *seat) recoverShare() {
	s.busy[shareErrand] = true
	over := func() { s.busy[shareErrand] = false }
	recovery := avid.NewRecovery(s.disk.holding(), s.index, false, s.order())
	s.fetch(s.index, recovery, func(used []avid.Ask, lied avid.Seats) {
		lines, fraud := recovery.Result()
		switch {
		case fraud != nil:
			s.reach(fraudFound, !uses(used, avid.FraudPart))
			s.storeFraud(fraud, over)
		case len(lines) > 0:
			for _, line := range lines {
				s.say(s.index, "has rebuilt its %v", line.Axis())
			}
			s.noteRecovery(used, lied, recovery.Failed())
			s.store(func() { s.disk.putLines(lines) }, over)
		default:
			over()
		}
	})
}

func uses(asks []avid.Ask, part avid.Part) bool {
	return slices.ContainsFunc(asks, func(ask avid.Ask) bool { return ask.Part == part })
}

func (s *seat) noteRecovery(used []avid.Ask, lied, failed avid.Seats) {
	rows := uses(used, avid.RunPart)
	s.reach(rightHalfUsed, uses(used, avid.RightInfo) && !rows)
	s.reach(columnRebuilt, uses(used, avid.ColumnInfo))
	s.reach(rowFromRows, rows)
	s.reach(clayRepair, uses(used, avid.HelpPart) && !rows)
	for helper := range failed.Each() {
		if mischief, ok := s.Hostile[helper]; ok && rows && s.header.Regenerates() && s.header.MustHelp(helper, s.index) {
			s.reach(fallbackFromLie, lied.Has(helper))
			s.reach(fallbackFromSilence, mischief.conduct == silent)
		}
	}
}
