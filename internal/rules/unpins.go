package rules

import (
	"cmp"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A signed unpin is final the moment that it leaves the gateway, since any seat can keep
// it and show it again. One that was refused, because the pin was still retained, would
// then delete the pin after the date, although its user was told that it stays.
//
// So a gateway signs none that might be refused: for a retained pin it first hears from
// a quorum that their clocks are past the date. Gateways of format level 1 did sign such
// unpins, and a seat may still have them. An unpin of a retained pin is therefore believed
// only if it carries a date, or comes from the writer's own node, or more seats have taken
// it than can lie.

// DatedUnpinLevel is the format level from which an unpin carries its date.
const DatedUnpinLevel = 2

// MaxClockSkew is how far apart honest nodes' clocks are taken to be. No pin ends early if
// they are further apart. A node whose clock is behind then only takes its peers for liars.
const MaxClockSkew = time.Hour

// CheckEnded refuses to end a pin that is retained at the given time.
func CheckEnded(grant record.Grant, now time.Time) error {
	if until := grant.Retention(); now.Before(until) {
		return fault.Retained.Errorf("the pin is retained until %s, and nobody can remove it before then", until.Format(time.RFC3339))
	}
	return nil
}

// NewUnpin returns what a gateway signs. For a retained pin, clocks are those of a quorum,
// and each has passed CheckEnded. The earliest is the date, so no liar can set it ahead.
func NewUnpin(d *swarm.Descriptor, grant record.Grant, clocks []time.Time) record.Tombstone {
	unpin := record.Tombstone{Grant: grant}
	if grant.RetainUntil != 0 && d.Level() >= DatedUnpinLevel {
		unpin.Issued = slices.MinFunc(clocks, time.Time.Compare).Unix()
	}
	return unpin
}

// MayHaveBeenRefused reports whether an unpin shows nothing about when it was signed.
func MayHaveBeenRefused(unpin record.Tombstone) bool {
	return unpin.Grant.RetainUntil != 0 && unpin.Issued == 0
}

// CheckUnpin returns nil if a seat may store an unpin that it believes. The error is
// Retained or Stale, and time or a later epoch can end either.
func CheckUnpin(d *swarm.Descriptor, unpin record.Tombstone, now time.Time) error {
	// It would go into the seat's journal, where a node of level 1 could not get past it.
	if unpin.Issued != 0 && d.Level() < DatedUnpinLevel {
		return fault.Stale.Errorf("an unpin with a date needs format level %d, which the swarm does not have in epoch %d", DatedUnpinLevel, d.Epoch())
	}
	return cmp.Or(CheckBound(d, unpin.Grant), CheckEnded(unpin.Grant, now))
}

// CheckSender returns nil if a seat believes an unpin that this node hands it.
func CheckSender(d *swarm.Descriptor, unpin Tombstone, from sign.PublicKey) error {
	member, _ := d.Member(from)
	if MayHaveBeenRefused(unpin.Body()) && from != unpin.Body().Grant.Node && member.Writer != unpin.Writer() {
		return fault.Forbidden.Errorf("only the writer's own node may hand in the unpin of a retained pin")
	}
	return nil
}

// IsFarTooEarly reports whether no honest seat can have taken an unpin yet.
func IsFarTooEarly(unpin record.Tombstone, now time.Time) bool {
	return unpin.Grant.Retention().After(now.Add(MaxClockSkew))
}
