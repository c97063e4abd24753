package writer

import (
	"context"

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
func (p *pins) Confirm(ctx context.Context, id avid.PinID) error {
	if _, err := p.findSeal(ctx, id); err != nil {
		return err
	}
	pass, err := record.Sign(p.key, p.swarm, record.Pass{Node: p.client.Self()})
	if err != nil {
		return err
	}
	records := ownRecords[record.Seal]{signer: p.signer}
	_, err = quorum.Gather(ctx, p.client, p.home(), "confirmed by", func(ctx context.Context, to quorum.Target) ([]rules.Seal, error) {
		reply, err := quorum.Ask(ctx, p.client, method.Seals, to.Node(), wire.Seals{Route: to.Route, Pass: pass.Bytes(), Pin: &id, Limit: 1})
		if err != nil {
			return nil, err
		}
		seals, err := records.verify(to.Node(), reply, func(seal rules.Seal) bool { return record.PinOf(seal) == id })
		if err == nil && len(seals) == 0 {
			err = fault.Other.Errorf("it does not have pin %v yet", id)
		}
		return seals, err
	})
	return err
}
