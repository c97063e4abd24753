package p2p

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/control"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/internal/wake"
)

// Standing is what a peer may do here. Each includes those before it.
type Standing uint8

// The standings.
const (
	// Stranger is refused at the connection gate.
	Stranger Standing = iota
	// Invitee may connect, and call the methods meant for joining.
	Invitee
	// Guest is anyone in a public swarm. It may also query the DHT.
	Guest
	// Member may also gossip, serve the DHT and use relays.
	Member
)

// Policy gives every peer its standing.
type Policy struct {
	Members  []PublicKey
	Invitees []PublicKey
	// Others is Stranger in a private swarm and Guest in a public one.
	Others Standing
	// Neighbors are the members to stay connected to.
	Neighbors []PublicKey
	// Name, if set, says what the log calls a peer.
	Name func(PublicKey) string `json:"-"`
}

// policy is a Policy made ready for look-ups. It never changes.
type policy struct {
	listed    map[peer.ID]Standing
	others    Standing
	neighbors map[peer.ID]bool
	name      func(PublicKey) string
}

func compile(p Policy, self PublicKey) *policy {
	c := &policy{listed: map[peer.ID]Standing{}, others: min(p.Others, Guest), neighbors: map[peer.ID]bool{}, name: p.Name}
	if c.name == nil {
		c.name = func(key PublicKey) string { return PeerID(key).String() }
	}
	for _, key := range p.Invitees {
		c.listed[PeerID(key)] = max(Invitee, c.others)
	}
	for _, key := range p.Members {
		c.listed[PeerID(key)] = Member
	}
	for _, key := range p.Neighbors {
		if id := PeerID(key); key != self && c.listed[id] == Member {
			c.neighbors[id] = true
		}
	}
	return c
}

func (p *policy) standing(id peer.ID) Standing {
	if s, ok := p.listed[id]; ok {
		return s
	}
	if _, ok := keyOf(id); ok {
		return p.others
	}
	return Stranger
}

func (h *Host) standing(id peer.ID) Standing { return h.policy.Load().standing(id) }

func (h *Host) tierOf(id peer.ID) *tier {
	switch h.standing(id) {
	case Member:
		return h.members
	case Guest:
		return h.guests
	}
	return h.invitees
}

// SetPolicy takes effect at once for every new request. Whoever lost standing is
// disconnected as soon as the answers under way are sent.
func (h *Host) SetPolicy(p Policy) {
	h.policyMu.Lock()
	defer h.policyMu.Unlock()
	now := compile(p, h.self)
	before := h.policy.Swap(now)

	const tag = "neighbor"
	for id := range before.neighbors {
		if !now.neighbors[id] {
			h.p2p.ConnManager().Unprotect(id, tag)
		}
	}
	for id := range now.neighbors {
		h.p2p.ConnManager().Protect(id, tag)
	}
	for id, was := range before.listed {
		if now.standing(id) < was {
			h.dht.RoutingTable().RemovePeer(id)
			h.book.forget(id)
		}
	}
	for _, l := range h.allLinks() {
		switch was, is := before.standing(l.id), now.standing(l.id); {
		case is < was:
			conns := h.network.ConnsToPeer(l.id)
			h.spawn(func() { l.disconnect(conns) })
		case is > was:
			l.resetBackoff()
			if is == Member && l.best() != nil {
				h.memberConnected(l)
			}
		}
	}
	h.wake()
}

// disconnect lets a handler that revoked its own caller's standing, as by using up
// an invite, deliver its reply.
func (l *link) disconnect(conns []network.Conn) {
	const poll = 200 * time.Millisecond // also lets the last reply leave the queue
	ctx, cancel := context.WithTimeout(l.host.ctx, drainTimeout)
	defer cancel()
	for busy := true; busy && ctx.Err() == nil; wake.Sleep(ctx, poll) {
		busy = l.inCalls.inUse() > 0
	}
	for _, conn := range conns {
		_ = conn.CloseWithError(network.ConnGated)
	}
}

// mayDial excludes guests: their addresses are their own claim, not the swarm's.
func (h *Host) mayDial(id peer.ID) bool {
	return h.standing(id) == Member || h.book.wasGiven(id)
}

// gate is the host as libp2p's connection gater.
type gate struct{ *Host }

func (g gate) InterceptPeerDial(id peer.ID) bool { return g.mayDial(id) }

func (g gate) InterceptAddrDial(_ peer.ID, addr ma.Multiaddr) bool {
	return !g.loopbackOnly || isLoopback(addr)
}

func (gate) InterceptAccept(network.ConnMultiaddrs) bool { return true }

// InterceptSecured leaves the decision to InterceptUpgraded. That comes before
// any stream is served too, and tells the peer that it was refused.
func (gate) InterceptSecured(network.Direction, peer.ID, network.ConnMultiaddrs) bool { return true }

func (g gate) InterceptUpgraded(conn network.Conn) (bool, control.DisconnectReason) {
	id := conn.RemotePeer()
	if len(g.network.ConnsToPeer(id)) >= maxConnsPerPeer {
		return false, 0
	}
	standing := g.standing(id)
	switch {
	case conn.Stat().Direction == network.DirOutbound:
		// A node that is joining knows nobody's standing yet.
		return g.mayDial(id), 0
	case standing == Stranger, standing == Guest && (!g.guestConns.Allow() || !g.makeRoomForGuest(id)):
		return false, 0
	case standing < Member && routeOf(conn.RemoteMultiaddr()) == routeQUIC:
		g.admitQUIC(conn)
	}
	return true, 0
}

// makeRoomForGuest evicts rather than refuses, so that idle guests cannot keep
// everyone else out.
func (h *Host) makeRoomForGuest(newcomer peer.ID) bool {
	var quietest *link
	guests := 0
	for _, l := range h.allLinks() {
		if l.id == newcomer || l.standing() != Guest || h.network.Connectedness(l.id) != network.Connected {
			continue
		}
		guests++
		if quietest == nil || l.calledAt.age() > quietest.calledAt.age() {
			quietest = l
		}
	}
	if guests < h.maxGuests {
		return true
	}
	quietest.calledAt.set(time.Now()) // the next newcomer picks another
	return h.spawn(func() { _ = h.network.ClosePeer(quietest.id) })
}
