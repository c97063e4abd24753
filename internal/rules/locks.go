package rules

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A retained pin must outlast the theft of its writer's key, with t seats on the thief's side.
// Seats refuse its unpin, but that key can sign two other things that would do as much harm.
//
// One is a second seal, which puts the pin under another root, name or space. A seat keeps the
// first seal that it sees, and one that starts blank may see the thief's first. As disks are
// replaced over the years, the true seal would die out, and nobody could find the data. So the
// grant of a retained pin holds the hash of its seal, and any other seal is malformed.
//
// The other is a claim of a head with the highest term that there is. Nobody could outbid it,
// so the owner could never write that head again. Hence no term may exceed a bound that rises
// with the clock: whatever the thief has claimed, a later term is allowed a moment afterwards.

// BoundGrantLevel is the format level from which a retained pin's grant holds its seal's hash.
const BoundGrantLevel = 2

// freeTerms are allowed whatever a clock says. Gateways count their terms from 1.
const freeTerms = 1 << 32

// NewRetainedSeal returns the seal that a gateway makes a retained pin for, with its grant.
func NewRetainedSeal(d *swarm.Descriptor, seal record.Seal) record.Seal {
	if d.Level() < BoundGrantLevel {
		return seal
	}
	return seal.Bound()
}

// CheckBound returns Stale for a grant that a node of the swarm's level might not read.
func CheckBound(d *swarm.Descriptor, grant record.Grant) error {
	if grant.IsBound() && d.Level() < BoundGrantLevel || grant.Number != 0 && d.Level() < RunLevel {
		return fault.Stale.Errorf("a grant that has a number, or names its seal, needs format level %d, which the swarm does not have in epoch %d", BoundGrantLevel, d.Epoch())
	}
	return nil
}

// CheckTerm refuses a term that is ahead of the clock. A seat stores no such head, and a gateway
// does not count a reply that shows one.
func CheckTerm(term record.Term, now time.Time) error {
	if term.Number > freeTerms+uint64(max(0, now.UnixMilli())) {
		return fault.Other.Errorf("the term %d of a head is too high for the time on this clock", term.Number)
	}
	return nil
}

// AgreedTime takes the clocks of a quorum, and returns a time that lies between two honest
// ones. At most t are above it and at least t are below, so liars move it neither way.
func AgreedTime(clocks []time.Time, q avid.Thresholds) time.Time {
	sorted := slices.SortedFunc(slices.Values(clocks), time.Time.Compare)
	return sorted[len(sorted)-q.OneHonest]
}
