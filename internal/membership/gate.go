package membership

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// policy says who may connect at d, which is nil for a node that has to join.
// The caller holds installing, unless the host has yet to start.
func (e *epochs) policy(d *swarm.Descriptor) (p p2p.Policy) {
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
	for _, t := range liveTickets(d, e.now()) {
		p.Invitees = append(p.Invitees, t.Key)
	}
	e.invitees, p.Neighbors = len(p.Invitees), neighbors(d, e.self)
	return p
}

func liveTickets(d *swarm.Descriptor, now time.Time) []swarm.Ticket {
	return slices.DeleteFunc(d.Tickets(), func(t swarm.Ticket) bool { return !t.Live(now) })
}

// expireTickets shuts the gate on expired invites, which takes no epoch and so
// no admin. It returns how long the next invite has left, up to most.
func (e *epochs) expireTickets(most time.Duration) time.Duration {
	e.installing.Lock()
	defer e.installing.Unlock()
	live := liveTickets(e.current(), e.now())
	if len(live) != e.invitees {
		e.host.SetPolicy(e.policy(e.current()))
	}
	for _, t := range live {
		most = min(most, time.Unix(t.Expires, 0).Sub(e.now()))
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
	for g := range d.GroupIDs() {
		fellows := slices.Clone(d.Group(g).Seats)
		for _, l := range d.Group(g).Learners {
			fellows = append(fellows, l.Node)
		}
		if elder, growing := d.Elder(g); growing {
			fellows = append(fellows, d.Group(elder).Seats...)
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
