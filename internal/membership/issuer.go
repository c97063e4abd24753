package membership

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// issuer signs epochs, one at a time, on a node that has the admin key.
type issuer struct {
	*env
	keys   *keyring
	epochs *epochs
	syncer *syncer
	// forked is true while some member is known to hold a rival epoch.
	forked atomic.Bool
	// rival is that epoch, if it has a level or a step of growth that the next must not lack.
	rival atomic.Pointer[swarm.Descriptor]
	nudge wake.Signal // starts the mover's next round early

	issuing task.Lock
	// asked is true once a member has answered since the start. Even an epoch
	// that this node signed is not the last if the home came from a backup.
	asked bool
}

// edit turns d's draft into the next epoch. It may be called again with a later d.
type edit func(d *swarm.Descriptor, r *swarm.Draft) error

// acting reports whether this node is the one that issues epochs unasked.
func (is *issuer) acting(d *swarm.Descriptor) bool {
	_, err := is.keys.adminKey(d)
	return err == nil && d.AdminNode() == is.self
}

// change issues an epoch and tells the members, so that it holds everywhere by
// the time that a user's command returns. Nodes that are slow learn of it later.
func (is *issuer) change(ctx context.Context, e edit) (*swarm.Descriptor, error) {
	d, err := is.issue(ctx, false, e)
	if err == nil {
		is.announce(ctx, d)
	}
	return d, err
}

func (is *issuer) announce(ctx context.Context, d *swarm.Descriptor) {
	is.syncer.syncWith(ctx, is.syncer.others(d, adminFanout), is.timing.Glance)
}

// issue signs and installs the next epoch, unless e changes nothing.
func (is *issuer) issue(ctx context.Context, force bool, e edit) (*swarm.Descriptor, error) {
	is.issuing.Lock()
	defer is.issuing.Unlock()
	for {
		if _, err := is.keys.adminKey(is.epochs.current()); err != nil {
			return nil, err
		}
		d, sure, err := is.latest(ctx, force)
		if err != nil {
			return nil, err
		}
		key, err := is.keys.adminKey(d)
		if err != nil {
			return nil, err
		}
		base, rival := d, cmp.Or(is.rival.Load(), d)
		if rival.Outgrows(d) && rival.Admin() == d.Admin() { // its generation may hold data by now
			base = rival
		}
		r := base.Draft()
		if err := e(base, r); err != nil {
			return nil, err
		}
		forked := is.forked.Load() || base != d
		if !forked && !r.Changed() {
			return d, nil
		}
		r.Level = max(r.Level, d.Level(), rival.Level())
		if forked || !sure {
			r.Skip = epochGap + max(d.Epoch(), base.Epoch()) - base.Epoch()
		}
		r.AdminNode = is.self
		r.Tickets = slices.DeleteFunc(r.Tickets, func(t swarm.Ticket) bool { return !t.Live(is.now()) })
		next, err := r.Sign(key)
		if err != nil {
			return nil, err
		}
		if done, err := is.epochs.install(d, epoch{next, true}); err != nil {
			return nil, err
		} else if done {
			is.forked.CompareAndSwap(forked, false)
			return next, nil
		}
	}
}

// latest returns the epoch to build on, and whether there can be no later one.
func (is *issuer) latest(ctx context.Context, force bool) (_ *swarm.Descriptor, sure bool, _ error) {
	e := is.epochs.held.Load()
	if e.own && is.asked {
		return e.Descriptor, true, nil
	}
	patience := is.timing.Call
	if e.own {
		patience = is.timing.Glance
	}
	var answered map[sign.PublicKey]struct{}
	// A later epoch may name members that have yet to be asked.
	for before := (*epoch)(nil); e != before; before, e = e, is.epochs.held.Load() {
		answered = is.syncer.syncWith(ctx, is.syncer.others(e.Descriptor, swarm.MaxMembers), patience)
	}
	if err := ctx.Err(); err != nil {
		return nil, false, fault.Unavailable.Errorf("cut short while asking the members for the latest epoch: %w", err)
	}
	is.asked = len(answered) > 0
	if e.own {
		return e.Descriptor, true, nil
	}
	var silent []sign.PublicKey
	storage := 0
	for _, m := range e.Members() {
		if _, ok := answered[m.Node]; stores(m) && m.Node != is.self {
			if storage++; !ok {
				silent = append(silent, m.Node)
			}
		}
	}
	if 2*len(silent) > storage && !force {
		return nil, false, fault.Unavailable.Errorf("this admin was restored or moved, so it must hear from half of the other storage nodes before it changes the swarm; %s did not answer: start them, or remove one that is gone for good with --force", names(e.Descriptor, silent))
	}
	// Another node that has the key may be signing an epoch at this moment.
	return e.Descriptor, len(answered) == len(e.Members())-1 && e.AdminNode() == is.self, nil
}

// mendFork handles a node that claims a rival to d. Only an
// admin restored while nobody could correct it makes one. If the claim is true,
// the admin overrules both.
func (is *issuer) mendFork(ctx context.Context, d *swarm.Descriptor, node sign.PublicKey) {
	if !is.acting(d) {
		return
	}
	// After any failure the lineage is empty, which does not verify.
	_, body, _ := exchangeMethod.Call(ctx, is.host, node, position{})
	defer body.Release()
	lineage, _ := codec.Unmarshal[[][]byte](body.Bytes(), maxLineageBytes)
	theirs, err := swarm.VerifyLineage(is.id, lineage)
	// A retired key can sign a rival at will, so only the present one counts.
	if err != nil || theirs.Admin() != d.Admin() || !d.Rivals(theirs) {
		return
	}
	if best := cmp.Or(is.rival.Load(), d); theirs.Level() > best.Level() || theirs.Outgrows(best) {
		is.rival.Store(theirs)
	}
	if is.epochs.current() == d && !is.forked.Swap(true) {
		is.log.Warn("a member holds an epoch that this admin has lost; overruling it, so check `avidp2p swarm ls` for changes to make again", "node", d.Name(node))
		is.nudge.Send()
	}
}
