package writer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// Unpin implements stripe.Store.
func (p *pins) Unpin(ctx context.Context, id avid.PinID) error {
	seal, err := p.findSeal(ctx, id)
	if err != nil {
		return err
	}
	return p.unpin(ctx, seal.Body().Grant)
}

func (p *pins) unpin(ctx context.Context, grant record.Grant) error {
	unpin, err := p.prepareUnpin(ctx, grant)
	if err != nil {
		return err
	}
	if err = p.sendUnpin(ctx, unpin); err != nil {
		p.unfinished(unpin)
		return fault.Unavailable.Errorf("the unpin has been sent and may take effect; remove the pin again if it is still listed later: %w", err)
	}
	return nil
}

// prepareUnpin signs an unpin, unless seats might refuse it. Retention is for the seats'
// clocks to judge, so it asks for those.
func (p *pins) prepareUnpin(ctx context.Context, grant record.Grant) (rules.Tombstone, error) {
	d, err := p.client.Formed()
	var clocks []time.Time
	if err == nil && grant.RetainUntil != 0 {
		clocks, _, err = p.askClocks(ctx, "allowed by", func(now time.Time) error { return rules.CheckEnded(grant, now) })
	}
	if err != nil {
		return rules.Tombstone{}, err
	}
	return record.Sign(p.key, p.swarm, rules.NewUnpin(d, grant, clocks))
}

// askClocks returns the times on a quorum of the writer's seats, each of which passes the
// check. This node's clock stands in for a seat that is too old to tell its own.
func (p *pins) askClocks(ctx context.Context, verb string, check func(time.Time) error) ([]time.Time, avid.Thresholds, error) {
	return quorum.GatherUntil(ctx, p.client, p.home(), verb, func(ctx context.Context, to quorum.Target) (time.Time, error) {
		reply, err := quorum.Ask(ctx, p.client, method.Status, to.Node(), wire.Status{})
		if err != nil {
			return time.Time{}, err
		}
		now := p.now()
		if reply.Time != 0 {
			now = time.Unix(reply.Time, 0)
		}
		return now, check(now)
	}, quorum.AnyQuorum)
}

// sendUnpin brings an unpin to a quorum of every group. If another generation has become active meanwhile,
// its seats may have inherited before the unpin reached the old ones, so it goes round again.
func (p *pins) sendUnpin(ctx context.Context, unpin rules.Tombstone) error {
	delivery := &unpinDelivery{client: p.client, unpin: unpin, nodes: map[sign.PublicKey]*unpinAtNode{}}
	for {
		d, err := p.client.Formed()
		if err == nil {
			err = delivery.toAll(ctx, d)
		}
		if err != nil {
			return err
		}
		if p.client.Members.Current().Active().ID == d.Active().ID {
			p.unpinned(unpin)
			return nil
		}
	}
}

func (u *unpinDelivery) toAll(ctx context.Context, d *swarm.Descriptor) error {
	group, ctx := errgroup.WithContext(ctx)
	// One group stands for all that have the same holders. The writer's own are followed
	// in any case, should they be reseated, since listings go by them.
	alike := map[string]bool{}
	for g := range d.GroupIDs() {
		holders := slices.SortedFunc(slices.Values(d.Group(g).Seats), func(a, b sign.PublicKey) int { return bytes.Compare(a[:], b[:]) })
		if name := fmt.Sprintf("%x", holders); !alike[name] || d.Covers(g, u.unpin.Writer()) {
			alike[name] = true
			group.Go(func() error { return u.toGroup(ctx, d, g) })
		}
	}
	return group.Wait()
}

// toGroup does without a quorum of a superseded group that has too many seats down. Such a group
// keeps no seals, so no listing goes by it, and its seats find the unpin in their peers' journals.
// Else one retained pin could hold every removal to the margin of the oldest generation, for years.
// The same goes for a group that is Preparing, which has yet to inherit all that the old seats take.
func (u *unpinDelivery) toGroup(ctx context.Context, d *swarm.Descriptor, g swarm.GroupID) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var beyond atomic.Bool
	idle := d.Superseded(g) || d.GenerationOf(g).Stage == swarm.Preparing
	_, err := quorum.Gather(ctx, u.client, quorum.Group(g), "unpinned on", func(ctx context.Context, to quorum.Target) (struct{}, error) {
		none, err := u.tell(ctx, to)
		if idle && u.client.Peers.Where(to.Seats, quorum.Peer.Doubtful).Len() > d.Thresholds(g).Faults {
			beyond.Store(true)
			cancel()
		}
		return none, err
	})
	if beyond.Load() || errors.Is(err, quorum.ErrRetired) {
		return nil
	}
	return err
}

// unpinDelivery tells each node once, since it keeps one tombstone for all its groups.
type unpinDelivery struct {
	client *quorum.Client
	unpin  rules.Tombstone

	mu    sync.Mutex
	nodes map[sign.PublicKey]*unpinAtNode
}

type unpinAtNode struct {
	calling task.Lock
	told    bool
}

func (u *unpinDelivery) tell(ctx context.Context, to quorum.Target) (none struct{}, err error) {
	u.mu.Lock()
	at := u.nodes[to.Node()]
	if at == nil {
		at = &unpinAtNode{calling: task.NewLock()}
		u.nodes[to.Node()] = at
	}
	u.mu.Unlock()
	ctx, cancel := u.client.Within(ctx, to.Node(), quorum.CallTimeout, 0)
	defer cancel()
	if err := at.calling.LockWithin(ctx); err != nil {
		return none, fault.Unavailable.Errorf("%w", err)
	}
	defer at.calling.Unlock()
	if !at.told {
		asOf := wire.Route{View: u.client.Members.Current().Epoch()}
		_, err = quorum.Ask(ctx, u.client, method.Unpin, to.Node(), wire.Keep{Route: asOf, Record: u.unpin.Bytes()})
		at.told = err == nil
	}
	if fault.Retained.Is(err) { // a quorum has said otherwise, so this clock is behind
		err = fault.Other.Errorf("by its clock, %w", err)
	}
	return none, err
}
