package membership

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// offerer offers this node's storage to a public swarm. Its state is a file.
type offerer struct {
	*env
	keys     *keyring
	epochs   *epochs
	surveyor *surveyor
}

func (o *offerer) offer(ctx context.Context) (api.Change, error) {
	d := o.epochs.current()
	if m, _ := d.Member(o.self); stores(m) {
		return api.Change{Epoch: d.Epoch(), Message: "This node stores for the swarm already."}, nil
	}
	if !d.Public() {
		return api.Change{}, fault.Forbidden.Errorf("a private swarm takes no offers: ask its admin for a storage invite, and restart with `avidp2p daemon --join INVITE`")
	}
	if err := durable.Replace(swarmFile(o.home, "offer"), nil); err != nil {
		return api.Change{}, fmt.Errorf("cannot save the offer: %w", err)
	}
	state := "The offer has reached the admin"
	if err := o.sendOffer(ctx, d); err != nil {
		state = "The admin's node did not answer, so this node will keep offering to the admin"
	}
	return api.Change{Epoch: d.Epoch(), Message: fmt.Sprintf("%s, who accepts it with: avidp2p swarm admit %s", state, swarm.PeerID(o.self))}, nil
}

func (o *offerer) sendOffer(ctx context.Context, d *swarm.Descriptor) error {
	ctx, cancel := context.WithTimeout(ctx, o.timing.Call)
	defer cancel()
	_, _, err := offerMethod.Call(ctx, o.host, d.AdminNode(), newApplication(o.keys.get(), nil, o.surveyor.ownAccount()))
	return err
}

func (o *offerer) repeatOffer(ctx context.Context) {
	path := swarmFile(o.home, "offer")
	for {
		changed, d := o.epochs.changed(), o.epochs.current()
		if m, _ := d.Member(o.self); stores(m) {
			_ = os.Remove(path) // there is usually none
		} else if exists(path) {
			if err := o.sendOffer(ctx, d); err != nil {
				o.log.Debug("cannot offer storage", "error", err)
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-time.After(o.timing.Offer):
		}
	}
}
