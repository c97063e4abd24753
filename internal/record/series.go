package record

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// The id of a numbered pin spells out its series, its number and the end of its retention, and
// ends with 96 bits of its grant's hash. So the ids of a series sort by number, and a seat
// can tell from an id alone whether a run ends that pin, even if it has never seen the grant.
const numberAt, retentionAt, hashAt = 13, 16, 20

// MaxNumber is the last of a series.
const MaxNumber = 1<<24 - 1

// farRetention stands in an id for any date from the year 2106 on. No run holds such a pin.
const farRetention = math.MaxUint32

// Series names the grants that one node numbers in a row for one writer. It is a hash that
// covers the writer, so nobody else's run can name them.
type Series [numberAt]byte

// SeriesOf returns the series of a writer's numbered grant.
func SeriesOf(swarm sign.SwarmID, writer sign.PublicKey, g Grant) Series {
	label := binary.BigEndian.AppendUint64(nil, g.Series)
	hash := blake3.Sum256(slices.Concat([]byte("avidp2p/series/1\x00"), swarm[:], writer[:], g.Node[:], label))
	return Series(hash[:])
}

// At returns the id that sorts before those of all pins with that number.
func (s Series) At(number uint32) (id avid.PinID) {
	copy(id[:], s[:])
	id[numberAt], id[numberAt+1], id[numberAt+2] = byte(number>>16), byte(number>>8), byte(number)
	return id
}

// Position returns the series and the number in a pin's id. For a pin that has no number they
// are random, and name no series.
func Position(pin avid.PinID) (Series, uint32) {
	return Series(pin[:]), binary.BigEndian.Uint32(pin[numberAt-1:]) & MaxNumber
}

func numberedID(series Series, g Grant, hash [32]byte) avid.PinID {
	id := series.At(g.Number)
	binary.BigEndian.PutUint32(id[retentionAt:], uint32(min(g.RetainUntil, farRetention)))
	copy(id[hashAt:], hash[:])
	return id
}

// Run is the pins of a series from First to Last that are retained no longer than Until, which
// is in Unix seconds. A pin between those numbers that is retained for longer is no part of
// it, not even after that retention has ended.
type Run struct {
	Series      Series
	First, Last uint32
	Until       int64
}

// RunOf returns what a run's tombstone ends. For the tombstone of one numbered pin, it returns
// the shortest run that holds that pin.
func RunOf(unpin Signed[Tombstone]) Run {
	body := unpin.Body()
	g := body.Grant
	return Run{SeriesOf(unpin.swarm, unpin.Writer(), g), g.Number, max(body.Last, g.Number), g.RetainUntil}
}

// Holds reports whether a pin is part of the run.
func (r Run) Holds(pin avid.PinID) bool {
	series, number := Position(pin)
	until := int64(binary.BigEndian.Uint32(pin[retentionAt:]))
	return series == r.Series && r.First <= number && number <= r.Last && until <= r.Until && until != farRetention
}

// Compare ranks the runs of a series. Of two that share a number, the higher holds every pin
// of that number that the lower does. A run ranks above any other that it holds entirely.
func (r Run) Compare(other Run) int {
	return cmp.Or(cmp.Compare(r.Until, other.Until), cmp.Compare(r.Last-r.First, other.Last-other.First), cmp.Compare(r.First, other.First))
}

// IsRun reports whether the tombstone ends a run of pins, and not just one.
func (t Tombstone) IsRun() bool { return t.Last != 0 }

// EndedBy returns a test for the pins that a tombstone ends.
func EndedBy(unpin Signed[Tombstone]) func(avid.PinID) bool {
	if unpin.Body().IsRun() {
		return RunOf(unpin).Holds
	}
	own := PinOf(unpin)
	return func(pin avid.PinID) bool { return pin == own }
}
