package names

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A version that is dated further ahead than this was dated by a wrong clock.
const maxAhead = 10 * time.Minute

// Keep says which versions a prune keeps. One that either rule keeps stays.
type Keep struct {
	// Last counts the latest versions.
	Last int
	// Within is an age.
	Within time.Duration
}

// Check refuses a prune without a rule.
func (k Keep) Check() error {
	if k.Last < 0 || k.Within < 0 || k == (Keep{}) {
		return fault.Malformed.Errorf("say what to keep, as in --keep-last 3 or --keep-within 90d; the latest version always stays, and only `avidp2p pin rm` removes that")
	}
	return nil
}

// Split divides versions, which are in order, into those that stay and those that go.
//
// The latest always stays, however old it is. All machines order versions alike, so of several
// prunes at once none removes the latest that any of them saw.
//
// Pins of the same bytes count as one version, and stay together. Two puts of those bytes may be
// under way, and either may yet remove the other's pin. See rules.Replaced. So do a pin
// and its converted copies, of which a conversion may yet remove all but the last.
//
// The latest under the current keys stays as well, since the archive's other machines and its
// backup may lack the former ones.
func (k Keep) Split(versions []stripe.Pin, now time.Time) (stay, goes []stripe.Pin, _ error) {
	same, kept := sameBytes(versions), map[int]bool{}
	for _, version := range slices.Backward(versions) {
		if version.Created.After(now.Add(maxAhead)) {
			return nil, nil, fault.Conflict.Errorf("a version of %q is dated %s, which is in the future, so there is no telling which is the latest and nothing was removed: "+
				"check the clocks of the swarm's nodes, or remove that version with `avidp2p pin rm %s`", version.Name, version.Created.UTC().Format(time.RFC3339), version.ID)
		}
		if len(kept) < max(k.Last, 1) || k.Within > 0 && now.Sub(version.Created) <= k.Within {
			kept[same[version.Root]] = true
		}
	}
	for _, version := range Latest(versions) {
		kept[same[version.Root]] = true
	}
	for _, version := range versions {
		if kept[same[version.Root]] || version.RetainUntil.After(now) {
			stay = append(stay, version)
		} else {
			goes = append(goes, version)
		}
	}
	return stay, goes, nil
}

// sameBytes gives one number to all roots that conversions have made of each other.
func sameBytes(versions []stripe.Pin) map[kzgfree.CID]int {
	same := map[kzgfree.CID]int{}
	for i, version := range versions {
		if _, known := same[version.Root]; !known {
			same[version.Root] = i
		}
		if i == 0 || versions[i-1].Origin() != version.Origin() { // a version's copies lie side by side
			continue
		}
		merged, into := same[version.Root], same[versions[i-1].Root]
		for root, number := range same {
			if number == merged {
				same[root] = into
			}
		}
	}
	return same
}

// Latest returns the versions that a prune counts on: the latest, and the latest under the
// current keys if that is another.
func Latest(versions []stripe.Pin) (latest []stripe.Pin) {
	for _, version := range slices.Backward(versions) {
		if latest == nil || !version.Former {
			latest = append(latest, version)
		}
		if !version.Former {
			break
		}
	}
	return latest
}
