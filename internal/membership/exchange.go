package membership

import (
	"cmp"
	"context"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// exchangeMethod tells each end where the other is. A body, either way, holds
// the part of the sender's lineage that the receiver lacks. Guests may send one
// too: it proves itself, and a guest may be a member that this node has not
// heard of.
var exchangeMethod = rpc.Method[position, position]{
	Op: 1, Name: "epoch", Access: p2p.Guest, MaxRequest: maxExchangeBytes, MaxReply: maxExchangeBytes,
	MaxBody: maxLineageBytes, MaxReplyBody: maxLineageBytes,
}

// position is zero for a node that has no descriptor.
type position struct {
	Epoch   uint64   `cbor:"epoch"`
	Anchors uint16   `cbor:"anchors"`
	Hash    [32]byte `cbor:"hash"`
}

func positionOf(d *swarm.Descriptor) position {
	if d == nil {
		return position{}
	}
	return position{Epoch: d.Epoch(), Anchors: uint16(d.Anchors()), Hash: d.Hash()}
}

// lacking returns what a node at p needs in order to reach d, or nil.
func (p position) lacking(d *swarm.Descriptor) []byte {
	if d == nil || p.Epoch >= d.Epoch() || int(p.Anchors) > d.Anchors() {
		return nil
	}
	return codec.Marshal(d.Lineage()[p.Anchors:])
}

func (s *syncer) answerExchange(_ context.Context, from sign.PublicKey, theirs position, body rpc.Body) (position, *pool.Buffer, error) {
	if d := s.epochs.current(); d != nil && body.Len() > 0 && theirs.Epoch > d.Epoch() {
		room := s.fromOthers
		if _, ok := d.Member(from); ok {
			room = s.fromMembers
		}
		if !room.TryAcquire(int64(body.Len())) {
			return position{}, nil, fault.Unavailable.Errorf("too busy to take a descriptor: try again")
		}
		defer room.Release(int64(body.Len()))
		raw, err := body.Read()
		if err == nil {
			err = s.epochs.adopt(raw.Bytes())
			raw.Release()
		}
		if err != nil {
			return position{}, nil, err
		}
	}
	d := s.epochs.current()
	return positionOf(d), &pool.Buffer{B: theirs.lacking(d)}, nil
}

// exchange leaves both ends at the later of their epochs.
func (s *syncer) exchange(ctx context.Context, node sign.PublicKey) error {
	ctx, cancel := context.WithTimeout(ctx, 4*s.timing.Call) // a lineage can be large
	defer cancel()
	theirs, tail, err := exchangeMethod.Call(ctx, s.host, node, positionOf(s.epochs.current()))
	defer tail.Release()
	if err != nil {
		return err
	}
	if len(tail.Bytes()) > 0 {
		err = s.epochs.adopt(tail.Bytes())
	}
	d := s.epochs.current()
	if d == nil {
		return err
	}
	rival := d.Conflicts(theirs.Epoch, theirs.Hash)
	if err == nil && !rival {
		err = push(ctx, s.host, node, d, theirs)
	}
	if rival || fault.Invalid.Is(err) {
		s.onRival(ctx, d, node)
		return cmp.Or(err, fault.Invalid.Errorf("%s holds a rival to epoch %d; the admin's node will settle it", d.Name(node), theirs.Epoch))
	}
	return err
}

// push brings a node that is at theirs up to d.
func push(ctx context.Context, host rpc.Network, node sign.PublicKey, d *swarm.Descriptor, theirs position) error {
	lacking := theirs.lacking(d)
	if lacking == nil {
		return nil
	}
	_, reply, err := exchangeMethod.Call(ctx, host, node, positionOf(d), lacking)
	reply.Release()
	return err
}
