package seat

import (
	"cmp"
	"context"
	"errors"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// rescuer takes what was salvaged from old databases, and the admin's write-offs. Package rules
// says whose word counts.
type rescuer struct {
	*receiver
	records *Records
}

func (r rescuer) serve(net rpc.Network) {
	method.Vouch.Answer(net, r.onVouch)
	method.Give.Handle(net, r.onGive)
	method.WriteOff.Answer(net, r.onWriteOff)
}

var errWrongGroup = fault.Malformed.Errorf("that belongs to another group")

func (r rescuer) onVouch(ctx context.Context, from sign.PublicKey, req wire.Vouch) (reply wire.Changed, err error) {
	v, a, err := r.views.holding(ctx, from, req.Route)
	if err == nil {
		err = rules.CheckVoucher(v.Descriptor, r.views.client.Self(), from)
	}
	switch {
	case err != nil:
	case req.Tombstone != nil:
		err = r.takeUnpin(v, from, req.Tombstone)
	case req.Seal != nil:
		reply.Changed, err = r.takeSeal(v, a, req.Seal)
	case req.Head != nil:
		err = r.takeHead(v, a, req.Head)
	default:
		reply.Changed, err = r.takeVote(v, a, req)
	}
	if err == nil { // or the group may have been frozen or closed, and this be left behind
		err = r.views.stillSeated(a)
	}
	return reply, err
}

func (r rescuer) takeUnpin(v *View, from sign.PublicKey, raw []byte) error {
	unpin, err := record.Verify[record.Tombstone](v.ID(), raw)
	if err == nil {
		err = rules.CheckUnpin(v.Descriptor, unpin.Body(), r.records.now())
	}
	// One old database is one seat's word, which is too little for an unpin that may have been refused.
	if err == nil && from != r.views.client.Self() {
		err = rules.CheckSender(v.Descriptor, unpin, from)
	}
	if err != nil {
		return err
	}
	defer r.records.needs.Reap.Send()
	return r.records.Bury(unpin, true).Wait()
}

func (r rescuer) takeSeal(v *View, a *Assignment, raw []byte) (isNew bool, err error) {
	seal, err := record.Verify[record.Seal](v.ID(), raw)
	if err != nil || v.Home(seal.Writer()) != a.Group {
		return false, cmp.Or(err, errWrongGroup)
	}
	if known, err := r.store.Growth().SealedIn(a.Group, record.PinOf(seal)); err != nil || known {
		return false, err
	}
	return true, r.store.Seal(a.Place, seal, datastore.NoQuota).Wait()
}

func (r rescuer) takeHead(v *View, a *Assignment, raw []byte) error {
	head, err := record.Verify[record.Head](v.ID(), raw)
	if err != nil || v.Home(head.Writer()) != a.Group {
		return cmp.Or(err, errWrongGroup)
	}
	if err := rules.CheckTerm(head.Body().Term, r.records.now()); err != nil {
		return err
	}
	_, err = r.store.Head(a.Place, head, datastore.NoQuota)
	return err
}

// takeVote votes ready. The share then counts as missing until it is given or recovered.
func (r rescuer) takeVote(v *View, a *Assignment, req wire.Vouch) (isNew bool, err error) {
	if a.Generation.Stage == swarm.Closed {
		return false, errClosed
	}
	header, grant, err := verifyInstance(v.Descriptor, len(a.Seats), req.Header, req.Grant)
	if err != nil || a.Generation.GroupOf(header.CID()) != a.Group {
		return false, cmp.Or(err, errWrongGroup)
	}
	id := avid.Instance{CID: header.CID(), Pin: record.PinOf(grant)}
	if stored, err := r.store.Instance(a.Group, id); err != nil || stored.State.Ready {
		return false, err
	}
	err = r.store.Save(datastore.Update{Place: a.Place, Header: header, Grant: grant, Quota: datastore.NoQuota, State: avid.State{Ready: true}}).Wait()
	r.forget(id.CID)
	r.records.needs.Share.Send()
	return true, err
}

// forget makes a stripe's instances start again from the disk.
func (r rescuer) forget(cid kzgfree.CID) {
	for _, e := range r.instances.table.ofStripe(cid) {
		e.step(func() { r.instances.abandon(e, errChangedOnDisk) })
	}
}

var errChangedOnDisk = fault.Unavailable.Errorf("the stripe has just been salvaged or written off")

func (r rescuer) onGive(ctx context.Context, from sign.PublicKey, req wire.Give, body rpc.Body) (reply wire.GiveReply, _ *pool.Buffer, err error) {
	_, a, err := r.views.holding(ctx, from, req.Route)
	if err != nil {
		return reply, nil, err
	}
	held, err := r.store.Holding(a.Group, req.CID)
	switch {
	case err != nil, held.Header == nil:
		return wire.GiveReply{Answer: avid.Unknown}, nil, err
	case held.Invalid, req.Axis == kzgfree.Row && held.Row, req.Axis == kzgfree.Column && held.Column:
		return wire.GiveReply{Answer: avid.Have}, nil, nil
	case body.Len() == 0:
		return wire.GiveReply{Answer: avid.Lacks}, nil, nil
	case body.Len() != held.Header.LineSize():
		return reply, nil, fault.Malformed.Errorf("the line has %d bytes, and its header says %d", body.Len(), held.Header.LineSize())
	}
	data, release, err := r.read(ctx, from, body)
	if err != nil {
		return reply, nil, err
	}
	defer release()
	line := held.Header.FindLines(req.Axis, data)[a.Seat]
	if line == nil {
		return reply, nil, r.views.client.Caught(from, errors.New("a line that does not match its header"))
	}
	err = r.shares.Restore(a.Place, req.CID, []*kzgfree.Line{line})
	r.records.needs.Share.Send()
	return wire.GiveReply{Answer: avid.Have}, nil, err
}

func (r rescuer) onWriteOff(ctx context.Context, from sign.PublicKey, req wire.WriteOff) (reply wire.Changed, err error) {
	v, a, err := r.views.holding(ctx, from, req.Route)
	if err == nil {
		err = rules.CheckWriteOff(v.Descriptor, from)
	}
	if err != nil {
		return reply, err
	}
	r.forget(req.CID)
	reply.Changed, err = r.store.WriteOff(a.Place, req.CID)
	r.forget(req.CID)
	r.records.needs.Share.Send()
	return reply, err
}
