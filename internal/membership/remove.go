package membership

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/moves"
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
	seats, _ := d.Load()
	alive := out.Draining
	if !alive {
		d, err = ad.evict(ctx, m.Node, req.Force)
		alive = errors.Is(err, errAnswers)
		out.Draining = alive || errors.Is(err, errCopyFirst)
	}
	if out.Draining {
		d, err = ad.issuer.change(ctx, func(d *swarm.Descriptor, r *swarm.Draft) error {
			if m, ok := d.Member(m.Node); ok {
				return markLeaving(d, r, m)
			}
			return nil
		})
	}
	if err != nil {
		return api.Removal{}, err
	}
	out.Epoch = d.Epoch()
	switch {
	case m.Node == ad.self:
		out.Message = fmt.Sprintf("%s is giving up its seats. It stays a member, because it is the admin's node; keep it on until `avidp2p swarm ls` shows it as a writer.", m.Name)
	case out.Draining && !alive:
		out.Message = fmt.Sprintf("%s is down, and other nodes in its groups are full or lack shares. So its seats are being copied before they move, and it stays listed until its groups are whole (see `avidp2p swarm ls`).", m.Name)
	case out.Draining:
		out.Message = fmt.Sprintf("%s is handing over its seats. Keep it and this node on; it is safe to switch off once `avidp2p swarm ls` no longer lists it.", m.Name)
	case holds && seats[m.Node] == 0:
		out.Message = fmt.Sprintf("%s is removed. Other nodes have its seats already.", m.Name)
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
	if left := len(d.Placeable()) - 1; m.Placeable() && left < d.Newest().Seats {
		return fault.Forbidden.Errorf("removing %s would leave %d storage nodes, too few for %d seats: first add another with `avidp2p swarm invite` and `avidp2p daemon --join`", m.Name, left, d.Newest().Seats)
	}
	m.Leaving = true
	r.SetMember(m)
	return nil
}

var (
	errCopyFirst = errors.New("the node's seats can be copied, but not given up")
	errAnswers   = errors.New("the node answers after all")
	errOutdated  = errors.New("the survey is of an earlier epoch")
)

// evict gives all of a node's seats to others at once, and releases it. Unless forced,
// it begins only at an epoch at which a survey has shown that to be safe.
func (ad *admin) evict(ctx context.Context, node sign.PublicKey, force bool) (*swarm.Descriptor, error) {
	begun := false
	for range maxEvictionEpochs {
		v, err := ad.surveyToEvict(ctx, node, !force && !begun)
		if err != nil {
			return nil, err
		}
		done := false
		d, err := ad.issuer.issue(ctx, force, func(d *swarm.Descriptor, r *swarm.Draft) error {
			r.AdminNode, done = ad.self, true
			if m, _ := d.Member(node); stores(m) && !d.Forming() {
				if d != v.Descriptor && !force && !begun {
					return errOutdated
				}
				if err := markLeaving(d, r, m); err != nil {
					return err
				}
				v.Descriptor = d
				done = v.Evict(r, node)
			}
			if done {
				moves.Release(r, node)
			}
			return nil
		})
		switch {
		case errors.Is(err, errOutdated):
		case err != nil:
			return nil, err
		case done:
			ad.issuer.announce(ctx, d)
			return d, nil
		default:
			begun = true
		}
	}
	return nil, fault.Unavailable.Errorf("some seats of %s have no successor yet: run the command again", ad.epochs.current().Name(node))
}

// surveyToEvict finds out which nodes are fit to follow a node. If careful, it also
// refuses while the swarm may need that node's disk.
func (ad *admin) surveyToEvict(ctx context.Context, node sign.PublicKey, careful bool) (moves.Survey, error) {
	for start := time.Now(); ; {
		d := ad.epochs.current()
		if m, _ := d.Member(node); !stores(m) || d.Forming() {
			return moves.Survey{Descriptor: d}, nil
		}
		// It may have been this node's own line that was down. So the node has to be silent
		// in the very survey in which the others answer.
		v := ad.surveyor.survey(ctx, d, ad.timing.Call, func(m swarm.Member) bool { return stores(m) && (careful || m.Node != node) }).Survey
		if err := ctx.Err(); err != nil {
			return v, fault.Unavailable.Errorf("cut short while asking the members: %w", err)
		}
		var risk moves.Risk
		if careful {
			ad.mover.withPlanner(func(p *moves.Planner) { risk = p.RiskOfRemoving(v, node) })
		}
		switch {
		case !v.Silent(node):
			return v, errAnswers
		case risk.Others == nil:
			return v, nil
		case risk.Copyable:
			return v, errCopyFirst
		// Every seat of a group catches up for a moment after one of them has moved.
		case time.Since(start) > 2*ad.timing.Probe || !wake.Sleep(ctx, ad.timing.Busy):
			return v, refuseRemoval(v, node, risk)
		}
	}
}

func refuseRemoval(v moves.Survey, node sign.PublicKey, risk moves.Risk) error {
	var others []string
	for _, other := range risk.Others {
		others = append(others, fmt.Sprintf("%s (%s)", v.Name(other), v.Reports.FaultOf(other, risk.Group, v.Group(risk.Group).View)))
	}
	const remedy = "wait until `avidp2p swarm ls` shows them ready, bring a node that is down back, or use --force if none will return"
	if !slices.Contains(v.Group(risk.Group).Seats, node) {
		return fault.Unavailable.Errorf("%s is down, and may hold shares that a group still needs, because of %s: %s", v.Name(node), fault.List(others), remedy)
	}
	return fault.Unavailable.Errorf("%s is down and counts as a fault, as well as %s, which is more than a group can lose: removing it now could lose data for good; %s", v.Name(node), fault.List(others), remedy)
}
