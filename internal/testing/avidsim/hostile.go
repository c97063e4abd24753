package avidsim

import (
	"slices"

	"github.com/avidp2p/avidp2p/avid"
)

// hostileSeat stores nothing, yet knows the whole matrix and may use it.
type hostileSeat struct {
	*world
	mischief
	index int
}

const allVotes = avid.VoteInfoSent | avid.VoteReady | avid.VoteDone

func newHostileSeat(w *world, index int, mischief mischief) *hostileSeat {
	s := &hostileSeat{w, mischief, index}
	for to := range w.Code.Seats() {
		w.after(w.delay()*w.delay(), func() {
			if votes := s.votesFor(to); votes != 0 && !w.NoGossip {
				w.send(index, to, func() { w.peers[to].gossip(index, votes) })
			}
		})
	}
	return s
}

func (w *world) isHostile(seat int) bool {
	_, hostile := w.Hostile[seat]
	return hostile
}

func (s *hostileSeat) life() int {
	if s.conduct == silent || s.QuitsAt > 0 && s.now >= s.QuitsAt {
		return -1
	}
	return 0
}

func (s *hostileSeat) votesFor(to int) avid.Votes {
	switch {
	case s.life() < 0 || s.Snubs.Has(to):
		return 0
	case s.conduct == erratic:
		return avid.Votes(s.rng.Uint32())
	}
	return allVotes
}

func (s *hostileSeat) receipt(claim avid.Claim) avid.Receipt {
	receipt := s.sign(s.index, claim)
	if s.conduct == erratic && s.chance(30) {
		receipt.Signature[0] ^= byte(s.rng.IntN(2))
		receipt.Seat += s.rng.IntN(2)
	}
	return receipt
}

func (s *hostileSeat) disperse(_, _ []byte, ack func(avid.Receipt)) {
	s.say(s.index, "acks, but stores nothing")
	ack(s.receipt(avid.Ack))
}

func (s *hostileSeat) spread(_ []byte, _ []avid.Receipt, _ []byte, done func(avid.Receipt)) {
	done(s.receipt(avid.Done))
}

func (s *hostileSeat) status(from int, reply func(avid.Votes)) { reply(s.votesFor(from)) }

func (s *hostileSeat) gossip(int, avid.Votes) {}

func (s *hostileSeat) ask(_ int, ask avid.Ask, reply func(answer)) {
	mood := s.conduct
	if mood == erratic {
		mood = conduct(s.rng.IntN(int(erratic) + 1))
	}
	switch mood {
	case silent:
	case forgetful:
		reply(answer{kind: avid.Lacks})
	case denying:
		reply(answer{kind: avid.Unknown})
	case slandering:
		if ask.Part == avid.FraudPart {
			reply(answer{avid.Have, s.truthFor(ask)})
		} else {
			reply(answer{kind: avid.Invalid})
		}
	case lying:
		if !s.header.HasColumns() && ask.Part == avid.RowInfo && s.chance(50) {
			reply(answer{kind: avid.Lacks}) // saves its lie for the repair that follows
		} else {
			reply(answer{avid.Have, s.lieFor(ask)})
		}
	case erratic:
		reply(answer{avid.Have, s.truthFor(ask)})
	}
}

func (s *hostileSeat) lieFor(ask avid.Ask) []byte {
	data := slices.Clone(s.truthFor(ask))
	switch s.rng.IntN(4) {
	case 0:
		return data[:s.rng.IntN(len(data))]
	case 1: // another seat's answer, with its sound proof
		ask.Seat = (ask.Seat + 1) % len(s.peers)
		if other := s.truthFor(ask); !slices.Equal(other, data) {
			return other
		}
	}
	data[s.rng.IntN(len(data))] ^= 1
	return data
}

// truthFor returns the answer that the writer committed to. For a fraud proof it
// gives the first l rows, which are one only if the stripe is flawed.
func (w *world) truthFor(ask avid.Ask) []byte {
	n, l := w.Code.Seats(), w.Code.Needed()
	switch ask.Part {
	case avid.HeaderPart:
		return w.truth.Header
	case avid.RunPart:
		return w.truth.Run(ask.Seat, ask.From, ask.To)
	case avid.RowInfo:
		if w.header.HasColumns() {
			return w.truth.ColumnElement(ask.For, ask.Seat)
		}
		return w.truth.Element(ask.For, ask.Seat)
	case avid.RightInfo:
		return w.truth.Element(ask.For, n+ask.Seat)
	case avid.ColumnInfo:
		return w.truth.Element(ask.Seat, ask.For)
	case avid.HelpPart:
		return w.truth.Help(ask.Seat, ask.For)
	case avid.SharePart:
		return w.truth.Share(ask.Seat)
	}
	proof := []byte{1, 2} // version 1, made of rows
	for row := range l {
		proof = append(append(proof, byte(row)), w.truth.Run(row, 0, l)...)
	}
	return proof
}
