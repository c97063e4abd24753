package seat

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// quotas applies the rules on quotas to what the store holds.
type quotas struct {
	client *quorum.Client
	store  *datastore.Store
}

// of returns what a writer may hold on this node, or Forbidden.
func (q quotas) of(writer sign.PublicKey) (datastore.Quota, error) {
	d := q.client.Members.Current()
	rights, err := rules.Rights(d, writer)
	switch {
	case err != nil:
		return 0, err
	case rights.Listed && rights.Quota == 0:
		return datastore.NoQuota, nil
	case rights.Listed:
		return datastore.Quota(rules.NodeShare(d, q.groups(d), rights.Quota)), nil
	}
	accounted, err := q.store.Usage(append(d.Writers(), writer)...)
	if err != nil {
		return 0, err
	}
	room, err := rules.OpenRoom(d, q.groups(d), q.store.Totals().Charged-accounted)
	return datastore.Quota(room), err
}

// groups returns the most that this node has of any one generation. However a writer's data is
// split among generations, no greater part of it falls to this node.
func (q quotas) groups(d *swarm.Descriptor) int {
	counts := make([]int, d.Newest().ID.Number())
	for g := range q.store.Seatings() {
		if i := int(g) / d.Groups(); i < len(counts) {
			counts[i]++
		}
	}
	return slices.Max(counts)
}

// ofCaller is for a peer that speaks for the writer, and may know a later epoch.
func (q quotas) ofCaller(ctx context.Context, from, writer sign.PublicKey) (datastore.Quota, error) {
	if _, ok := q.client.Members.Current().Writer(writer); !ok {
		q.client.Sync(ctx, from)
	}
	return q.of(writer)
}
