package membership

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// issuer is the state of a node that signs epochs.
type issuer struct {
	turn
	// asked is true once a member has answered since the start. Even an epoch
	// that this node signed is not the last if the home came from a backup.
	asked bool
	// forked is true while some member is known to hold a rival epoch.
	forked atomic.Bool
	nudge  wake.Signal // starts the mover's next round early
}

// edit turns d's draft into the next epoch. It may be called again with a later d.
type edit func(d *swarm.Descriptor, r *swarm.Draft) error

// adminKey returns the key that signs the epoch after d. It finishes a rotation
// that was cut short.
func (s *Service) adminKey(d *swarm.Descriptor) (ed25519.PrivateKey, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if next := s.keys.NextAdmin; next != nil && sign.Public(next) == d.Admin() {
		if err := s.home.CommitAdminKey(); err != nil {
			return nil, fmt.Errorf("cannot put the new admin key in place: %w", err)
		}
		s.keys.Admin, s.keys.NextAdmin = next, nil
	}
	_, member := d.Member(s.self)
	switch {
	case s.keys.Admin == nil:
		return nil, fault.Forbidden.Errorf("this node is not the admin: run the command on %s, or copy keys/admin.json from there and restart this daemon", d.Name(d.AdminNode()))
	case sign.Public(s.keys.Admin) != d.Admin():
		return nil, fault.Forbidden.Errorf("this node is not the admin: its keys/admin.json has been rotated out or is another swarm's; run the command on %s, or restore the current key", d.Name(d.AdminNode()))
	case !member:
		return nil, fault.Forbidden.Errorf("this node is not a member, so it cannot be the admin: put keys/admin.json on one that is")
	}
	return s.keys.Admin, nil
}

// acting reports whether this node is the one that issues epochs unasked.
func (s *Service) acting(d *swarm.Descriptor) bool {
	_, err := s.adminKey(d)
	return err == nil && d.AdminNode() == s.self
}

// change issues an epoch and tells the members, so that it holds everywhere by
// the time that a user's command returns. Nodes that are slow learn of it later.
func (s *Service) change(ctx context.Context, e edit) (*swarm.Descriptor, error) {
	d, err := s.issue(ctx, false, e)
	if err == nil {
		s.announce(ctx, d)
	}
	return d, err
}

func (s *Service) announce(ctx context.Context, d *swarm.Descriptor) {
	s.syncWith(ctx, s.others(d, adminFanout), s.timing.Glance)
}

// issue signs and installs the next epoch, unless e changes nothing.
func (s *Service) issue(ctx context.Context, force bool, e edit) (*swarm.Descriptor, error) {
	s.issuer.Lock()
	defer s.issuer.Unlock()
	for {
		if _, err := s.adminKey(s.Current()); err != nil {
			return nil, err
		}
		d, sure, err := s.latest(ctx, force)
		if err != nil {
			return nil, err
		}
		key, err := s.adminKey(d)
		if err != nil {
			return nil, err
		}
		r := d.Draft()
		if err := e(d, r); err != nil {
			return nil, err
		}
		forked := s.issuer.forked.Load()
		if !forked && !r.Changed() {
			return d, nil
		}
		if forked || !sure {
			r.Skip = epochGap
		}
		r.AdminNode = s.self
		r.Tickets = slices.DeleteFunc(r.Tickets, func(t swarm.Ticket) bool { return !t.Live(s.now()) })
		next, err := r.Sign(key)
		if err != nil {
			return nil, err
		}
		if done, err := s.install(d, epoch{next, true}); err != nil {
			return nil, err
		} else if done {
			s.issuer.forked.CompareAndSwap(forked, false)
			return next, nil
		}
	}
}

// latest returns the epoch to build on, and whether there can be no later one.
func (s *Service) latest(ctx context.Context, force bool) (_ *swarm.Descriptor, sure bool, _ error) {
	e := s.epoch.Load()
	if e.own && s.issuer.asked {
		return e.Descriptor, true, nil
	}
	patience := s.timing.Call
	if e.own {
		patience = s.timing.Glance
	}
	var answered map[sign.PublicKey]struct{}
	// A later epoch may name members that have yet to be asked.
	for before := (*epoch)(nil); e != before; before, e = e, s.epoch.Load() {
		answered = s.syncWith(ctx, s.others(e.Descriptor, swarm.MaxMembers), patience)
	}
	if err := ctx.Err(); err != nil {
		return nil, false, fault.Unavailable.Errorf("cut short while asking the members for the latest epoch: %w", err)
	}
	s.issuer.asked = len(answered) > 0
	if e.own {
		return e.Descriptor, true, nil
	}
	var silent []sign.PublicKey
	storage := 0
	for _, m := range e.Members() {
		if _, ok := answered[m.Node]; stores(m) && m.Node != s.self {
			if storage++; !ok {
				silent = append(silent, m.Node)
			}
		}
	}
	if 2*len(silent) > storage && !force {
		return nil, false, fault.Unavailable.Errorf("this admin was restored or moved, so it must hear from half of the other storage nodes before it changes the swarm; %s did not answer: start them, or remove one that is gone for good with --force", names(e.Descriptor, silent))
	}
	// Another node that has the key may be signing an epoch at this moment.
	return e.Descriptor, len(answered) == len(e.Members())-1 && e.AdminNode() == s.self, nil
}

// mendFork handles a node that claims a rival to d or to its parent. Only an
// admin restored while nobody could correct it makes one. If the claim is true,
// the admin overrules both.
func (s *Service) mendFork(ctx context.Context, d *swarm.Descriptor, node sign.PublicKey) {
	if !s.acting(d) {
		return
	}
	// After any failure the lineage is empty, which does not verify.
	_, body, _ := exchangeMethod.Call(ctx, s.host, node, position{})
	defer body.Release()
	lineage, _ := codec.Unmarshal[[][]byte](body.Bytes(), maxLineageBytes)
	theirs, err := swarm.VerifyLineage(s.id, lineage)
	// A retired key can sign a rival at will, so only the present one counts.
	if err != nil || theirs.Admin() != d.Admin() || !d.Conflicts(theirs.Epoch(), theirs.Hash()) && !theirs.Conflicts(d.Epoch(), d.Hash()) {
		return
	}
	if s.Current() == d && !s.issuer.forked.Swap(true) {
		s.log.Warn("a member holds an epoch that this admin has lost; overruling it, so check `avidp2p swarm ls` for changes to make again", "node", d.Name(node))
		s.issuer.nudge.Send()
	}
}

// names lists a few nodes for a message.
func names(d *swarm.Descriptor, nodes []sign.PublicKey) string {
	const most = 5
	var shown []string
	for _, node := range nodes[:min(len(nodes), most)] {
		shown = append(shown, d.Name(node))
	}
	if len(nodes) > most {
		shown = append(shown, fmt.Sprint(len(nodes)-most, " more"))
	}
	return fault.List(shown)
}
