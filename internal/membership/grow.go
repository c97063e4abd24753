package membership

import (
	"context"
	"fmt"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// A command waits this many times Timing.Dead for a new generation to open.
const growPatience = 2

// Grow starts a generation with more seats, and waits a while for it to open. Repeating it does no harm.
func (ad *admin) Grow(ctx context.Context, seats int) (api.Change, error) {
	d, err := ad.issuer.issue(ctx, false, func(*swarm.Descriptor, *swarm.Draft) error { return nil })
	switch {
	case err != nil:
		return api.Change{}, err
	case d.Forming():
		return api.Change{}, fault.Conflict.Errorf("the swarm is still forming: it first needs %d storage nodes (see avidp2p swarm ls)", d.Seats())
	case seats == d.Newest().Seats && !d.Newest().Stage.Growing():
		return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("The swarm has %d seats already.", seats)}, nil
	case seats > d.Newest().Seats:
		d = ad.awaitOpened(ctx)
	}
	if seats != d.Newest().Seats {
		v := ad.surveyor.survey(ctx, d, ad.timing.Call, stores)
		if _, err = ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
			v.Descriptor = d // a node that has joined since the survey counts as silent
			return v.Grow(r, seats)
		}); err != nil {
			return api.Change{}, err
		}
	}
	d = ad.awaitOpened(ctx)
	ad.issuer.announce(ctx, d)
	return api.Change{Epoch: d.Epoch(), Message: describeGrowth(d.Newest())}, nil
}

// awaitOpened returns the latest epoch, once that is not growing or the patience is over.
func (ad *admin) awaitOpened(ctx context.Context) *swarm.Descriptor {
	ctx, cancel := context.WithTimeout(ctx, growPatience*ad.timing.Dead)
	defer cancel()
	for {
		changed, d := ad.epochs.changed(), ad.epochs.current()
		if !d.Newest().Stage.Growing() {
			return d
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return d
		}
	}
}

func describeGrowth(gen swarm.Generation) string {
	const convert = "What is stored already keeps its seats until each writer runs `avidp2p pin convert --all`. Buckets convert by themselves."
	if gen.Stage == swarm.Preparing {
		return fmt.Sprintf("Generation %d, with %d seats, is still copying the list of pins, and then takes new data by itself. "+
			"Keep this node running; `avidp2p swarm ls` shows how far it is.\n%s", gen.ID.Number(), gen.Seats, convert)
	}
	return fmt.Sprintf("New data now goes to generation %d, with %d seats, of which %d may fail.\n%s", gen.ID.Number(), gen.Seats, gen.Thresholds().Faults, convert)
}
