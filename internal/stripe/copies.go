package stripe

import (
	"bytes"
	"cmp"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
)

// CopyLevel is the format level from which a pin can be a copy.
const CopyLevel = rules.RunLevel

// Copy makes a pin stand for another, whose bytes it holds in another code. It is sealed with that
// one's dates, and its seal removes no other pin.
type Copy struct {
	record.Copy
	Created, FirstPut time.Time
}

// IsCopy reports whether a conversion made the pin.
func (l Label) IsCopy() bool { return l.Copy.Number > 0 }

// Origin returns the id of the pin that a put made. A pin and all its copies have the same, and are
// one version of their name.
func (p Pin) Origin() avid.PinID {
	if p.IsCopy() {
		return p.Copy.Origin
	}
	return p.ID
}

// Compare orders pins alike on every machine: by date, and each version's copies in the order in
// which they were made.
func Compare(a, b Pin) int {
	return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Origin().String(), b.Origin().String()),
		cmp.Compare(a.Copy.Number, b.Copy.Number), bytes.Compare(a.ID[:], b.ID[:]))
}
