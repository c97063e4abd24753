package rules

import (
	"cmp"
	"time"

	"github.com/avidp2p/avidp2p/internal/record"
)

// The versions of a name are ordered by the dates in their seals, and a prune removes the
// older ones. If each machine used its own clock, a laptop that is a day behind would make a
// new version that counts as the oldest, and the next prune would remove it. So the dates
// come from the seats' clocks, which all of a writer's machines share.

// SwarmTime returns the time at which a quorum's clocks were heard. earliest is their AgreedTime,
// in whole seconds, and took is how long the call lasted. own is this machine's clock, which
// stands unless the seats contradict it.
func SwarmTime(earliest time.Time, took time.Duration, own time.Time) time.Time {
	switch latest := earliest.Add(time.Second + took); {
	case own.Before(earliest):
		return earliest
	case own.After(latest):
		return latest
	}
	return own
}

// DateAfterTwins returns the date for a seal that is to replace twins. It is later than theirs,
// so that replacing a pin never moves a version back among the others. Else one prune could keep
// it as the latest, and a second remove it for a version that the first is removing.
func DateAfterTwins(own record.Seal, before []Seal) int64 {
	date := own.Created
	if own.Grant.IsBound() { // whose date cannot change
		return date
	}
	for _, other := range before {
		if twin := other.Body(); AreTwins(own, twin) {
			date = max(date, twin.Created+1)
		}
	}
	return date
}

// FirstOfTwins returns the date on which a version's bytes were first put under its name, or 0.
// Its seal takes that over from the twins that it replaces. Else putting an unchanged folder
// again would make all the days in between read as the version before.
func FirstOfTwins(own record.Seal, before []Seal) (first int64) {
	for _, other := range before {
		twin := other.Body()
		if date := cmp.Or(twin.First, twin.Created); AreTwins(own, twin) && date > 0 && date < cmp.Or(first, own.Created) {
			first = date
		}
	}
	return first
}

// IsVersion reports whether a prune may count on a seal. Its gateway must then not take it back
// once it has left, even if the put's client has gone: the older versions may be gone already.
// The same goes for a copy without a name, whose original the user may have removed on seeing it.
func IsVersion(seal record.Seal) bool {
	return len(seal.Space) == 0 && len(seal.Name) > 0 || seal.IsCopy()
}
