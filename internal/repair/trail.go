package repair

import (
	"cmp"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// trail is the node's place in one journal of one peer.
//
// The cursor never waits for an entry, or one writer could keep a seat from learning of the
// others' stripes. An entry that cannot be settled is parked: the trail notes a span that holds
// it, and reads that again later. The entry itself stays on the peer's disk, under its writer's
// quota, so parking takes the same few bytes however many there are.
//
// The invariant: each entry up to the cursor is settled or lies in a parked span.
type trail struct {
	datastore.Trail
	assignment *seat.Assignment
	seating    datastore.Seating

	// long is set while much of the journal of tombstones may be ahead, as after each scrub. The
	// follower then sends its digest, and gets only those that it may lack.
	long bool
	// swept is the sequence up to which the sweep under way has read the spans again.
	swept   uint64
	wait    time.Duration
	sweepAt time.Time
}

// newTrail takes one from the disk. Doubts, which format 1 kept, name no place in the journal,
// so all of it is parked.
func newTrail(saved datastore.Trail, a *seat.Assignment, seating datastore.Seating) *trail {
	if len(saved.Doubts) > 0 {
		saved.Doubts, saved.Parked = nil, []datastore.Span{{Last: saved.At.Sequence}}
	}
	return &trail{Trail: saved, assignment: a, seating: seating, long: saved.At.Sequence == 0}
}

func (t *trail) owes() bool {
	return slices.ContainsFunc(t.Parked, func(s datastore.Span) bool { return s.Owed })
}

// uponIncarnation starts again if the peer has a new disk, on which sequences mean something else.
func (t *trail) uponIncarnation(incarnation uint64) (same bool) {
	if same = incarnation == t.At.Incarnation; !same {
		t.At.Incarnation, t.At.Sequence, t.Parked, t.swept = incarnation, 0, nil, 0
	}
	return same
}

// park notes those of a page's entries that belong to this trail and are not settled.
func (t *trail) park(entries []wire.Entry, verdicts []seat.Verdict, limit int) {
	var span datastore.Span
	for i, entry := range entries {
		if entry.Group != t.At.Group || verdicts[i] < seat.Open || entry.Sequence == 0 {
			continue
		}
		if span.Last == 0 {
			span.After = entry.Sequence - 1
		}
		span.After, span.Last = min(span.After, entry.Sequence-1), max(span.Last, entry.Sequence)
		span.Owed = span.Owed || verdicts[i] == seat.Owed
	}
	spans := slices.Clone(t.Parked)
	if span.Last != 0 {
		spans = append(spans, span)
	}
	t.Parked = joinSpans(spans, limit)
}

// joinSpans sorts spans, and joins the nearest until at most limit are left of those that are
// owed, and as many of the others. The two kinds stay apart and may overlap: joining them would
// keep a long span owed for ever, as each page of it that is read again rejoins the rest.
func joinSpans(spans []datastore.Span, limit int) (joined []datastore.Span) {
	for _, owed := range []bool{true, false} {
		kind := slices.DeleteFunc(slices.Clone(spans), func(s datastore.Span) bool { return s.Owed != owed })
		slices.SortFunc(kind, func(a, b datastore.Span) int { return cmp.Compare(a.After, b.After) })
		gap := func(i int) uint64 { return kind[i+1].After - min(kind[i].Last, kind[i+1].After) }
		for len(kind) > 1 {
			nearest := 0
			for i := range len(kind) - 1 {
				if gap(i) < gap(nearest) {
					nearest = i
				}
			}
			if gap(nearest) > 0 && len(kind) <= limit {
				break
			}
			kind[nearest].Last = max(kind[nearest].Last, kind[nearest+1].Last)
			kind = slices.Delete(kind, nearest+1, nearest+2)
		}
		joined = append(joined, kind...)
	}
	return joined
}

// next returns the part of a span to read again now: one that is open, or else one that is owed.
func (t *trail) next(open bool) (datastore.Span, bool) {
	for _, span := range t.Parked {
		if span.Last > t.swept && span.Owed != open {
			span.After = max(span.After, t.swept)
			return span, true
		}
	}
	return datastore.Span{}, false
}

// unpark takes out a part that has been read again. Park what is still unsettled in it next.
func (t *trail) unpark(read datastore.Span) {
	var left []datastore.Span
	for _, span := range t.Parked {
		before, after := span, span
		if before.Last = min(span.Last, read.After); before.After < before.Last {
			left = append(left, before)
		}
		if after.After = max(span.After, read.Last); after.After < after.Last {
			left = append(left, after)
		}
	}
	t.Parked, t.swept = left, read.Last
}
