// Package rules says what seals, unpins, heads and quotas mean: which a seat keeps, which
// a gateway signs, and which it believes. It does no I/O, starts no goroutine and reads
// no clock, as package avid does for stripes.
//
// Its invariants, while at most t seats of a group are faulty:
//
//   - After a put is acknowledged, some pin of its root and name is listed until the
//     user unpins it (twins.go, listing.go).
//   - A pin ends only by an unpin that its gateway did not report as refused, and never
//     before its retention does. Once that unpin is acknowledged, the pin stays gone
//     (unpins.go).
//   - A run ends only pins whose numbers had a tombstone and no acknowledged seal (runs.go), and
//     an unsealed upload is unpinned only if it cannot be finished (strays.go).
//   - A term starts from the last value that an earlier one committed (heads.go).
//   - All of that holds across the move to a new generation (legacy.go).
//   - Only what a writer had the right to store is stored without limit (quota.go).
package rules

import "github.com/avidp2p/avidp2p/internal/record"

// The signed records.
type (
	// Seal completes a pin.
	Seal = record.Signed[record.Seal]
	// Tombstone ends one.
	Tombstone = record.Signed[record.Tombstone]
	// Head claims a term, or sets a value in one.
	Head = record.Signed[record.Head]
)
