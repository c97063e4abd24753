package membership

import (
	"cmp"
	"context"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
)

// epochs holds the current descriptor, and keeps the disk and the network's gate
// in step with it.
type epochs struct {
	*env
	held atomic.Pointer[epoch]
	next atomic.Pointer[chan struct{}] // closed when held changes
	// renewal is nil until the node has followed the swarm to another epoch.
	renewal atomic.Pointer[health.Renewal]

	installing task.Lock // orders changes of epoch and of the gate
	invitees   int       // how many the gate lets in; installing guards it
}

func newEpochs(env *env) *epochs {
	e, next := &epochs{env: env, installing: task.NewLock()}, make(chan struct{})
	e.next.Store(&next)
	return e
}

func (e *epochs) current() *swarm.Descriptor { return e.held.Load().Descriptor }

func (e *epochs) changed() <-chan struct{} { return *e.next.Load() }

func (e *epochs) lastRenewal() health.Renewal { return *cmp.Or(e.renewal.Load(), new(health.Renewal)) }

// install makes next the current epoch, unless that is no longer prev.
func (e *epochs) install(prev *swarm.Descriptor, next epoch) (done bool, _ error) {
	e.installing.Lock()
	defer e.installing.Unlock()
	if e.current() != prev {
		return false, nil
	}
	if err := saveEpoch(e.home, next); err != nil {
		e.log.Error("cannot follow the swarm", "error", err)
		return false, err
	}
	if next.own {
		e.tellRemoved(prev, next.Descriptor)
	}
	// The gate comes first, so that whoever acts on the epoch can reach its members.
	e.host.SetPolicy(e.policy(next.Descriptor))
	e.renewal.Store(new(e.lastRenewal().After(prev, next.Descriptor, time.Now())))
	e.held.Store(&next)
	following := make(chan struct{})
	close(*e.next.Swap(&following))
	e.logChanges(prev, next.Descriptor)
	return true, nil
}

// tellRemoved tells removed members so, while the gate still lets them hear it.
func (e *epochs) tellRemoved(prev, next *swarm.Descriptor) {
	var gone []sign.PublicKey
	for _, m := range prev.Members() {
		if _, stays := next.Member(m.Node); !stays && e.host.Connected(m.Node) {
			gone = append(gone, m.Node)
		}
	}
	askAll(e.tasks.Context(), gone, e.timing.Glance, func(ctx context.Context, node sign.PublicKey) (struct{}, error) {
		return struct{}{}, push(ctx, e.host, node, next, positionOf(prev))
	})
}

// adopt takes on the later epoch that the end of a lineage proves.
func (e *epochs) adopt(raw []byte) error {
	tail, err := codec.Unmarshal[[][]byte](raw, maxLineageBytes)
	if err != nil || len(tail) > swarm.MaxLineage {
		return fault.Invalid.Errorf("invalid swarm descriptor: the lineage is malformed")
	}
	for {
		d := e.current()
		next, err := follow(e.id, d, tail)
		if next == nil {
			return err
		}
		if done, err := e.install(d, epoch{Descriptor: next}); done || err != nil {
			return err
		}
	}
}

// follow returns nil without an error if tail has nothing new, as when several
// peers have answered the same question.
func follow(id sign.SwarmID, d *swarm.Descriptor, tail [][]byte) (*swarm.Descriptor, error) {
	if d == nil {
		return swarm.VerifyLineage(id, tail)
	}
	if tail = d.Unseen(tail); len(tail) == 0 {
		return nil, nil
	}
	return d.Advance(tail)
}
