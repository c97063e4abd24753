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
	return &trail{Trail: saved, assignment: a, seating: seating}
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
	if span.Last != 0 {
		t.Parked = joinSpans(append(slices.Clone(t.Parked), span), limit)
	}
}

// joinSpans sorts spans, and joins the nearest until none overlap and at most limit are left.
func joinSpans(spans []datastore.Span, limit int) []datastore.Span {
	slices.SortFunc(spans, func(a, b datastore.Span) int { return cmp.Compare(a.After, b.After) })
	for len(spans) > 1 {
		gap := func(i int) uint64 { return spans[i+1].After - min(spans[i].Last, spans[i+1].After) }
		nearest := 0
		for i := range len(spans) - 1 {
			if gap(i) < gap(nearest) {
				nearest = i
			}
		}
		if gap(nearest) > 0 && len(spans) <= limit {
			break
		}
		a, b := spans[nearest], spans[nearest+1]
		spans = slices.Replace(spans, nearest, nearest+2, datastore.Span{After: a.After, Last: max(a.Last, b.Last), Owed: a.Owed || b.Owed})
	}
	return spans
}

// next returns the part of a span to read again now: any if open is set, else one that is owed.
func (t *trail) next(open bool) (datastore.Span, bool) {
	for _, span := range t.Parked {
		if span.Last > t.swept && (open || span.Owed) {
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
