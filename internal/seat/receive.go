package seat

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// receiver takes a writer's disperse and spread.
type receiver struct {
	views     *Views
	store     *datastore.Store
	instances *Instances
	shares    *Shares
	quotas    quotas
	identity  ed25519.PrivateKey
	inbound   *budget
}

func (r *receiver) serve(net rpc.Network) {
	method.Disperse.Handle(net, r.onDisperse)
	method.Spread.Handle(net, r.onSpread)
}

// admitted is a disperse or a spread that this seat may act on.
type admitted struct {
	*Assignment
	signers avid.Group
	id      avid.Instance
	header  *kzgfree.Header
	grant   record.Signed[record.Grant]
	quota   datastore.Quota
}

func (r *receiver) admit(ctx context.Context, from sign.PublicKey, req wire.Disperse) (a admitted, err error) {
	var v *View
	if v, a.Assignment, err = r.views.holding(ctx, from, req.Route); err != nil {
		return a, err
	}
	if a.header, a.grant, err = verifyInstance(v.Descriptor, len(a.Seats), req.Header, req.Grant); err != nil {
		return a, err
	}
	a.signers, a.id = avid.Group{Swarm: v.ID(), Seats: a.Seats}, avid.Instance{CID: a.header.CID(), Pin: record.PinOf(a.grant)}
	switch {
	case a.Generation.Stage == swarm.Closed:
		return a, errClosed
	case a.Generation.GroupOf(a.id.CID) != a.Group:
		return a, fault.Malformed.Errorf("the stripe belongs to another group")
	case a.grant.Body().Node != from:
		return a, fault.Forbidden.Errorf("the grant is for another node")
	}
	if err := r.views.checkBound(ctx, from, a.grant.Body()); err != nil {
		return a, err
	}
	a.quota, err = r.quotas.ofCaller(ctx, from, a.grant.Writer())
	return a, err
}

var errClosed = fault.Stale.Errorf("its generation is closed")

func verifyInstance(d *swarm.Descriptor, seats int, rawHeader, rawGrant []byte) (*kzgfree.Header, record.Signed[record.Grant], error) {
	grant, err := record.Verify[record.Grant](d.ID(), rawGrant)
	if err != nil {
		return nil, grant, err
	}
	header, err := kzgfree.ParseHeader(rawHeader)
	if err != nil {
		return nil, grant, fault.Malformed.Errorf("%w", err)
	}
	if header.Seats() != seats {
		return nil, grant, fault.Malformed.Errorf("the stripe is coded for %d seats, and its group has %d", header.Seats(), seats)
	}
	return header, grant, nil
}

func (r *receiver) receipt(a admitted, claim avid.Claim) *avid.Receipt {
	return new(a.signers.Sign(r.identity, a.Seat, claim, a.id))
}

// read reads a body once there is memory for it.
func (r *receiver) read(ctx context.Context, from sign.PublicKey, body rpc.Body) (data []byte, release func(), err error) {
	if body.Len() == 0 {
		return nil, func() {}, nil
	}
	giveBack, err := r.inbound.take(ctx, r.views.accountOf(from), body.Len())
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

func (r *receiver) onDisperse(ctx context.Context, from sign.PublicKey, req wire.Disperse, body rpc.Body) (wire.Receipt, *pool.Buffer, error) {
	a, err := r.admit(ctx, from, req)
	if err != nil {
		return wire.Receipt{}, nil, err
	}
	held, err := r.shares.Verify(a.Place, a.id.CID)
	if err == nil {
		err = r.storeShare(ctx, from, a, held.Holding, r.originOf(req, held.Holding), body)
	}
	if errors.Is(err, avid.ErrLacks) {
		return wire.Receipt{}, nil, nil
	} else if err != nil {
		return wire.Receipt{}, nil, err
	}
	r.instances.StripeChanged(a.id.CID)
	// From here on the seat asks for votes by itself, even if no spread comes.
	if e, err := r.instances.open(a.Assignment, a.id, from); err == nil {
		r.instances.learn(e, a.header, a.grant)
		r.instances.table.release(e)
	}
	return wire.Receipt{Receipt: r.receipt(a, avid.Ack), Had: held.Holding.Header != nil}, nil, nil
}

// originOf takes the gateway's word. One that knows only format level 1 says nothing, but has a
// share to send only if it has encoded the stripe.
func (r *receiver) originOf(req wire.Disperse, held avid.Holding) datastore.Origin {
	if req.Own != nil && *req.Own || req.Own == nil && r.views.Current().Level() == 1 && !held.Whole() && !held.Invalid {
		return datastore.Encoded
	}
	return datastore.Adopted
}

// storeShare returns nil once the pin, and an intact share, are on disk.
func (r *receiver) storeShare(ctx context.Context, from sign.PublicKey, a admitted, held avid.Holding, origin datastore.Origin, body rpc.Body) error {
	update := datastore.Update{Place: a.Place, Header: a.header, Grant: a.grant, Quota: a.quota, Ack: true, Origin: origin}
	if held.Whole() || held.Invalid {
		return r.store.Save(update).Wait()
	}
	if err := r.store.CheckRoom(int64(a.header.ShareSize())); err != nil {
		return err
	}
	if body.Len() == 0 {
		return avid.ErrLacks
	}
	if body.Len() != a.header.SentShareSize() {
		return fault.Malformed.Errorf("the share has %d bytes, and its header says %d", body.Len(), a.header.SentShareSize())
	}
	r.instances.table.receive(a.id.CID, 1)
	defer r.instances.table.receive(a.id.CID, -1)
	share, release, err := r.read(ctx, from, body)
	if err != nil {
		return err
	}
	defer release()
	if update.Lines, err = a.header.VerifyShare(a.Seat, share); err != nil {
		return fault.Invalid.Errorf("%w", err)
	}
	return r.store.Save(update).Wait()
}

func (r *receiver) onSpread(ctx context.Context, from sign.PublicKey, req wire.Spread, body rpc.Body) (wire.Receipt, *pool.Buffer, error) {
	a, err := r.admit(ctx, from, req.Disperse)
	if err != nil {
		return wire.Receipt{}, nil, err
	}
	e, err := r.instances.open(a.Assignment, a.id, from)
	if err != nil {
		return wire.Receipt{}, nil, err
	}
	defer r.instances.table.release(e)
	if err := r.takeSpread(ctx, from, a, e, req.Acks, body); err != nil {
		return wire.Receipt{}, nil, err
	}
	waiting, cancel := context.WithTimeout(ctx, wire.SpreadWait)
	defer cancel()
	var votes avid.Votes
	err = e.await(waiting, func() bool { votes = e.seat.Votes(); return e.ended() })
	switch {
	case votes.Has(avid.VoteInvalid):
		return wire.Receipt{}, nil, datastore.ErrInvalid
	case votes.Has(avid.VoteDone):
		return wire.Receipt{Receipt: r.receipt(a, avid.Done)}, nil, cmp.Or(r.keepDone(a, len(req.Acks)), r.views.stillSeated(a.Assignment))
	case waiting.Err() != nil:
		return wire.Receipt{}, nil, nil
	}
	return wire.Receipt{}, nil, err
}

// keepDone waits until the disk says that the instance is done, if some seat is late. That seat
// knows by this word that it has not caught up without the stripe, so a crash must not take it
// back. With no seat late, the note may wait for the next commit, which saves a sync.
func (r *receiver) keepDone(a admitted, acks int) error {
	if acks >= len(a.Seats) {
		return nil
	}
	return r.store.Save(datastore.Update{
		Place: a.Place, Header: a.header, Grant: a.grant, Quota: datastore.NoQuota, State: avid.State{Ready: true, Done: true},
	}).Wait()
}

func (r *receiver) takeSpread(ctx context.Context, from sign.PublicKey, a admitted, e *instance, acks []avid.Receipt, body rpc.Body) error {
	wanted := true
	if e.step(func() { wanted = e.seat.WantsSpread(len(acks)) }); !wanted {
		r.instances.learn(e, a.header, a.grant)
		return nil
	}
	if largest := a.header.ProvedSize(kzgfree.Position{}); body.Len() > 2*a.Thresholds().Faults*largest {
		return fault.Malformed.Errorf("the spread has more elements than t late seats need")
	}
	elements, release, err := r.read(ctx, from, body)
	if err != nil {
		return err
	}
	defer release()
	spread, err := a.signers.VerifySpread(a.header, a.id.Pin, a.Seat, acks, elements)
	if err != nil {
		return fault.Malformed.Errorf("%w", err)
	}
	r.instances.learn(e, a.header, a.grant)
	var write *datastore.Write
	e.step(func() {
		write = r.instances.perform(e, e.seat.UponSpread(spread))
		e.pollSoon()
	})
	if write == nil || len(elements) == 0 {
		return nil
	}
	return write.Wait()
}
