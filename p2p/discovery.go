package p2p

import (
	"context"
	"fmt"
	"slices"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/discovery/mdns"
	ma "github.com/multiformats/go-multiaddr"
)

// startDiscovery starts the swarm's DHT. It stores no records: it only finds
// members, and only members are asked.
func (h *Host) startDiscovery() error {
	guarded := h.guarded(Guest)
	guarded.maxMessage = maxDHTRequestBytes
	guarded.filter = func(l *link, request []byte) ([]byte, error) { return request, l.pace(h.ctx) }
	var err error
	h.dht, err = dht.New(guarded,
		dht.ProtocolPrefix(protocol.ID(protocolRoot+h.swarm.String())),
		dht.Mode(dht.ModeServer),
		dht.DisableProviders(),
		dht.DisableValues(),
		dht.BootstrapPeers(),
		dht.AddressFilter(bestAddrs),
		dht.RoutingTableFilter(func(_ any, id peer.ID) bool { return h.standing(id) == Member }),
		dht.QueryFilter(func(_ any, info peer.AddrInfo) bool { return h.standing(info.ID) == Member }),
	)
	if err != nil {
		return fmt.Errorf("starting the DHT: %w", err)
	}
	h.services = append(h.services, h.dht)

	identified, err := h.p2p.EventBus().Subscribe(new(event.EvtPeerIdentificationCompleted))
	if err != nil {
		return err
	}
	h.services = append(h.services, identified)
	h.spawn(func() {
		for e := range identified.Out() {
			if e, ok := e.(event.EvtPeerIdentificationCompleted); ok {
				h.nat.observe(e.Conn, e.ObservedAddr)
				h.remember(e.Peer)
			}
		}
	})
	return nil
}

// remember notes the addresses that a member gives, and any that just worked.
func (h *Host) remember(id peer.ID) {
	if h.standing(id) != Member {
		return
	}
	addrs := h.p2p.Peerstore().Addrs(id)
	for _, conn := range h.network.ConnsToPeer(id) {
		if conn.Stat().Direction == network.DirOutbound && !isRelayed(conn.RemoteMultiaddr()) {
			addrs = append(addrs, conn.RemoteMultiaddr())
		}
	}
	h.book.learn(id, addrs, func() bool { return h.standing(id) == Member })
}

// memberConnected runs when a member connects, or a connected peer becomes one.
func (h *Host) memberConnected(l *link) {
	h.remember(l.id)
	h.gossip.addMember(l.id)
	h.nat.changed.Send()
	h.route(l)
	if len(h.connectedMembers()) == 1 {
		h.resetAllBackoffs() // whoever could not be found so far can now be looked up
	}
}

func (h *Host) route(l *link) {
	_, _ = h.dht.RoutingTable().TryAddPeer(l.id, true, true) // a full bucket is no failure
}

// lookUp asks the DHT for a member's addresses, and reports whether another dial
// is worth a try.
func (h *Host) lookUp(id peer.ID) bool {
	// The DHT drops a peer after one failed request, as when policies differed.
	for _, l := range h.connectedMembers() {
		h.route(l)
	}
	if h.dht.RoutingTable().Size() == 0 {
		return false
	}
	ctx, cancel := context.WithTimeout(h.ctx, lookupTimeout)
	defer cancel()
	before := bestAddrs(h.p2p.Peerstore().Addrs(id))
	_, _ = h.dht.FindPeer(ctx, id) // even a search that times out may have found something
	return h.network.Connectedness(id) == network.Connected ||
		!slices.EqualFunc(before, bestAddrs(h.p2p.Peerstore().Addrs(id)), ma.Multiaddr.Equal)
}

func (h *Host) startMDNS() error {
	// Service names are short. The gate sorts out swarms that share one.
	service := mdns.NewMdnsService(h.p2p, "_avidp2p"+h.swarm.String()[:8]+"._udp", localNetwork{h})
	h.services = append(h.services, service)
	if err := service.Start(); err != nil {
		return fmt.Errorf("starting mDNS (turn it off if this network has no multicast): %w", err)
	}
	return nil
}

// localNetwork hears what mDNS finds.
type localNetwork struct{ *Host }

func (n localNetwork) HandlePeerFound(info peer.AddrInfo) {
	if n.standing(info.ID) != Member || info.ID == n.p2p.ID() {
		return
	}
	n.p2p.Peerstore().AddAddrs(info.ID, bestAddrs(info.Addrs), peerstore.AddressTTL)
	if l := n.link(info.ID); l.best() == nil {
		l.startDial()
	}
}
