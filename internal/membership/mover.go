package membership

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// mover is the admin's loop, which moves seats to where they should be. It keeps
// nothing that a restart could not work out again from the descriptor.
type mover struct {
	*env
	epochs   *epochs
	surveyor *surveyor
	issuer   *issuer
	admin    *admin

	placeable []sign.PublicKey
	regrouped time.Time // when placeable last changed
	described time.Time // when nodes' own accounts last caused an epoch
	// planned is an epoch at which a plan was found to change nothing.
	planned     *swarm.Descriptor
	silentSince map[sign.PublicKey]time.Time // of leaving nodes
	lastErr     string
}

func (m *mover) run(ctx context.Context) {
	for {
		changed, d := m.epochs.changed(), m.epochs.current()
		// Asking a large swarm more often would be most of what it does.
		pause := m.timing.Busy * time.Duration(1+len(d.Members())/100)
		wait := m.timing.Idle
		if m.issuer.acting(d) && m.round(ctx, d) {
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

// round issues at most one epoch of its own, and reports whether work remains.
func (m *mover) round(ctx context.Context, d *swarm.Descriptor) (busy bool) {
	v := m.surveyor.survey(ctx, d, m.timing.Call, func(member swarm.Member) bool {
		// Others are asked only for their names, which is not worth a dial.
		return stores(member) || member.Node == m.self || m.host.Connected(member.Node)
	})
	r := d.Draft()
	m.describe(v, r)
	settling := m.plan(v, r)
	switchLearners(v, r)
	drained, dead := m.leavers(v)
	for _, node := range drained {
		release(r, node)
	}

	var err error
	if r.Changed() || m.issuer.forked.Load() {
		_, err = m.issuer.change(ctx, func(latest *swarm.Descriptor, draft *swarm.Draft) error {
			if latest == d {
				*draft = *r
			}
			return nil
		})
	}
	if len(dead) > 0 && err == nil {
		_, err = m.admin.evict(ctx, dead[0], false)
	}
	m.complain(err)
	_, learning := d.Load()
	return settling || err != nil || len(learning) > 0 || slices.ContainsFunc(d.Members(), func(member swarm.Member) bool { return member.Leaving })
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

// describe takes over what nodes say of themselves: name, zone and capacity.
func (m *mover) describe(v survey, r *swarm.Draft) {
	capacities := make(map[sign.PublicKey]int64)
	weighed := true
	for _, member := range v.Members() {
		capacities[member.Node] = v.up[member.Node].Capacity
		weighed = weighed && (!member.Placeable() || member.Capacity > 0 || capacities[member.Node] == 0)
	}
	// With no more nodes than seats, each holds a seat in every group anyway.
	choice := len(placeable(v.Descriptor)) > v.Seats()
	if time.Since(m.described) < m.timing.Describe && (weighed || !choice) {
		return
	}
	for _, member := range v.Members() {
		if a, ok := v.up[member.Node]; ok && (a.Zone != member.Zone || !called(member.Name, a.Name)) {
			if member.Zone = a.Zone; !called(member.Name, a.Name) {
				member.Name = a.Name
			}
			r.SetMember(member)
		}
	}
	if choice {
		r.Weigh(capacities)
	}
	if r.Changed() {
		m.described = time.Now()
	}
}

// called reports whether listed is the name that a node wants, perhaps numbered.
// It keeps its number when the namesake leaves, lest a user remove the wrong one.
func called(listed, wanted string) bool {
	i := strings.LastIndex(listed, "-")
	_, err := strconv.ParseUint(listed[i+1:], 10, 16)
	return wanted == "" || listed == wanted || i > 0 && err == nil && listed[:i] == wanted
}

func placeable(d *swarm.Descriptor) (nodes []sign.PublicKey) {
	for _, m := range d.Members() {
		if m.Placeable() {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// plan updates the learners, or reports that it is waiting to.
func (m *mover) plan(v survey, r *swarm.Draft) (waiting bool) {
	nodes := placeable(v.Descriptor)
	if !slices.Equal(nodes, m.placeable) {
		m.placeable, m.regrouped = nodes, time.Now()
	}
	if m.planned == v.Descriptor && !r.Changed() {
		return false
	}
	// Nodes tend to come and go in batches, and one plan for all moves the least.
	if time.Since(m.regrouped) < m.timing.Batch {
		return true
	}
	before := slices.Clone(r.Groups)
	r.Plan()
	if !r.Changed() {
		m.planned = v.Descriptor
		return false
	}
	// A node that joins while there are just enough live ones has come to replace
	// a dead one. What it copied from the others would be thrown away.
	if live := slices.DeleteFunc(slices.Clone(nodes), v.down); len(live) <= v.Seats() && len(live) < len(nodes) &&
		!slices.ContainsFunc(v.Members(), func(member swarm.Member) bool { return member.Leaving }) {
		r.Groups = before
		return true
	}
	return false
}

// switchLearners gives one seat in each group to a learner that is ready for it.
func switchLearners(v survey, r *swarm.Draft) {
	for g := range swarm.GroupID(v.Groups()) {
		for _, l := range v.Group(g).Learners {
			if slices.Contains(r.Groups[g].Learners, l) && v.obstacle(g, l) == "" && r.Switch(g, l.Seat) {
				break
			}
		}
	}
}

// leavers returns the leaving nodes that hold nothing any more, and those that
// have been silent for too long to wait for.
func (m *mover) leavers(v survey) (drained, dead []sign.PublicKey) {
	seats, learning := v.Load()
	silent := make(map[sign.PublicKey]time.Time)
	for _, member := range v.Members() {
		node := member.Node
		switch a, up := v.up[node]; {
		case !member.Leaving:
		case up && seats[node]+learning[node] == 0 && a.Epoch >= v.Epoch() && a.Stripes == 0:
			drained = append(drained, node)
		case !up && node != m.self:
			if silent[node] = m.silentSince[node]; silent[node].IsZero() {
				silent[node] = time.Now()
			}
			if time.Since(silent[node]) >= m.timing.Dead && v.endangered(node) == nil {
				dead = append(dead, node)
			}
		}
	}
	m.silentSince = silent
	return drained, dead
}

// release ends the storage of a node that holds no seat. The admin's own node
// stays a member, or nobody could change the swarm again.
func release(r *swarm.Draft, node sign.PublicKey) {
	i := slices.IndexFunc(r.Members, func(m swarm.Member) bool { return m.Node == node })
	if i < 0 || node != r.AdminNode {
		r.RemoveMember(node)
		return
	}
	r.Members[i].Role, r.Members[i].Leaving, r.Members[i].Capacity = swarm.RoleWriter, false, 0
}
