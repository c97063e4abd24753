package rules

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
)

// CompareSeals orders seals as a listing does.
func CompareSeals(a, b Seal) int { return bytes.Compare(record.SealOrder(a), record.SealOrder(b)) }

// CutPage shortens a quorum's pages, each asked for with one seal more than limit, so that
// together they name at most limit. It returns the last of those if there are more.
//
// The first limit of all that were named are complete: no seat's page ends before them.
func CutPage(replies [][]Seal, limit int) (last Seal, more bool) {
	named := slices.CompactFunc(slices.SortedFunc(slices.Values(slices.Concat(replies...)), CompareSeals),
		func(a, b Seal) bool { return CompareSeals(a, b) == 0 })
	if len(named) <= limit {
		return last, false
	}
	last = named[limit-1]
	for i := range replies {
		replies[i] = slices.DeleteFunc(replies[i], func(seal Seal) bool { return CompareSeals(seal, last) > 0 })
	}
	return last, true
}

// Listing merges the seals that a quorum has sent.
//
// An acknowledged seal is at k seats, so an honest seat of any quorum has it, and liars
// cannot hide it. The same goes for an acknowledged unpin, and that seat has dropped the
// seal. So only the seals that some reply lacks may have been unpinned.
type Listing struct {
	seals   map[avid.PinID]Seal
	partial []avid.PinID
}

// NewListing takes the replies of a quorum.
func NewListing(replies [][]Seal) *Listing {
	l, counts := &Listing{seals: map[avid.PinID]Seal{}}, map[avid.PinID]int{}
	for _, reply := range replies {
		distinct := map[avid.PinID]Seal{}
		for _, seal := range reply {
			distinct[record.PinOf(seal)] = seal
		}
		for pin, seal := range distinct {
			l.seals[pin] = seal
			counts[pin]++
		}
	}
	for pin, count := range counts {
		if count < len(replies) {
			l.partial = append(l.partial, pin)
		}
	}
	return l
}

// Partial returns the pins whose unpins must be looked for.
func (l *Listing) Partial() []avid.PinID { return l.partial }

// Remove takes out the pins that have ended.
func (l *Listing) Remove(pins []avid.PinID) {
	for _, pin := range pins {
		delete(l.seals, pin)
	}
}

// Seals returns those that are left, in order.
func (l *Listing) Seals() []Seal { return slices.SortedFunc(maps.Values(l.seals), CompareSeals) }

// Ended returns those of the asked pins that the unpins in some seats' replies end. It also reports whether
// further replies could not add to those.
//
// An unpin speaks for itself unless it may have been refused, or its pin is retained by this
// node's clock. Such a one needs t+1 seats, so that an honest seat has taken it. If it was
// acknowledged, t+1 honest seats have, and then k cannot be without it.
func Ended(asked []avid.PinID, replies [][]Tombstone, q avid.Thresholds, now time.Time) (pins []avid.PinID, settled bool) {
	shown, ended := map[avid.PinID]int{}, map[avid.PinID]bool{}
	for _, reply := range replies {
		distinct := map[avid.PinID]bool{}
		for _, unpin := range reply {
			body, ends := unpin.Body(), record.EndedBy(unpin)
			for _, pin := range asked {
				if !ends(pin) {
					continue
				}
				if !distinct[pin] {
					distinct[pin] = true
					shown[pin]++
				}
				if shown[pin] >= q.OneHonest || !MayHaveBeenRefused(body) && CheckEnded(body.Grant, now) == nil {
					ended[pin] = true
				}
			}
		}
	}
	settled = true
	for pin, count := range shown {
		settled = settled && (ended[pin] || len(replies)-count >= q.Quorum)
	}
	return slices.Collect(maps.Keys(ended)), settled
}
