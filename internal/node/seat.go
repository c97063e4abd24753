package node

import (
	"context"
	"errors"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// This file is a seat's side of the calls about stripes.

func (n *Node) signers(p *place) avid.Group { return avid.Group{Swarm: n.swarm, Seats: p.group.Seats} }

func (n *Node) receipt(p *place, claim avid.Claim, id avid.Instance) *avid.Receipt {
	return new(n.signers(p).Sign(n.keys.Identity, p.Seat, claim, id))
}

// receive reads a body once there is memory for it.
func (n *Node) receive(ctx context.Context, from sign.PublicKey, body rpc.Body) (data []byte, release func(), err error) {
	if body.Len() == 0 {
		return nil, func() {}, nil
	}
	giveBack, err := n.inbound.take(ctx, n.accountOf(from), body.Len())
	if err != nil {
		return nil, nil, err
	}
	buffer, err := body.Read()
	if err != nil {
		giveBack()
		return nil, nil, err
	}
	return buffer.B, func() { buffer.Release(); giveBack() }, nil
}

func (n *Node) onDisperse(ctx context.Context, from sign.PublicKey, req wire.Disperse, body rpc.Body) (wire.Receipt, *pool.Buffer, error) {
	a, err := n.admit(ctx, from, req)
	if err == nil {
		err = n.storeShare(ctx, from, a, body)
	}
	if errors.Is(err, avid.ErrLacks) {
		return wire.Receipt{}, nil, nil
	} else if err != nil {
		return wire.Receipt{}, nil, err
	}
	n.stripeChanged(a.id.CID)
	// From here on the seat asks for votes by itself, even if no spread comes.
	if e, err := n.open(a.place, a.id, from); err == nil {
		n.learn(e, a.header, a.grant)
		n.table.release(e)
	}
	return wire.Receipt{Receipt: n.receipt(a.place, avid.Ack, a.id)}, nil, nil
}

// storeShare returns nil once the pin, and an intact share, are on disk.
func (n *Node) storeShare(ctx context.Context, from sign.PublicKey, a admitted, body rpc.Body) error {
	held, err := n.verify(a.place.Place, a.id.CID)
	if err != nil {
		return err
	}
	update := datastore.Update{Place: a.place.Place, Header: a.header, Grant: a.grant, Quota: a.quota, Ack: true}
	if held.Holding.Whole() || held.Holding.Invalid {
		return n.store.Save(update).Wait()
	}
	if err := n.store.CheckRoom(int64(a.header.ShareSize())); err != nil {
		return err
	}
	if body.Len() == 0 {
		return avid.ErrLacks
	}
	if body.Len() != a.header.SentShareSize() {
		return fault.Malformed.Errorf("the share has %d bytes, and its header says %d", body.Len(), a.header.SentShareSize())
	}
	n.table.receive(a.id.CID, 1)
	defer n.table.receive(a.id.CID, -1)
	share, release, err := n.receive(ctx, from, body)
	if err != nil {
		return err
	}
	defer release()
	if update.Lines, err = a.header.VerifyShare(a.place.Seat, share); err != nil {
		return fault.Invalid.Errorf("%w", err)
	}
	return n.store.Save(update).Wait()
}

func (n *Node) onSpread(ctx context.Context, from sign.PublicKey, req wire.Spread, body rpc.Body) (wire.Receipt, *pool.Buffer, error) {
	a, err := n.admit(ctx, from, req.Disperse)
	if err != nil {
		return wire.Receipt{}, nil, err
	}
	e, err := n.open(a.place, a.id, from)
	if err != nil {
		return wire.Receipt{}, nil, err
	}
	defer n.table.release(e)
	if err := n.takeSpread(ctx, from, a, e, req.Acks, body); err != nil {
		return wire.Receipt{}, nil, err
	}
	waiting, cancel := context.WithTimeout(ctx, spreadWait)
	defer cancel()
	var votes avid.Votes
	err = e.await(waiting, func() bool { votes = e.seat.Votes(); return e.ended() })
	switch {
	case votes.Has(avid.VoteInvalid):
		return wire.Receipt{}, nil, datastore.ErrInvalid
	case votes.Has(avid.VoteDone):
		return wire.Receipt{Receipt: n.receipt(a.place, avid.Done, a.id)}, nil, n.stillSeated(a.place)
	case waiting.Err() != nil:
		return wire.Receipt{}, nil, nil
	}
	return wire.Receipt{}, nil, err
}

func (n *Node) takeSpread(ctx context.Context, from sign.PublicKey, a admitted, e *instance, acks []avid.Receipt, body rpc.Body) error {
	wanted := true
	if n.step(e, func() { wanted = e.seat.WantsSpread(len(acks)) }); !wanted {
		n.learn(e, a.header, a.grant)
		return nil
	}
	if largest := a.header.ProvedSize(kzgfree.Position{}); body.Len() > 2*a.place.thresholds().Faults*largest {
		return fault.Malformed.Errorf("the spread has more elements than t late seats need")
	}
	elements, release, err := n.receive(ctx, from, body)
	if err != nil {
		return err
	}
	defer release()
	spread, err := n.signers(a.place).VerifySpread(a.header, a.id.Pin, a.place.Seat, acks, elements)
	if err != nil {
		return fault.Malformed.Errorf("%w", err)
	}
	n.learn(e, a.header, a.grant)
	var write *datastore.Write
	n.step(e, func() {
		write = n.perform(e, e.seat.UponSpread(spread))
		e.pollSoon()
	})
	if write == nil || len(elements) == 0 {
		return nil
	}
	return write.Wait()
}

func (n *Node) onStatus(_ context.Context, from sign.PublicKey, req wire.Status) (wire.StatusReply, error) {
	v := n.current()
	if _, member := v.Member(from); len(req.Instances) > wire.MaxBatch || len(req.Instances) > 0 && !member {
		return wire.StatusReply{}, fault.TooLarge.Errorf("a member may ask for %d votes at once, and a guest for none", wire.MaxBatch)
	}
	votes := make([]avid.Votes, len(req.Instances))
	for i, id := range req.Instances {
		if e := n.table.find(id); e != nil {
			n.step(e, func() { votes[i] = e.seat.Votes() })
		}
		if votes[i] == 0 {
			stored, err := n.store.Instance(v.GroupOf(id.CID), id)
			if err != nil {
				return wire.StatusReply{}, err
			}
			votes[i] = stored.State.Votes(stored.Holding)
		}
	}
	return wire.StatusReply{Votes: votes}, nil
}

func (n *Node) onDescribe(_ context.Context, _ sign.PublicKey, req wire.Describe) (wire.Description, error) {
	stored, err := n.store.Instance(n.current().GroupOf(req.Instance.CID), req.Instance)
	if err != nil {
		return wire.Description{}, err
	}
	if stored.Grant.Bytes() == nil {
		return wire.Description{}, fault.NotFound.Errorf("it does not know that instance")
	}
	return wire.Description{Grant: stored.Grant.Bytes(), Header: stored.Holding.Header.Bytes()}, nil
}

func (n *Node) onFetch(_ context.Context, _ sign.PublicKey, req wire.Fetch, _ rpc.Body) (wire.FetchReply, *pool.Buffer, error) {
	v := n.current()
	g := v.GroupOf(req.CID)
	seating, ok := n.store.Seatings()[g]
	if !ok {
		return wire.FetchReply{}, nil, fault.Stale.Errorf("it has no seat in that group in epoch %d", v.Epoch())
	}
	answer, data, err := n.store.Answer(seating.Place, req.CID, req.Ask)
	if errors.Is(err, kzgfree.ErrMismatch) {
		if _, err = n.verify(seating.Place, req.CID); err == nil {
			answer, data, err = n.store.Answer(seating.Place, req.CID, req.Ask)
		}
	}
	if errors.Is(err, kzgfree.ErrMismatch) || answer == avid.Unknown && !n.informed(v.places[g]) {
		return wire.FetchReply{Answer: avid.Lacks}, nil, nil
	}
	return wire.FetchReply{Answer: answer}, data, err
}

func (n *Node) onAttest(ctx context.Context, from sign.PublicKey, req wire.Attest) (wire.Attestation, error) {
	_, p, err := n.holding(ctx, from, req.Route)
	if err != nil {
		return wire.Attestation{}, err
	}
	pin, found, err := n.store.DoneUnder(p.Group, req.CID)
	if err != nil {
		return wire.Attestation{}, err
	}
	if !found {
		return wire.Attestation{}, fault.Unavailable.Errorf("it is not done with that stripe")
	}
	return wire.Attestation{Pin: pin, Receipt: *n.receipt(p, avid.Done, avid.Instance{CID: req.CID, Pin: pin})}, nil
}
