package membership

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/p2p"
)

// joiner gets a starting node its first descriptor, or redeems its invite.
type joiner struct {
	*env
	keys        *keyring
	epochs      *epochs
	syncer      *syncer
	surveyor    *surveyor
	openNetwork rpc.Opener
}

// enter leaves the service with a descriptor, by whatever means it takes.
func (j *joiner) enter(ctx context.Context, invite *swarm.Invite) error {
	var addrs []string
	if invite != nil {
		for _, c := range invite.Contacts {
			for _, addr := range c.Addrs {
				addrs = append(addrs, addr.String()+"/p2p/"+swarm.PeerID(c.Node))
			}
		}
	}
	addrs = append(addrs, j.settings.Peers...)
	d := j.epochs.current()
	if invite == nil || invite.Key == nil || j.joinedBy(d, *invite) {
		if err := j.syncer.addAddrs(addrs); err != nil || d != nil {
			return err
		}
		return j.restore(ctx)
	}

	refusal := j.redeem(ctx, *invite, addrs)
	if err := j.syncer.addAddrs(addrs); err != nil {
		return err
	}
	// Even after a refusal this node may be a member, by an earlier attempt whose
	// answer was lost.
	patience := j.timing.Join
	if refusal != nil {
		patience = 0
	}
	err := j.fetch(ctx, patience, func(d *swarm.Descriptor) bool {
		return isMember(d, j.self) && (refusal != nil || j.joinedBy(d, *invite))
	})
	switch {
	case err == nil && refusal != nil && !j.joinedBy(j.epochs.current(), *invite):
		j.log.Warn("going on as the member that this node was, without the invite", "error", refusal)
	case err != nil && refusal != nil:
		return refusal
	case err != nil:
		return fault.Unavailable.Errorf("this node was admitted, but could not fetch the swarm's descriptor (%w): run the same command again", err)
	}
	return nil
}

// joinedBy reports whether d shows that the invite has nothing more to give.
func (j *joiner) joinedBy(d *swarm.Descriptor, invite swarm.Invite) bool {
	if !isMember(d, j.self) || d.Epoch() < invite.Epoch {
		return false
	}
	t, unused := d.Ticket(sign.Public(invite.Key))
	return !unused || !t.Live(j.now())
}

// restore fetches the descriptor for a guest, or for a home that has only keys/.
func (j *joiner) restore(ctx context.Context) error {
	if len(j.syncer.given) == 0 {
		return fault.Unavailable.Errorf("the home %s has keys but no descriptor of their swarm: start it with --peer ADDRESS, using an address that `avidp2p status` shows on any other member", j.home)
	}
	err := j.fetch(ctx, j.timing.Join, func(d *swarm.Descriptor) bool { return d != nil })
	switch {
	case err == nil:
		return nil
	case errors.Is(err, p2p.ErrRefused):
		return fault.Forbidden.Errorf("cannot enter swarm %s (%w): check that the address is of that swarm; a node that was removed needs a new invite", j.id, err)
	}
	return fault.Unavailable.Errorf("cannot reach swarm %s (%w): check that the node is up, or give another's address with --peer", j.id, err)
}

// fetch asks the given nodes for their epoch until the current one is enough.
// It asks once even without patience, and not again once all have refused.
func (j *joiner) fetch(ctx context.Context, patience time.Duration, enough func(*swarm.Descriptor) bool) error {
	for start := time.Now(); !enough(j.epochs.current()); {
		errs := firstSuccess(ctx, j.syncer.given, func(ctx context.Context, node sign.PublicKey) error {
			err := j.syncer.exchange(ctx, node)
			if enough(j.epochs.current()) {
				return nil
			} else if err == nil {
				err = errors.New("it has not heard of this node yet")
			}
			return err
		})
		if errs == nil {
			break
		}
		hopeless := !slices.ContainsFunc(errs, func(err error) bool { return !errors.Is(err, p2p.ErrRefused) })
		if hopeless && time.Since(start) >= min(patience, j.timing.Glance) || time.Since(start) >= patience || !wake.Sleep(ctx, j.timing.Resync) {
			return errs[0]
		}
	}
	return nil
}

// firstSuccess tries all the nodes at once. It returns nil as soon as one
// succeeds, and else their errors in order.
func firstSuccess(ctx context.Context, nodes []sign.PublicKey, try func(context.Context, sign.PublicKey) error) []error {
	if len(nodes) == 0 {
		return []error{errors.New("no address is known")}
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	errs, finished := make([]error, len(nodes)), make(chan int, len(nodes))
	for i, node := range nodes {
		go func() {
			errs[i] = try(ctx, node)
			finished <- i
		}()
	}
	succeeded := false
	for range nodes {
		if errs[<-finished] == nil {
			succeeded = true
			cancel()
		}
	}
	if succeeded {
		return nil
	}
	return errs
}

// redeem presents this node to the admin, from a host that has the invite's
// throwaway identity, since the gate knows no other.
func (j *joiner) redeem(ctx context.Context, invite swarm.Invite, addrs []string) error {
	cfg := p2p.Config{Identity: invite.Key, Swarm: j.id, PSK: j.keys.get().PSK, Peers: addrs}
	if loopbackOnly(j.settings.Listen) {
		cfg.Listen = []string{"/ip4/127.0.0.1/tcp/0"} // which holds its dials to loopback too
	}
	host, err := j.openNetwork(cfg, p2p.Policy{})
	if err != nil {
		return err
	}
	defer host.Close()
	a := newApplication(j.keys.get(), invite.Key, j.surveyor.ownAccount())
	nodes := slices.DeleteFunc(nodesOf(addrs), func(node sign.PublicKey) bool { return node == j.self })
	for start := time.Now(); ; {
		errs := firstSuccess(ctx, nodes, func(ctx context.Context, node sign.PublicKey) error {
			ctx, cancel := context.WithTimeout(ctx, 4*j.timing.Call)
			defer cancel()
			_, _, err := joinMethod.Call(ctx, host, node, a)
			return err
		})
		if errs == nil {
			return nil
		}
		// The first contact is the admin's node, whose word is final. Another may
		// refuse only because it is behind.
		verdict := errs[0]
		// Only the admin finds a node too old, whoever brings its answer.
		if i := slices.IndexFunc(errs, fault.Conflict.Is); i > 0 && fault.Unavailable.Is(verdict) && time.Since(start) >= j.timing.Join {
			return errs[i]
		}
		final := errors.Is(verdict, p2p.ErrRefused) || !fault.Unavailable.Is(verdict)
		if !final && time.Since(start) < j.timing.Join && j.now().Before(invite.Expires) && wake.Sleep(ctx, j.timing.Resync) {
			continue
		}
		switch {
		case j.now().After(invite.Expires):
			return errInviteExpired(invite.Expires)
		case errors.Is(verdict, p2p.ErrRefused), !final && slices.ContainsFunc(errs, func(err error) bool { return errors.Is(err, p2p.ErrRefused) || fault.Forbidden.Is(err) }):
			return errInviteSpent
		case final:
			return verdict
		}
		return fault.Unavailable.Errorf("the admin's node did not take the invite, and must be on for a node to join (%w): start it, or give its new address with --peer, and try the same invite again", verdict)
	}
}

func loopbackOnly(listen []string) bool {
	return len(listen) > 0 && !slices.ContainsFunc(listen, func(text string) bool {
		addr, err := multiaddr.NewMultiaddr(text)
		return err != nil || !manet.IsIPLoopback(addr)
	})
}

func isMember(d *swarm.Descriptor, node sign.PublicKey) bool {
	if d == nil {
		return false
	}
	_, ok := d.Member(node)
	return ok
}
