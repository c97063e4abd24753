package node

import (
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// finish collects the last votes of instances that are ready on disk but not done:
// those that were recovered, or cut short by a restart.
func (n *Node) finish(ctx context.Context) {
	for _, p := range n.current().places {
		if n.store.Totals().Unfinished == 0 {
			return
		}
		for page := range pages(n, func(after *avid.Instance) ([]avid.Instance, error) {
			return n.store.Unfinished(p.Group, after, wire.MaxBatch)
		}) {
			page = slices.DeleteFunc(page, func(id avid.Instance) bool {
				stored, err := n.store.Instance(p.Group, id)
				if err == nil && stored.Holding.Invalid && stored.Grant.Bytes() != nil { // saving it again ends it
					n.store.Save(datastore.Update{Place: p.Place, Header: stored.Holding.Header, Grant: stored.Grant, Quota: datastore.NoQuota, Lazy: true})
				}
				return !stored.Holding.Whole() || n.table.find(id) != nil
			})
			if n.confirm(ctx, page); ctx.Err() != nil {
				return
			}
		}
	}
}

// releaseLoop drops the elements kept for late seats, once those have ended the instance.
func (n *Node) releaseLoop() {
	for wait := minBackoff; ; {
		start := time.Now()
		if !n.healer.owing.Wait(n.ctx, wait) || !wake.Sleep(n.ctx, minBackoff) {
			return
		}
		if woken := time.Since(start) < wait; n.releaseKept(n.ctx) || woken {
			wait = 0
		} else {
			wait = doubled(wait, minBackoff, maxBackoff)
		}
		if n.store.Totals().ExtraBytes == 0 {
			wait = wake.Forever
		}
	}
}

// releaseKept makes one pass, and reports whether any seat was done.
func (n *Node) releaseKept(ctx context.Context) (progress bool) {
	for _, p := range n.current().places {
		if n.store.Totals().ExtraBytes == 0 {
			break
		}
		for late, peer := range p.group.Seats {
			if late != p.Seat && !n.peers.of(peer).doubtful() {
				progress = n.releaseFor(ctx, p, late) || progress
			}
		}
	}
	return progress
}

func (n *Node) releaseFor(ctx context.Context, p *place, late int) (progress bool) {
	for page := range pages(n, func(after *avid.Instance) ([]avid.Instance, error) {
		return n.store.Owed(p.Group, late, after, wire.MaxBatch)
	}) {
		votes, err := n.votesOf(ctx, p.group.Seats[late], page)
		if err != nil {
			break
		}
		for i, id := range page {
			if !votes[i].Has(avid.VoteDone | avid.VoteInvalid) {
				continue
			}
			if e, err := n.open(p, id, sign.PublicKey{}); err == nil {
				n.uponVotes(e, late, votes[i], &n.votesByStatus)
				n.table.release(e)
				progress = true
			}
		}
	}
	return progress
}
