package writer

import (
	"context"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// Confirm implements stripe.Store.
//
// A listing shows a seal that one seat has. If its gateway has crashed, it looks for the seal at
// a quorum when it returns, and unpins if it finds none. Once k seats have the seal, it is found.
//
// The seal can also spread after that look, while the unpin is held up. So that gateway looks
// behind a fence, and a seat counts here only if it has the seal and then no fence. The two
// quorums share an honest seat, which cannot have had each of the two before the other.
func (p *pins) Confirm(ctx context.Context, id avid.PinID) error {
	seal, err := p.findSeal(ctx, id)
	if err != nil {
		return err
	}
	grant := seal.Body().Grant
	fence, err := record.Sign(p.key, p.swarm, rules.Fence(grant))
	if err != nil {
		return err
	}
	records := &ownRecords[record.Seal]{signer: p.signer}
	_, err = quorum.Gather(ctx, p.client, p.home(), "confirmed by", func(ctx context.Context, to quorum.Target) (none struct{}, _ error) {
		if answer, err := p.askSeal(ctx, to, id, nil, records); err != nil {
			return none, err
		} else if !answer.Sealed {
			return none, fault.Other.Errorf("it does not have pin %v yet", id)
		} else if grant.Number == 0 {
			return none, nil
		}
		reply, err := quorum.Ask(ctx, p.client, method.Tombstones, to.Node(), wire.Tombstones{Route: to.Route, Pins: []avid.PinID{record.PinOf(fence)}})
		if err == nil && len(reply.Records) > 0 {
			err = fault.Other.Errorf("the put of pin %v was given up, so put that version again", id)
		}
		return none, err
	})
	return err
}

// sealedBehindFence reports whether any seat of a quorum has a numbered pin's seal once it has the
// fence. If none has, then no prune has counted on that pin, and none will.
func (p *pins) sealedBehindFence(ctx context.Context, grant record.Grant, id avid.PinID) (bool, error) {
	fence, err := record.Sign(p.key, p.swarm, rules.Fence(grant))
	if err != nil {
		return false, err
	}
	records := &ownRecords[record.Seal]{signer: p.signer}
	answers, err := quorum.Gather(ctx, p.client, p.home(), "listed by", func(ctx context.Context, to quorum.Target) (rules.SealAnswer, error) {
		return p.askSeal(ctx, to, id, fence.Bytes(), records)
	})
	return slices.ContainsFunc(answers, func(a rules.SealAnswer) bool { return a.Sealed }), err
}

// askSeal asks one seat for a pin's seal. It first gives it the fence, unless that is nil.
func (s signer) askSeal(ctx context.Context, to quorum.Target, pin avid.PinID, fence []byte, records *ownRecords[record.Seal]) (none rules.SealAnswer, _ error) {
	if fence != nil {
		asOf := wire.Route{View: s.client.Members.Current().Epoch()}
		if _, err := quorum.Ask(ctx, s.client, method.Unpin, to.Node(), wire.Keep{Route: asOf, Record: fence}); err != nil {
			return none, err
		}
	}
	reply, err := quorum.Ask(ctx, s.client, method.Seals, to.Node(), wire.Seals{Route: to.Route, Pass: s.pass(), Pin: &pin, Limit: 1})
	if err != nil {
		return none, err
	}
	seals, err := records.verify(to.Node(), reply, func(seal rules.Seal) bool { return record.PinOf(seal) == pin })
	return rules.SealAnswer{Sealed: len(seals) > 0, Since: reply.Since}, err
}
