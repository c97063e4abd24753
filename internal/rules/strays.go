package rules

import (
	"cmp"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// MayBeUnderWay reports whether another machine may still finish an unsealed upload. Only the
// node that a grant names can store under it, and only that node knows whether it has given up:
// silence may be a laptop that sleeps. But a node that has left a private swarm cannot reach
// the seats. In a public one it could go on as a guest.
func MayBeUnderWay(d *swarm.Descriptor, grant record.Grant, self sign.PublicKey) bool {
	_, member := d.Member(grant.Node)
	return grant.Node != self && (member || d.Public())
}

// SealAnswer is what one seat of the writer's group says of an upload.
type SealAnswer struct {
	Sealed bool
	// Since is when the seat's present disk began to hold that seat, in Unix milliseconds.
	Since int64
}

// SealSearch reports whether any seat of a quorum has the seal. If none has, that proves that
// the upload was never acknowledged only if it began at memory or later.
//
// While at most t seats are faulty it would prove it of any upload. But if all the seats of one
// group lose their disks, they agree that there are no seals, while the other groups still have
// the stripes. Each pin would look like a stray, and be deleted before the disks can be salvaged.
// An acknowledged seal is missing at no more than t seats, so t+1 that have lost nothing since
// the upload began must be without it.
func SealSearch(answers []SealAnswer, q avid.Thresholds) (sealed bool, memory int64) {
	sorted := slices.SortedFunc(slices.Values(answers), func(a, b SealAnswer) int { return cmp.Compare(a.Since, b.Since) })
	return slices.ContainsFunc(answers, func(a SealAnswer) bool { return a.Sealed }), sorted[q.Faults].Since
}

// Fence returns a tombstone that ends no pin, and yet keeps a seat from acknowledging the seal
// of a numbered grant (see runs.go). If k seats have taken it and then show no seal, that pin was
// never acknowledged and never will be, whoever may still be sending its seal.
func Fence(grant record.Grant) record.Tombstone {
	grant.Nonce[0]++
	grant.RetainUntil = 0
	return record.Tombstone{Grant: grant}
}

// PurgeUntil returns the date up to which a seat ends the retained pins of a purged writer,
// given the clocks of at least a quorum. As for an unpin, the seat's own clock and those of k
// seats must all have passed it, so one clock that jumps ahead destroys nothing.
func PurgeUntil(own time.Time, clocks []time.Time, q avid.Thresholds) int64 {
	sorted := slices.SortedFunc(slices.Values(clocks), time.Time.Compare)
	return max(min(own.Unix(), sorted[len(sorted)-q.Quorum].Unix()), 0)
}
