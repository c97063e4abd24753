package seat

import (
	"context"
	"crypto/ed25519"
	"errors"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// answerer tells readers and other seats what the node has of a stripe. It answers for a
// seat that it has given up too, for as long as it has the shares.
type answerer struct {
	views     *Views
	store     *datastore.Store
	instances *Instances
	shares    *Shares
	withheld  *Withheld
	identity  ed25519.PrivateKey
	now       func() time.Time
}

func (an *answerer) serve(net rpc.Network) {
	method.Retrieve.Handle(net, an.onFetch)
	method.Recover.Handle(net, an.onFetch)
	method.Status.Answer(net, an.onStatus)
	method.Describe.Answer(net, an.onDescribe)
	method.Attest.Answer(net, an.onAttest)
}

func (an *answerer) onStatus(_ context.Context, from sign.PublicKey, req wire.Status) (wire.StatusReply, error) {
	if len(req.Instances) == 0 {
		return wire.StatusReply{Time: an.now().Unix()}, nil
	}
	v := an.views.Current()
	if _, member := v.Member(from); len(req.Instances) > wire.MaxBatch || !member {
		return wire.StatusReply{}, fault.TooLarge.Errorf("a member may ask for %d votes at once, and a guest for none", wire.MaxBatch)
	}
	votes := make([]avid.Votes, len(req.Instances))
	for i, id := range req.Instances {
		g := v.Generation(req.Generation).GroupOf(id.CID)
		if e := an.instances.table.find(g, id); e != nil {
			e.step(func() { votes[i] = e.seat.Votes() })
		}
		if votes[i] == 0 {
			stored, err := an.store.Instance(g, id)
			if err != nil {
				return wire.StatusReply{}, err
			}
			votes[i] = stored.State.Votes(stored.Holding)
		}
		// Votes on the shares of a former seat must not pass for those of another.
		if v.Assigned[g] == nil && v.Waiting > 0 {
			if _, holder := In(v.Group(g), an.views.client.Self()); holder {
				votes[i] &= avid.VoteReady
			}
		}
	}
	return wire.StatusReply{Votes: votes}, nil
}

func (an *answerer) onDescribe(_ context.Context, _ sign.PublicKey, req wire.Describe) (wire.Description, error) {
	stored, err := an.store.Instance(an.views.Current().Generation(req.Generation).GroupOf(req.Instance.CID), req.Instance)
	if err != nil {
		return wire.Description{}, err
	}
	if stored.Grant.Bytes() == nil {
		return wire.Description{}, fault.NotFound.Errorf("it does not know that instance")
	}
	return wire.Description{Grant: stored.Grant.Bytes(), Header: stored.Holding.Header.Bytes()}, nil
}

func (an *answerer) onFetch(ctx context.Context, from sign.PublicKey, req wire.Fetch, _ rpc.Body) (wire.FetchReply, *pool.Buffer, error) {
	an.withheld.await(ctx, from, req.CID)
	v := an.views.Current()
	g := v.Generation(req.Generation).GroupOf(req.CID)
	seating, ok := an.store.Seatings()[g]
	if !ok {
		return wire.FetchReply{}, nil, fault.Stale.Errorf("it has no seat in that group in epoch %d", v.Epoch())
	}
	if len(req.Writers) > 0 {
		vouches, err := an.store.Vouches(g, req.CID, req.Writers[:min(len(req.Writers), wire.MaxWriters)])
		return wire.FetchReply{Answer: avid.Lacks, Vouches: vouches}, nil, err
	}
	answer, data, err := an.store.Answer(seating.Place, req.CID, req.Asked())
	if errors.Is(err, kzgfree.ErrMismatch) {
		if _, err = an.shares.Verify(seating.Place, req.CID); err == nil {
			answer, data, err = an.store.Answer(seating.Place, req.CID, req.Asked())
		}
	}
	if answer == avid.Unknown && req.Newest < v.Newest().ID {
		return wire.FetchReply{}, nil, fault.Stale.Errorf("the swarm has grown by epoch %d", v.Epoch())
	}
	if errors.Is(err, kzgfree.ErrMismatch) || answer == avid.Unknown && !an.views.Informed(v.Assigned[g]) {
		return wire.FetchReply{Answer: avid.Lacks}, nil, nil
	}
	return wire.FetchReply{Answer: answer}, data, err
}

func (an *answerer) onAttest(ctx context.Context, from sign.PublicKey, req wire.Attest) (wire.Attestation, error) {
	v, a, err := an.views.holding(ctx, from, req.Route)
	if err != nil {
		return wire.Attestation{}, err
	}
	pin, found, err := an.store.DoneUnder(a.Group, req.CID)
	if err != nil {
		return wire.Attestation{}, err
	}
	if !found {
		return wire.Attestation{}, fault.Unavailable.Errorf("it is not done with that stripe")
	}
	signers := avid.Group{Swarm: v.ID(), Seats: a.Seats}
	return wire.Attestation{Pin: pin, Receipt: signers.Sign(an.identity, a.Seat, avid.Done, avid.Instance{CID: req.CID, Pin: pin})}, nil
}
