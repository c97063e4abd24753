package membership

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Remove starts to drain a live storage node, and removes any other member at
// once. The admin's own node is drained but stays a member.
func (ad *admin) Remove(ctx context.Context, req api.RemoveRequest) (api.Removal, error) {
	var m swarm.Member
	// An epoch that changes nothing checks the request against the latest one.
	d, err := ad.issuer.issue(ctx, req.Force, func(d *swarm.Descriptor, _ *swarm.Draft) (err error) {
		switch m, err = d.Find(req.Peer); {
		case err != nil:
			return err
		case m.Node == ad.self && !stores(m):
			return fault.Forbidden.Errorf("%s is the admin's node: copy keys/admin.json to another member, restart that one, and remove %[1]s from there", m.Name)
		case stores(m) && !d.Forming():
			return markLeaving(d, d.Draft(), m)
		}
		return nil
	})
	if err != nil {
		return api.Removal{}, err
	}
	out := api.Removal{PeerID: swarm.PeerID(m.Node), Name: m.Name}
	holds := stores(m) && !d.Forming()
	if holds && !req.Force {
		if out.Draining, err = ad.alive(ctx, m.Node); err != nil {
			return api.Removal{}, err
		}
	}
	if out.Draining {
		d, err = ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
			if m, ok := d.Member(m.Node); ok {
				return markLeaving(d, r, m)
			}
			return nil
		})
	} else {
		if holds && !req.Force {
			if dead := ad.surveyor.survey(ctx, d, ad.timing.Call, stores).endangered(m.Node); dead != nil {
				return api.Removal{}, fault.Unavailable.Errorf("%s is down, as well as %s, which is more than a group can lose: removing it now could lose data for good; bring one of them back first, or use --force if none will return", m.Name, names(d, dead))
			}
		}
		d, err = ad.evict(ctx, m.Node, req.Force)
	}
	if err != nil {
		return api.Removal{}, err
	}
	out.Epoch = d.Epoch()
	switch {
	case m.Node == ad.self:
		out.Message = fmt.Sprintf("%s is giving up its seats. It stays a member, because it is the admin's node; keep it on until `avidp2p swarm ls` shows it as a writer.", m.Name)
	case out.Draining:
		out.Message = fmt.Sprintf("%s is handing over its seats. Keep it and this node on; it is safe to switch off once `avidp2p swarm ls` no longer lists it.", m.Name)
	case holds:
		out.Message = fmt.Sprintf("%s is removed, and other nodes are rebuilding its shares. Until they are ready, its groups can take one failure fewer (see `avidp2p swarm ls`).", m.Name)
	default:
		out.Message = fmt.Sprintf("%s is removed. It held no shares, and is safe to switch off.", m.Name)
	}
	return out, nil
}

// alive keeps asking for a while, because a node that has just restarted would
// otherwise lose its shares.
func (ad *admin) alive(ctx context.Context, node sign.PublicKey) (bool, error) {
	for start := time.Now(); ; {
		_, err := ad.surveyor.accountOf(ctx, node)
		if err != nil && !wake.Sleep(ctx, ad.timing.Resync) {
			return false, fault.Unavailable.Errorf("cut short, and nothing was removed: %w", ctx.Err())
		}
		if err == nil || time.Since(start) > ad.timing.Probe {
			return err == nil, nil
		}
	}
}

func markLeaving(d *swarm.Descriptor, r *swarm.Draft, m swarm.Member) error {
	if left := len(placeable(d)) - 1; m.Placeable() && left < d.Seats() {
		return fault.Forbidden.Errorf("removing %s would leave %d storage nodes, too few for %d seats: first add another with `avidp2p swarm invite` and `avidp2p daemon --join`", m.Name, left, d.Seats())
	}
	m.Leaving = true
	r.SetMember(m)
	return nil
}

// evict gives all of a node's seats to others at once, and releases it. That
// takes a second epoch where a successor is a learner for another seat.
func (ad *admin) evict(ctx context.Context, node sign.PublicKey, force bool) (*swarm.Descriptor, error) {
	for range maxEvictionEpochs {
		done := false
		d, err := ad.issuer.issue(ctx, force, func(d *swarm.Descriptor, r *swarm.Draft) error {
			r.AdminNode, done = ad.self, true
			m, ok := d.Member(node)
			if !ok {
				return nil
			}
			if stores(m) && !d.Forming() {
				if err := markLeaving(d, r, m); err != nil {
					return err
				}
				r.Plan()
			}
			for g, group := range r.Groups {
				if seat := slices.Index(group.Seats, node); seat >= 0 && !r.Switch(swarm.GroupID(g), seat) {
					done = false
				}
			}
			if done {
				release(r, node)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		if done {
			ad.issuer.announce(ctx, d)
			return d, nil
		}
	}
	return nil, fault.Unavailable.Errorf("some seats of %s have no successor yet: run the command again", ad.epochs.current().Name(node))
}
