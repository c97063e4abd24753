package repair

import (
	"context"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// onLost ends the healer's list with the instances that the rest of the group has forgotten.
func (r *Repair) onLost(ctx context.Context, from sign.PublicKey, req wire.Lost) (wire.LostReply, error) {
	reply, err := r.Healer.onLost(ctx, from, req)
	if err != nil || reply.Next != nil {
		return reply, err
	}
	for _, id := range r.Census.forgottenIn(req.Route.Group) {
		if len(reply.Instances) == wire.MaxBatch {
			break
		}
		stored, err := r.Census.Store.Instance(req.Route.Group, id)
		if err != nil {
			return reply, err
		}
		if stored.State.Done {
			reply.Instances = append(reply.Instances, wire.LostInstance{CID: id.CID, Grant: stored.Grant.Bytes()})
		}
	}
	return reply, nil
}

// onLost names the instances whose shares the healer has tried for and cannot get. One call
// looks at a bounded number of stripes, so a page may be empty and still have a Next.
func (h *Healer) onLost(_ context.Context, _ sign.PublicKey, req wire.Lost) (reply wire.LostReply, _ error) {
	a := h.views.Current().Assigned[req.Route.Group]
	if a == nil {
		return reply, fault.Stale.Errorf("it has no seat in that group")
	}
	var cids []kzgfree.CID
	var after *kzgfree.CID
	if req.After != nil {
		cids, after = append(cids, req.After.CID), &req.After.CID
	}
	missing, err := h.Store.Missing(a.Group, after, wire.MaxBatch)
	if err != nil {
		return reply, err
	}
	stuck := h.progress.of(a).stuck
	for _, cid := range append(cids, missing...) {
		from := avid.Instance{CID: cid}
		if after != nil && cid == *after {
			from = *req.After
		}
		if stuck || h.setbacks.of(cid).attempts >= attemptsBeforeReport {
			if err := h.listLost(a.Group, &from, &reply); err != nil {
				return reply, err
			}
		}
		if reply.Next = &from; len(reply.Instances) == wire.MaxBatch {
			return reply, nil
		}
	}
	if len(missing) < wire.MaxBatch {
		reply.Next = nil
	}
	return reply, nil
}

// listLost adds a stripe's instances after from, until the page is full, and moves from on.
func (h *Healer) listLost(g swarm.GroupID, from *avid.Instance, reply *wire.LostReply) error {
	for len(reply.Instances) < wire.MaxBatch {
		next, err := h.Store.Instances(g, from, 1)
		if err != nil || len(next) == 0 || next[0].CID != from.CID {
			return err
		}
		*from = next[0]
		stored, err := h.Store.Instance(g, *from)
		if err != nil {
			return err
		}
		if stored.Grant.Bytes() != nil && lacks(stored.Holding) {
			reply.Instances = append(reply.Instances, wire.LostInstance{CID: from.CID, Grant: stored.Grant.Bytes()})
		}
	}
	return nil
}
