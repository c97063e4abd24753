package membership

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/moves"
	"github.com/avidp2p/avidp2p/internal/sign"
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
	faults  faultsFile
}

// reset starts a planner that knows only these records.
func (m *mover) reset(records moves.Records) {
	t := m.timing
	m.withPlanner(func(p *moves.Planner) {
		*p = *moves.NewPlanner(moves.Timing{
			Batch: t.Batch, Dead: t.Dead, Describe: t.Describe, ReplaceAfter: m.settings.ReplaceAfter,
			MaxGap: 2 * (m.pause(m.epochs.current()) + m.idleWait() + t.Call),
		})
		p.Restore(records)
		m.publish(p, false)
	})
}

// pause is the least time between two rounds. Asking a large swarm more often would be most of what it does.
func (m *mover) pause(d *swarm.Descriptor) time.Duration {
	return m.timing.Busy * time.Duration(1+len(d.Members())/100)
}

// idleWait lets a short replace_after see several rounds.
func (m *mover) idleWait() time.Duration {
	if m.settings.ReplaceAfter == 0 {
		return m.timing.Idle
	}
	return min(m.timing.Idle, m.settings.ReplaceAfter/8)
}

// publish puts the planner's records on the disk, and its bench in this node's reports.
func (m *mover) publish(p *moves.Planner, now bool) {
	m.faults.save(p.Records(), now)
	m.surveyor.bench.Store(new(p.Bench()))
}

// pardon lets a benched node have seats again at once.
func (m *mover) pardon(node sign.PublicKey) {
	m.withPlanner(func(p *moves.Planner) {
		p.Pardon(node)
		m.publish(p, true)
	})
	m.issuer.nudge.Send()
}

func (m *mover) logBench(d *swarm.Descriptor, before, after moves.Survey) {
	for _, member := range d.Members() {
		_, was := before.Benched(member.Node)
		if _, is := after.Benched(member.Node); is && !was {
			m.log.Warn("a node has been at fault for replace_after, so its seats go to nodes that have room; it stays a member", "node", member.Name)
		} else if was && !is {
			m.log.Info("a node that was at fault is sound again, and gets its part of the seats", "node", member.Name)
		}
	}
}

func (m *mover) withPlanner(f func(*moves.Planner)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f(m.planner)
}

func (m *mover) run(ctx context.Context) {
	defer m.withPlanner(func(p *moves.Planner) { m.publish(p, true) })
	for ctx.Err() == nil {
		changed, d := m.epochs.changed(), m.epochs.current()
		wait := m.idleWait()
		if len(d.Generations()) > 1 { // an empty one lowers the margin for as long as it stays
			wait = min(wait, m.timing.Batch)
		}
		if !m.issuer.acting(d) {
			// What it knew goes stale while another node moves the seats.
			m.reset(nil)
		} else if m.round(ctx, d) {
			wait = 0
		}
		if !wake.Sleep(ctx, m.pause(d)) {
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
	m.withPlanner(func(p *moves.Planner) {
		before := moves.Survey{Bench: p.Bench()}
		step = p.Next(v.Survey, time.Now())
		m.logBench(d, before, moves.Survey{Bench: p.Bench()})
		m.publish(p, false)
	})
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
