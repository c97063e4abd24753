package node

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// This file is a seat's side of the calls about records and journals.

// knownPinsOnly is a quota under which the store keeps no tombstone for a pin
// that it has never seen.
const knownPinsOnly = -datastore.NoQuota

// keeping returns this node's place in the group that keeps a writer's records.
func (n *Node) keeping(ctx context.Context, from sign.PublicKey, route wire.Route, writer sign.PublicKey) (*place, error) {
	v, p, err := n.holding(ctx, from, route)
	if err == nil && v.GroupOf(writer) != p.Group {
		err = fault.Malformed.Errorf("another group keeps that writer's records")
	}
	return p, err
}

// awaitInformed gives a seat that has just started a moment to catch up.
func (n *Node) awaitInformed(ctx context.Context, p *place) error {
	for start := time.Now(); !n.informed(p); {
		if time.Since(start) > stallTime || !wake.Sleep(ctx, tickTime) {
			return fault.Other.Errorf("it is still catching up")
		}
	}
	return nil
}

func (n *Node) onSeal(ctx context.Context, from sign.PublicKey, req wire.Keep) (twins wire.Records, err error) {
	seal, err := record.Verify[record.Seal](n.swarm, req.Record)
	if err != nil {
		return twins, err
	}
	p, err := n.keeping(ctx, from, req.Route, seal.Writer())
	if err != nil {
		return twins, err
	}
	quota, err := n.quota(ctx, from, seal.Writer())
	if err != nil {
		return twins, err
	}
	body := seal.Body()
	if err := cmp.Or(n.store.Seal(p.Place, seal, quota).Wait(), n.stillSeated(p)); err != nil || len(body.Space) > 0 || from != body.Grant.Node {
		return twins, err
	}
	others, err := n.store.Seals(datastore.SealQuery{Group: p.Group, Writer: seal.Writer(), Root: &body.Root, Limit: wire.MaxBatch})
	for _, other := range others {
		if areTwins(seal, other) && len(twins.Records) < wire.MaxTwins {
			twins.Records = append(twins.Records, other.Bytes())
		}
	}
	return twins, err
}

func (n *Node) onUnpin(ctx context.Context, from sign.PublicKey, req wire.Keep) (wire.Records, error) {
	tombstone, err := record.Verify[record.Tombstone](n.swarm, req.Record)
	if err != nil {
		return wire.Records{}, err
	}
	if until := tombstone.Body().Grant.Retention(); time.Now().Before(until) {
		return wire.Records{}, fault.Retained.Errorf("the pin is retained until %s, and nobody can remove it before then", until.Format(time.RFC3339))
	}
	if err := n.bury(ctx, from, tombstone).Wait(); err != nil {
		return wire.Records{}, err
	}
	n.unpinned.Send()
	return wire.Records{}, nil
}

// bury stores a tombstone. Whoever may no longer write may still unpin.
func (n *Node) bury(ctx context.Context, from sign.PublicKey, tombstone record.Signed[record.Tombstone]) *datastore.Write {
	quota, err := n.quota(ctx, from, tombstone.Writer())
	if err != nil {
		quota = knownPinsOnly
	}
	pin := record.PinOf(tombstone)
	n.table.evict(func(e *instance) bool { return e.id.Pin == pin })
	return n.store.Unpin(tombstone, quota)
}

func (n *Node) onHead(ctx context.Context, from sign.PublicKey, req wire.Keep) (latest wire.Records, err error) {
	head, err := record.Verify[record.Head](n.swarm, req.Record)
	if err != nil {
		return latest, err
	}
	p, err := n.keeping(ctx, from, req.Route, head.Writer())
	if err != nil {
		return latest, err
	}
	quota, err := n.quota(ctx, from, head.Writer())
	if err != nil {
		return latest, err
	}
	if err := n.awaitInformed(ctx, p); err != nil {
		return latest, err
	}
	latest.Records, err = n.store.Head(p.Place, head, quota)
	return latest, cmp.Or(err, n.stillSeated(p))
}

func (n *Node) onSeals(ctx context.Context, from sign.PublicKey, req wire.Seals) (page wire.Records, err error) {
	pass, err := record.Verify[record.Pass](n.swarm, req.Pass)
	if err != nil {
		return page, err
	}
	if pass.Body().Node != from {
		return page, fault.Forbidden.Errorf("the pass is for another node")
	}
	if req.Limit > wire.MaxBatch || len(req.Space) > record.MaxLabel {
		return page, fault.TooLarge.Errorf("a page has at most %d pins, and a space's name %d bytes", wire.MaxBatch, record.MaxLabel)
	}
	p, err := n.keeping(ctx, from, req.Route, pass.Writer())
	if err != nil {
		return page, err
	}
	if err := n.awaitInformed(ctx, p); err != nil {
		return page, err
	}
	seals := make([]sealed, 1)
	if req.Pin != nil {
		seals[0], err = n.store.SealOf(*req.Pin)
	} else {
		seals, err = n.store.Seals(datastore.SealQuery{
			Group: p.Group, Writer: pass.Writer(), Space: req.Space, Root: req.Root, After: req.After, Limit: req.Limit,
		})
	}
	for _, seal := range seals {
		if seal.Bytes() != nil && seal.Writer() == pass.Writer() {
			page.Records = append(page.Records, seal.Bytes())
		}
	}
	return page, err
}

func (n *Node) onTombstones(ctx context.Context, from sign.PublicKey, req wire.Tombstones) (found wire.Records, err error) {
	if len(req.Pins) > wire.MaxBatch {
		return found, fault.TooLarge.Errorf("at most %d pins can be looked up at once", wire.MaxBatch)
	}
	_, p, err := n.holding(ctx, from, req.Route)
	if err != nil {
		return found, err
	}
	if err := n.awaitInformed(ctx, p); err != nil {
		return found, err
	}
	found.Records, err = n.store.Tombstones(req.Pins)
	return found, err
}

func (n *Node) onJournal(_ context.Context, from sign.PublicKey, req wire.Journal) (wire.JournalReply, error) {
	v := n.current()
	if member, _ := v.Member(from); member.Role != swarm.RoleStorage || len(req.Cursors) > v.Groups()+1 {
		return wire.JournalReply{}, fault.Stale.Errorf("in epoch %d, the asker does not store those groups", v.Epoch())
	}
	var refused []swarm.GroupID
	cursors := slices.DeleteFunc(req.Cursors, func(c wire.Cursor) bool {
		seat, _ := seatIn(v.Group(c.Group), from)
		refuse := c.Group != wire.TombstoneLog && (seat < 0 || v.places[c.Group] == nil)
		if refuse {
			refused = append(refused, c.Group)
		}
		return refuse
	})
	reply, err := n.store.Journal(cursors, wire.MaxBatch)
	reply.Refused = refused
	return reply, err
}
