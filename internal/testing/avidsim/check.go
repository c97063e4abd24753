package avidsim

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// property is something that must hold in every run.
type property string

// The first four are the paper's. To end is to be done, or to hold a fraud proof.
const (
	// termination: if the writer is honest, it succeeds and every honest seat is done.
	termination property = "Termination"
	// agreement: if one honest seat is done, every honest seat ends. A fraud proof
	// reaches every honest seat that knew the stripe when it was made.
	agreement property = "Agreement"
	// availability: if one honest seat is done, every reader gets a result.
	availability property = "Availability"
	// correctness: every result is the payload, or for a flawed stripe "invalid",
	// and a seat that is done holds the share that the writer committed to.
	correctness property = "Correctness"
	// durability: a seat's disk backs every vote of it.
	durability property = "Durability"
	// thrift: in the end no seat keeps elements for an honest seat that has ended.
	thrift property = "Thrift"
)

// violation is the first thing that went wrong in a run.
type violation struct {
	property property
	detail   string
}

func (v *violation) String() string { return fmt.Sprintf("%s is violated: %s", v.property, v.detail) }

func (w *world) require(holds bool, property property, format string, args ...any) {
	if !holds && w.violation == nil {
		w.violation = &violation{property, fmt.Sprintf(format, args...)}
	}
}

func (s *seat) checkVotes(votes avid.Votes) {
	if votes.Has(avid.VoteReady) && !s.disk.state.Ready {
		s.require(false, durability, "seat %d says ready before that is on its disk", s.index)
	}
	if votes.Has(avid.VoteDone) {
		s.everDone.Add(s.index)
		s.require(s.everHeld.Has(s.index), durability, "seat %d is done without its share", s.index)
	}
	if !votes.Has(avid.VoteInfoSent) {
		return
	}
	for _, other := range s.honest {
		if !s.everHeld.With(s.everInvalid).Has(other.index) && s.disk.kept[other.index] == nil {
			s.require(false, durability, "seat %d says info_sent with nothing on its disk for seat %d", s.index, other.index)
		}
	}
}

// noteFraud obliges others to learn of the first proof that cannot be lost.
func (w *world) noteFraud(seat int) {
	w.everInvalid.Add(seat)
	loses := slices.ContainsFunc(w.Losses, func(loss loss) bool { return loss.Seat == seat })
	if loses || w.mustLearnOfFraud.Len() > 0 {
		return
	}
	for _, s := range w.honest {
		if s.disk.header != nil {
			w.mustLearnOfFraud.Add(s.index)
		}
	}
}

func (s *seat) done() bool { return s.disk.state.Votes(s.disk.holding()).Has(avid.VoteDone) }

// owes returns a seat that has ended, but for which this one keeps elements.
func (s *seat) owes() *seat {
	for _, other := range s.honest {
		if s.disk.kept[other.index] != nil && (other.done() || other.disk.fraud != nil) {
			return other
		}
	}
	return nil
}

// settled reports whether nothing is left to happen, which saves waiting it out.
func (w *world) settled() bool {
	unsettled := func(s *seat) bool {
		ended := s.disk.fraud != nil || s.done() && !w.mustLearnOfFraud.Has(s.index)
		return !ended || s.down || s.rotten || s.unfinished > 0 || s.owes() != nil
	}
	return w.now >= w.quietFrom && w.reads == 0 && (w.stored || w.writerPlan.Hostile) && !slices.ContainsFunc(w.honest, unsettled)
}

func (w *world) checkEnd() {
	w.require(w.stored || w.writerPlan.Hostile, termination, "the writer never got k done")
	for _, s := range w.honest {
		invalid := s.disk.fraud != nil
		w.require(s.done() || w.writerPlan.Hostile, termination, "seat %d is not done", s.index)
		w.require(s.done() || invalid || w.everDone.Len() == 0, agreement, "seats %v were done, but seat %d never ends", list(w.everDone), s.index)
		w.require(invalid || !w.mustLearnOfFraud.Has(s.index), agreement, "the fraud proof never reaches seat %d", s.index)
		w.require(!s.done() || w.holdsTrueShare(s.disk), correctness, "seat %d is done with another share", s.index)
		if other := s.owes(); other != nil {
			w.require(false, thrift, "seat %d still keeps elements for seat %d", s.index, other.index)
		}
	}
	w.reach(abandoned, w.everDone.Len() == 0)
	w.reach(hostileCompleted, w.writerPlan.Hostile && w.everDone.Len() > 0)
	w.reach(doneWithoutGossip, w.NoGossip && w.stored)
}

func (w *world) holdsTrueShare(d *disk) bool {
	var share []byte
	for _, axis := range w.header.Axes() {
		if d.Line(axis, func(line kzgfree.StoredLine) (err error) {
			share, err = line.AppendShare(share)
			return err
		}) != nil {
			return false
		}
	}
	return bytes.Equal(share, w.truth.Share(d.seat))
}
