package membership

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/moves"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// mover is the admin's loop. It surveys the members, and issues the epochs that the
// rules of package moves call for.
type mover struct {
	*env
	epochs   *epochs
	surveyor *surveyor
	issuer   *issuer
	lastErr  string

	mu      sync.Mutex
	planner *moves.Planner
}

func newPlanner(t Timing) *moves.Planner {
	return moves.NewPlanner(moves.Timing{Batch: t.Batch, Dead: t.Dead, Describe: t.Describe})
}

func (m *mover) withPlanner(f func(*moves.Planner)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f(m.planner)
}

func (m *mover) run(ctx context.Context) {
	for {
		changed, d := m.epochs.changed(), m.epochs.current()
		// Asking a large swarm more often would be most of what it does.
		pause := m.timing.Busy * time.Duration(1+len(d.Members())/100)
		wait := m.timing.Idle
		if !m.issuer.acting(d) {
			// What it knew goes stale while another node moves the seats.
			m.withPlanner(func(p *moves.Planner) { *p = *newPlanner(m.timing) })
		} else if m.round(ctx, d) {
			wait = 0
		}
		if !wake.Sleep(ctx, pause) {
			return
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-m.issuer.nudge:
		case <-time.After(wait):
		}
	}
}

// round issues at most one epoch, and reports whether work remains.
func (m *mover) round(ctx context.Context, d *swarm.Descriptor) (busy bool) {
	v := m.surveyor.survey(ctx, d, m.timing.Call, func(member swarm.Member) bool {
		// Others are asked only for their names, which is not worth a dial.
		return stores(member) || member.Node == m.self || m.host.Connected(member.Node)
	})
	var step moves.Step
	m.withPlanner(func(p *moves.Planner) { step = p.Next(v.Survey, time.Now()) })
	if ctx.Err() != nil || !step.Draft.Changed() && !m.issuer.forked.Load() {
		m.complain(nil)
		return step.Busy
	}
	current := false
	next, err := m.issuer.change(ctx, func(latest *swarm.Descriptor, draft *swarm.Draft) error {
		// The reports say nothing of any other epoch.
		if current = latest == d; current {
			*draft = *step.Draft
		}
		return nil
	})
	if m.complain(err); err == nil && current {
		m.withPlanner(func(p *moves.Planner) { p.Issued(step, time.Now()) })
		for _, node := range step.Evicted {
			m.log.Info("a leaving node is down, so its seats go to others; it stays a member until they have rebuilt", "epoch", next.Epoch(), "node", d.Name(node))
		}
		for _, node := range step.Dropped {
			m.log.Warn("a node cannot fill the seats that it was to take, so they are planned without it", "epoch", next.Epoch(), "node", d.Name(node))
		}
	}
	return step.Busy || err != nil
}

// complain logs an error once, though it may recur at every round.
func (m *mover) complain(err error) {
	if err == nil {
		m.lastErr = ""
	} else if err.Error() != m.lastErr && m.tasks.Context().Err() == nil {
		m.lastErr = err.Error()
		m.log.Warn("cannot move seats yet", "error", err)
	}
}
