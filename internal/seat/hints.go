package seat

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Verdict is what has come of an entry of a peer's journal.
type Verdict uint8

const (
	// Settled needs nothing more: the node has what the entry announces, or has no use for it.
	Settled Verdict = iota
	// Dismissed is a ready vote that too few seats share. It needs nothing more either.
	Dismissed
	// Open must be looked at again, and meanwhile keeps the node from nothing.
	Open
	// Owed must be looked at again. Until then the node has not caught up with that journal.
	Owed
)

// evidence is what a seat has learned about a hint: a ready vote in a peer's journal.
type evidence struct {
	known     bool // this seat has voted ready too, or has a fraud proof and so needs no share
	confirmed bool // so many have that it must, once it knows the header and has written that down
	unproven  bool // but it holds back; see avid.Seat.Unproven
	// denials counts the seats that have said, since the hint, that they are not ready. This
	// one is among them, unless its predecessor is ready.
	denials int
	// sourceEnded is set unless the journal's owner has said that it is not done.
	sourceEnded bool
	// predecessorSilent is set if the seat had another holder, which has not answered.
	predecessorSilent bool
}

// judge decides what becomes of a hint. The invariant: a node that has caught up with a
// quorum's journals knows every stripe that was acknowledged before it began.
//
// A hint is dismissed if k seats are not ready. Of those t+1 are honest.
// Should the instance ever end, they will be ready too, and their journals will say so anew.
//
// A hint that is neither confirmed nor dismissed must not hold the node up, because a writer
// can make any number of them by spreading to a single seat. But an acknowledged stripe is
// done at an honest seat of the quorum. So the node waits for a hint only if the journal's
// owner is done with it. If that seat is honest, t+1 others will confirm. If it lies, it holds
// up nothing but its own journal.
func (ev evidence) judge(q avid.Thresholds) Verdict {
	switch {
	case ev.known:
		return Settled
	case ev.unproven:
		return Open
	case ev.confirmed, ev.sourceEnded && ev.predecessorSilent:
		return Owed
	case ev.denials >= q.Quorum:
		return Dismissed
	case ev.sourceEnded:
		return Owed
	}
	return Open
}

// Confirm asks around about hints from a peer's journal, and votes ready on those that are
// true. The source is zero for instances that the node has on its own disk.
func (p *Poller) Confirm(ctx context.Context, source sign.PublicKey, gen swarm.Generation, ids []avid.Instance) map[avid.Instance]Verdict {
	v, verdicts := p.views.Current(), map[avid.Instance]Verdict{}
	var all []*instance
	for _, id := range ids {
		a := v.Assigned[gen.GroupOf(id.CID)]
		if _, seen := verdicts[id]; a == nil || seen {
			continue
		}
		verdicts[id] = Settled
		if e, err := p.instances.open(a, id, sign.PublicKey{}); err == nil {
			all = append(all, e)
		} else if !errors.Is(err, datastore.ErrUnpinned) {
			verdicts[id] = Owed
		}
	}
	defer p.instances.table.release(all...)
	denied := p.settleAfresh(ctx, all)
	inherited := p.askPredecessors(ctx, v, all)
	for _, e := range all {
		a := v.Assigned[e.place.Group]
		predecessor, has := p.views.Predecessor(v, a)
		_, heard := inherited[e]
		e.mu.Lock()
		switch seat := a.SeatOf(source); {
		case errors.Is(e.err, datastore.ErrUnpinned):
		case e.err != nil:
			verdicts[e.id] = Owed
		default:
			ev := evidence{
				known: e.seat.Votes().Has(avid.VoteReady | avid.VoteInvalid), confirmed: e.seat.Confirmed(), unproven: e.seat.Unproven(),
				denials: denied[e].Len(), predecessorSilent: has && !heard,
				sourceEnded: e.seat.Ended().Has(seat) || !e.seat.Voters().With(denied[e]).Has(seat),
			}
			if !inherited[e].Has(avid.VoteReady) {
				ev.denials++
			}
			if source == predecessor {
				ev.sourceEnded = !heard || inherited[e].Has(avid.VoteDone)
			}
			verdicts[e.id] = ev.judge(a.Thresholds())
		}
		e.mu.Unlock()
	}
	return verdicts
}

// settleAfresh is settle with answers that are all later than the call, as dismissing a hint
// needs. Every journal names the same instances, so it first lets a round that is under way
// end, which mostly leaves nothing to ask.
func (p *Poller) settleAfresh(ctx context.Context, instances []*instance) denials {
	var mine, theirs []*instance
	for _, e := range instances {
		e.mu.Lock()
		if e.polling {
			theirs = append(theirs, e)
		} else {
			e.polling, mine = true, append(mine, e)
		}
		e.mu.Unlock()
	}
	denied := p.settle(ctx, mine)
	unclaim(mine)
	theirs = slices.DeleteFunc(theirs, func(e *instance) (ready bool) {
		_ = e.await(ctx, func() bool { ready = e.seat.Votes().Has(avid.VoteReady); return ready || !e.polling })
		return ready
	})
	maps.Copy(denied, p.settle(ctx, theirs))
	return denied
}

// askPredecessors gets, for the instances that the other seats have not confirmed, the votes of
// the node that had this seat before. It returns those that it got. All are of one generation.
func (p *Poller) askPredecessors(ctx context.Context, v *View, instances []*instance) map[*instance]avid.Votes {
	questions, inherited := map[sign.PublicKey][]*instance{}, map[*instance]avid.Votes{}
	for _, e := range instances {
		if node, ok := p.views.Predecessor(v, v.Assigned[e.place.Group]); ok && !p.client.Peers.Of(node).Lagging {
			e.step(func() {
				if !e.seat.Confirmed() || e.seat.Unproven() {
					questions[node] = append(questions[node], e)
				}
			})
		}
	}
	for node, asked := range questions {
		for batch := range slices.Chunk(asked, wire.MaxBatch) {
			ids := make([]avid.Instance, len(batch))
			for i, e := range batch {
				ids[i] = e.id
			}
			votes, err := p.VotesOf(ctx, node, batch[0].place.Group, ids)
			if err != nil {
				break
			}
			for i, e := range batch {
				inherited[e] = votes[i]
				e.step(func() { p.instances.perform(e, e.seat.UponPredecessor(votes[i])) })
			}
		}
	}
	p.describeConfirmed(ctx, slices.Collect(maps.Keys(inherited)))
	return inherited
}
