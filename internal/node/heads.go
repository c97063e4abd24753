package node

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A claim that is outbid this often in a row has a live rival.
const maxClaimRounds = 5

// term implements stripe.Term.
type term struct {
	node     *Node
	claim    record.Head
	sequence uint64
	value    kzgfree.CID
	hasValue bool
	lost     error
}

// outbid says that a seat has shown a record of a later term.
type outbid struct{ by record.Term }

func (outbid) Error() string { return "another gateway with the same keys has taken over" }

// Claim implements stripe.Store.
func (n *Node) Claim(ctx context.Context, name string) (stripe.Term, error) {
	claim := record.Head{Name: []byte(name)}
	rand.Read(claim.Term.Nonce[:])
	for round := 1; ; round++ {
		claim.Term.Number++
		known, err := n.sendHead(ctx, claim)
		if rival, ok := errors.AsType[outbid](err); ok && round < maxClaimRounds {
			claim.Term.Number = rival.by.Number
			continue
		} else if err != nil {
			return nil, err
		}
		t := &term{node: n, claim: claim}
		var latest record.Head
		for _, head := range known {
			if body := head.Body(); body.Sequence > 0 && body.After(latest) {
				latest, t.value, t.hasValue = body, body.Value, true
			}
		}
		return t, nil
	}
}

// sendHead brings a claim or a value to a quorum, and returns what those seats hold.
func (n *Node) sendHead(ctx context.Context, head record.Head) ([]record.Signed[record.Head], error) {
	signed, err := record.Sign(n.keys.Writer, n.swarm, head)
	if err != nil {
		return nil, err
	}
	records := ownRecords[record.Head]{node: n, known: map[string]record.Signed[record.Head]{string(signed.Bytes()): signed}}
	replies, err := gather(ctx, n, n.writer(), "accepted by", func(ctx context.Context, to target) ([]record.Signed[record.Head], error) {
		reply, err := ask(ctx, n, headMethod, to.node(), wire.Keep{Route: to.route, Record: signed.Bytes()})
		if err != nil {
			return nil, err
		}
		held, err := records.verify(to.node(), reply, func(r record.Signed[record.Head]) bool { return bytes.Equal(r.Body().Name, head.Name) })
		for _, r := range held {
			if later := r.Body().Term; later.Compare(head.Term) > 0 {
				return nil, final{fault.Conflict.Errorf("%w", outbid{later})}
			}
		}
		return held, err
	})
	return slices.Concat(replies...), err
}

func (t *term) Head() (kzgfree.CID, bool) { return t.value, t.hasValue }

func (t *term) Commit(ctx context.Context, value kzgfree.CID) error {
	t.sequence++
	head := t.claim
	head.Sequence, head.Value = t.sequence, value
	err := t.send(ctx, head)
	if err == nil {
		t.value, t.hasValue = value, true
	}
	return err
}

func (t *term) Confirm(ctx context.Context) error { return t.send(ctx, t.claim) }

func (t *term) send(ctx context.Context, head record.Head) error {
	if t.lost != nil {
		return t.lost
	}
	_, err := t.node.sendHead(ctx, head)
	if _, ok := errors.AsType[outbid](err); ok {
		t.lost = err
	}
	return err
}
