package membership

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// install makes next the current epoch, unless that is no longer prev.
func (s *Service) install(prev *swarm.Descriptor, next epoch) (done bool, _ error) {
	s.installing.Lock()
	defer s.installing.Unlock()
	if s.Current() != prev {
		return false, nil
	}
	if err := saveEpoch(s.home, next); err != nil {
		s.log.Error("cannot follow the swarm", "error", err)
		return false, err
	}
	if next.own {
		s.farewell(prev, next.Descriptor)
	}
	// The gate comes first, so that whoever acts on the epoch can reach its members.
	s.host.SetPolicy(s.policy(next.Descriptor))
	s.epoch.Store(&next)
	s.mu.Lock()
	close(s.changed)
	s.changed = make(chan struct{})
	s.mu.Unlock()
	s.narrate(prev, next.Descriptor)
	return true, nil
}

// farewell tells removed members so, while the gate still lets them hear it.
func (s *Service) farewell(prev, next *swarm.Descriptor) {
	var gone []sign.PublicKey
	for _, m := range prev.Members() {
		if _, stays := next.Member(m.Node); !stays && s.host.Connected(m.Node) {
			gone = append(gone, m.Node)
		}
	}
	askAll(s.ctx, gone, s.timing.Glance, func(ctx context.Context, node sign.PublicKey) (struct{}, error) {
		return struct{}{}, s.push(ctx, node, next, positionOf(prev))
	})
}

// narrate logs what an epoch means for whoever runs this node.
func (s *Service) narrate(prev, next *swarm.Descriptor) {
	s.log.Debug("new epoch", "epoch", next.Epoch())
	if prev == nil {
		return
	}
	was, wasMember := prev.Member(s.self)
	is, isMember := next.Member(s.self)
	switch {
	case wasMember && !isMember:
		s.log.Warn("this node has been removed from the swarm, and is safe to switch off")
	case is.Leaving && !was.Leaving:
		s.log.Info("this node is handing over its seats; keep it on until it has been removed")
	case prev.Forming() && !next.Forming():
		s.log.Info("the swarm has formed", "seats", next.Seats())
	}
}

// policy says who may connect at d, which is nil for a node that has to join.
// The caller holds installing, unless the host has yet to start.
func (s *Service) policy(d *swarm.Descriptor) (p p2p.Policy) {
	if d == nil {
		return p
	}
	p.Name = d.Name
	if d.Public() {
		p.Others = p2p.Guest
	}
	for _, m := range d.Members() {
		p.Members = append(p.Members, m.Node)
	}
	for _, t := range liveTickets(d, s.now()) {
		p.Invitees = append(p.Invitees, t.Key)
	}
	s.invitees, p.Neighbors = len(p.Invitees), neighbors(d, s.self)
	return p
}

func liveTickets(d *swarm.Descriptor, now time.Time) []swarm.Ticket {
	return slices.DeleteFunc(d.Tickets(), func(t swarm.Ticket) bool { return !t.Live(now) })
}

// expireTickets shuts the gate on expired invites, which takes no epoch and so
// no admin. It returns how long the next invite has left, up to most.
func (s *Service) expireTickets(most time.Duration) time.Duration {
	s.installing.Lock()
	defer s.installing.Unlock()
	live := liveTickets(s.Current(), s.now())
	if len(live) != s.invitees {
		s.host.SetPolicy(s.policy(s.Current()))
	}
	for _, t := range live {
		most = min(most, time.Unix(t.Expires, 0).Sub(s.now()))
	}
	return most
}

// neighbors returns the nodes that self shares a group with, and some more
// storage nodes: in a small swarm, all of them.
func neighbors(d *swarm.Descriptor, self sign.PublicKey) (nodes []sign.PublicKey) {
	more := memberNeighbors
	if _, ok := d.Member(self); !ok {
		if more = guestNeighbors; !d.Public() {
			return nil
		}
	}
	seen := map[sign.PublicKey]bool{self: true}
	add := func(node sign.PublicKey) {
		if !seen[node] {
			seen[node], nodes = true, append(nodes, node)
		}
	}
	for g := range swarm.GroupID(d.Groups()) {
		fellows := slices.Clone(d.Group(g).Seats)
		for _, l := range d.Group(g).Learners {
			fellows = append(fellows, l.Node)
		}
		if slices.Contains(fellows, self) {
			for _, node := range fellows {
				add(node)
			}
		}
	}
	// Each node starts at another place, so that no member has them all.
	storage := slices.DeleteFunc(d.Members(), func(m swarm.Member) bool { return !stores(m) && m.Node != d.AdminNode() })
	for i := range min(more, len(storage)) {
		add(storage[(int(binary.BigEndian.Uint16(self[:]))+i)%len(storage)].Node)
	}
	return nodes
}
