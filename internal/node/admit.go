package node

import (
	"context"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func errMayNotWrite(writer sign.PublicKey) error {
	return fault.Forbidden.Errorf("the writer %v may not write to this swarm; its admin can allow that with `avidp2p swarm writer add`", writer)
}

// admitted is a disperse or a spread that this seat may act on.
type admitted struct {
	place  *place
	id     avid.Instance
	header *kzgfree.Header
	grant  record.Signed[record.Grant]
	quota  datastore.Quota
}

func (n *Node) admit(ctx context.Context, from sign.PublicKey, req wire.Disperse) (a admitted, err error) {
	v, p, err := n.holding(ctx, from, req.Route)
	if err != nil {
		return a, err
	}
	if a.header, a.grant, err = n.verifyInstance(v, req.Header, req.Grant); err != nil {
		return a, err
	}
	a.place, a.id = p, avid.Instance{CID: a.header.CID(), Pin: record.PinOf(a.grant)}
	switch {
	case v.GroupOf(a.id.CID) != p.Group:
		return a, fault.Malformed.Errorf("the stripe belongs to another group")
	case a.grant.Body().Node != from:
		return a, fault.Forbidden.Errorf("the grant is for another node")
	}
	a.quota, err = n.quota(ctx, from, a.grant.Writer())
	return a, err
}

func (n *Node) verifyInstance(v *view, rawHeader, rawGrant []byte) (*kzgfree.Header, record.Signed[record.Grant], error) {
	grant, err := record.Verify[record.Grant](n.swarm, rawGrant)
	if err != nil {
		return nil, grant, err
	}
	header, err := kzgfree.ParseHeader(rawHeader)
	if err != nil {
		return nil, grant, fault.Malformed.Errorf("%w", err)
	}
	if header.Seats() != v.Seats() {
		return nil, grant, fault.Malformed.Errorf("the stripe is coded for %d seats, and this swarm has %d", header.Seats(), v.Seats())
	}
	return header, grant, nil
}

// quota returns what a writer may hold on this node, or Forbidden. from is the peer
// that speaks for the writer, and may know a later epoch.
func (n *Node) quota(ctx context.Context, from, writer sign.PublicKey) (datastore.Quota, error) {
	if _, ok := n.current().Writer(writer); !ok && from != n.self {
		n.syncFrom(ctx, from)
	}
	v := n.current()
	rights, ok := v.Writer(writer)
	if !ok {
		return 0, errMayNotWrite(writer)
	}
	quota := datastore.NoQuota
	if rights.Quota > 0 {
		quota = n.localShare(v.Descriptor, rights.Quota)
	}
	if rights.Listed {
		return quota, nil
	}
	accounted, err := n.store.Usage(append(v.Writers(), writer)...)
	left := n.localShare(v.Descriptor, v.Open().Cap) - datastore.Quota(n.store.Totals().Charged-accounted)
	if err == nil && left <= 0 {
		err = fault.Quota.Errorf("the space for writers that are not listed is used up; ask the admin to list this one")
	}
	return min(quota, left), err
}

// localShare scales a limit for the whole swarm to the groups that this node has.
// Stripes fall into groups by chance, hence the margin.
func (n *Node) localShare(d *swarm.Descriptor, bytes int64) datastore.Quota {
	part := float64(len(n.store.Seatings())) / float64(d.Groups())
	return datastore.Quota(min(float64(bytes), 1.1*part*float64(bytes)+2*encoding.MaxStripeSize))
}
