package repair

import (
	"cmp"
	"context"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Reclaimer deletes what nobody needs any more, and returns its space to the file system:
// unpinned shares, and the elements kept for late seats that have since got their shares.
type Reclaimer struct {
	*shared
	purger *purger
}

// GC does all of that now.
func (r *Reclaimer) GC(ctx context.Context) (api.GC, error) {
	r.release(ctx)
	if err := cmp.Or(r.purger.pass(ctx, true), r.Store.Reap()); err != nil {
		return api.GC{}, err
	}
	before, after, err := r.Store.Reclaim(ctx, true)
	r.Seat.Needs.Share.Send()
	return api.GC{FreedBytes: max(before-after, 0), DiskBytes: after}, err
}

func (r *Reclaimer) reapLoop(ctx context.Context) {
	for wait := time.Duration(0); r.Seat.Needs.Reap.Wait(ctx, wait); {
		err := r.Store.Reap()
		r.warn("could not delete unpinned shares", err)
		if wait = wake.Forever; err != nil {
			wait = r.Limits.MaxBackoff
		}
	}
}

func (r *Reclaimer) reclaimLoop(ctx context.Context) {
	for wake.Sleep(ctx, r.Settings.GCInterval) {
		if r.Seat.Needs.Reap.Send(); r.Store.WorthReclaiming() {
			_, _, err := r.Store.Reclaim(ctx, false)
			r.Seat.Needs.Share.Send()
			r.warn("could not return unused space", err)
		}
	}
}

func (r *Reclaimer) releaseLoop(ctx context.Context) {
	for wait := r.Limits.MinBackoff; ; {
		start := time.Now()
		if !r.Seat.Needs.Release.Wait(ctx, wait) || !wake.Sleep(ctx, r.Limits.MinBackoff) {
			return
		}
		if woken := time.Since(start) < wait; r.release(ctx) || woken {
			wait = 0
		} else {
			wait = wake.Doubled(wait, r.Limits.MinBackoff, r.Limits.MaxBackoff)
		}
		if r.Store.Totals().ExtraBytes == 0 {
			wait = wake.Forever
		}
	}
}

// release makes one pass over the kept elements, and reports whether any seat was done.
func (r *Reclaimer) release(ctx context.Context) (progress bool) {
	for _, a := range r.views.Current().Assigned {
		for late, peer := range a.Seats {
			if r.Store.Totals().ExtraBytes > 0 && late != a.Seat && !r.Client.Peers.Of(peer).Doubtful() {
				progress = r.releaseFor(ctx, a, late) || progress
			}
		}
	}
	return progress
}

func (r *Reclaimer) releaseFor(ctx context.Context, a *seat.Assignment, late int) (progress bool) {
	for page, err := range pages(r.owed(a.Group, late)) {
		if r.warn("could not read the database", err); err != nil {
			break
		}
		votes, err := r.Seat.Poller.VotesOf(ctx, a.Seats[late], a.Group, page)
		if err != nil {
			break
		}
		for i, id := range page {
			if votes[i].Has(avid.VoteDone|avid.VoteInvalid) && r.Seat.Instances.UponVotes(a, id, late, votes[i]) == nil {
				progress = true
			}
		}
	}
	return progress
}
