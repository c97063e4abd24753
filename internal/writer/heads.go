package writer

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A claim that is outbid this often in a row has a live rival.
const maxClaimRounds = 5

// heads claims and commits the writer's heads.
type heads struct {
	signer
	now func() time.Time
}

// term implements stripe.Term.
type term struct {
	heads    *heads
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
func (h *heads) Claim(ctx context.Context, name string) (stripe.Term, error) {
	claim := record.Head{Name: []byte(name)}
	rand.Read(claim.Term.Nonce[:])
	for round := 1; ; round++ {
		claim.Term.Number++
		held, err := h.send(ctx, claim)
		if rival, ok := errors.AsType[outbid](err); ok && round < maxClaimRounds {
			claim.Term.Number = rival.by.Number
			continue
		} else if err != nil {
			return nil, err
		}
		latest, found := rules.Latest(held)
		return &term{heads: h, claim: claim, value: latest.Value, hasValue: found}, nil
	}
}

// send brings a claim or a value to a quorum, and returns what those seats hold.
func (h *heads) send(ctx context.Context, head record.Head) ([]rules.Head, error) {
	signed, err := record.Sign(h.key, h.swarm, head)
	if err != nil {
		return nil, err
	}
	records := ownRecords[record.Head]{signer: h.signer, known: map[string]rules.Head{string(signed.Bytes()): signed}}
	replies, err := quorum.Gather(ctx, h.client, h.home(), "accepted by", func(ctx context.Context, to quorum.Target) ([]rules.Head, error) {
		reply, err := quorum.Ask(ctx, h.client, method.Head, to.Node(), wire.Keep{Route: to.Route, Record: signed.Bytes()})
		if err != nil {
			return nil, err
		}
		held, err := records.verify(to.Node(), reply, func(r rules.Head) bool { return bytes.Equal(r.Body().Name, head.Name) })
		for _, shown := range held {
			if err := rules.CheckTerm(shown.Body().Term, h.now()); err != nil {
				return nil, err
			}
		}
		if later, lost := rules.Outbid(head.Term, held); lost {
			return nil, quorum.Final{Err: fault.Conflict.Errorf("%w", outbid{later})}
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
	_, err := t.heads.send(ctx, head)
	if _, ok := errors.AsType[outbid](err); ok {
		t.lost = err
	}
	return err
}
