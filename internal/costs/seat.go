package costs

import (
	"crypto/ed25519"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// seat is an avid.Seat with a disk in memory, and is its own avid.Shelf.
type seat struct {
	*run
	index   int
	key     ed25519.PrivateKey
	machine *avid.Seat
	lines   [2]*kzgfree.Line // by axis
	state   avid.State
	kept    *avid.Spread
}

func (s *seat) holding() avid.Holding {
	return avid.Holding{Header: s.header, Row: s.lines[kzgfree.Row] != nil, Column: s.lines[kzgfree.Column] != nil}
}

func (s *seat) store(lines []*kzgfree.Line) {
	for _, line := range lines {
		s.lines[line.Axis()] = line
	}
	s.apply(s.machine.UponHolding(s.holding()))
}

// apply delivers a step's votes at once, in a message of their own.
func (s *seat) apply(step avid.Step) {
	if step.Keep != nil {
		s.kept = step.Keep
	}
	if step.Persist != nil {
		s.state = *step.Persist
		s.apply(s.machine.UponPersisted(s.state))
	}
	if step.Broadcast == 0 {
		return
	}
	size := gossiped(wire.Vote{Instance: s.id, Votes: step.Broadcast})
	if step.Broadcast.Has(avid.VoteReady) { // every peer also reads it in the journal
		size += len(codec.Marshal(wire.Entry{Group: route.Group, Sequence: journalLength, Ready: &s.id}))
	}
	for _, other := range s.seats {
		if other != s {
			s.Dispersal.add(0, size)
			other.apply(other.machine.UponVotes(s.index, step.Broadcast))
		}
	}
}

func (s *seat) sign(claim avid.Claim) avid.Receipt { return s.group.Sign(s.key, s.index, claim, s.id) }

// stored returns what the seat keeps for good.
func (s *seat) stored() (b Bytes) {
	b.add(0, len(s.header.Bytes())+len(s.request.Grant)+len(codec.Marshal(s.state)))
	for _, line := range s.lines {
		if line != nil {
			b.add(len(line.Data()), len(line.Data())+len(line.Digest()))
		}
	}
	return b
}

func (s *seat) Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error {
	line := s.lines[axis]
	if line == nil {
		return avid.ErrLacks
	}
	stored, err := s.header.OpenLine(axis, s.index, line.Data(), line.Digest())
	if err != nil {
		return err
	}
	return use(stored)
}

func (s *seat) Kept(late int) ([]byte, error) {
	if !s.state.Owed.Has(late) {
		return nil, avid.ErrLacks
	}
	return s.kept.Elements(late), nil
}

func (s *seat) Fraud() ([]byte, error) { return nil, avid.ErrLacks }
