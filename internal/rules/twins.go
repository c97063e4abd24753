package rules

import (
	"bytes"
	"time"

	"github.com/avidp2p/avidp2p/internal/record"
)

// Twins are a user's pins with one root and one name. A put leaves its own pin, and removes
// the earlier ones. Two puts can overlap, on one machine or on two, and either can be
// aborted until its seal is at a quorum. So neither may count on the other's pin, and no
// clock can say which is the earlier.
//
// Hence a put removes only the twins that it listed before it sent its own seal, and only
// once that seal is at a quorum. Whoever removes a pin thus sent its seal later than that
// pin's was sent. Following the removers cannot lead in a circle, and so ends at a pin that
// is sealed and that nobody removes. Twins that overlap closely may both stay, which is
// only untidy: the next put removes them.
//
// A conversion's copy keeps an earlier date, so it removes no twins, though a put may remove it.

// AreTwins reports whether two seals of one writer are twins.
func AreTwins(a, b record.Seal) bool {
	return len(a.Space)+len(b.Space) == 0 && a.Root == b.Root && bytes.Equal(a.Name, b.Name) && a.Grant != b.Grant
}

// Replaced returns the grants to unpin once own is at a quorum. before holds the seals
// that were listed before own was sent.
func Replaced(own record.Seal, before []Seal, now time.Time) (grants []record.Grant) {
	for _, other := range before {
		if twin := other.Body(); AreTwins(own, twin) && CheckEnded(twin.Grant, now) == nil {
			grants = append(grants, twin.Grant)
		}
	}
	return grants
}
