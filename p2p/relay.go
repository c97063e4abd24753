package p2p

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/client"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	"github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/relay"
	ma "github.com/multiformats/go-multiaddr"
)

// startRelay serves members. A circuit without limits is a full connection to
// libp2p, and so carries gossip too.
func (h *Host) startRelay() error {
	service, err := relay.New(h.guarded(Member), relay.WithResources(relay.Resources{
		ReservationTTL:  reservationTTL,
		MaxReservations: maxReservations, MaxReservationsPerIP: maxReservations, MaxReservationsPerASN: maxReservations,
		MaxCircuits: maxCircuitsPerPeer,
		BufferSize:  relayBufferBytes,
	}))
	if err != nil {
		return fmt.Errorf("starting the relay: %w", err)
	}
	h.services = append(h.services, service)
	return nil
}

// reservation is a place at a relay. It lasts as long as the connection.
type reservation struct {
	held    bool
	refused bool
	renewAt time.Time // zero while a request is under way
}

// useRelays keeps places at the best of the members behind conns, and returns
// the addresses that lead here through them. The caller holds n.mu.
func (n *nat) useRelays(conns []network.Conn) []ma.Multiaddr {
	h := n.host
	now := time.Now()
	conns = slices.DeleteFunc(conns, func(conn network.Conn) bool {
		offered, _ := h.p2p.Peerstore().SupportsProtocols(conn.RemotePeer(), circuit.ProtoIDv2Hop)
		return len(offered) == 0
	})
	ranks := map[network.Conn]int{}
	for _, conn := range conns {
		ranks[conn] = n.rankRelay(conn, now)
	}
	slices.SortStableFunc(conns, func(a, b network.Conn) int { return cmp.Compare(ranks[a], ranks[b]) })
	chosen := conns[:min(len(conns), wantedRelays)]

	const tag = "relay"
	for conn, r := range n.reservations {
		if !slices.Contains(chosen, conn) && (!r.refused || conn.IsClosed()) {
			h.p2p.ConnManager().Unprotect(conn.RemotePeer(), tag)
			delete(n.reservations, conn)
		}
	}
	var addrs []ma.Multiaddr
	for _, conn := range chosen {
		r := n.reservations[conn]
		if r == nil {
			r = &reservation{renewAt: now}
			n.reservations[conn] = r
		}
		if !r.renewAt.IsZero() && !now.Before(r.renewAt) {
			n.reserve(conn.RemotePeer(), r)
		}
		if r.held {
			h.p2p.ConnManager().Protect(conn.RemotePeer(), tag)
			addrs = append(addrs, n.addrsThrough(conn)...)
		}
	}
	return addrs
}

// rankRelay is lowest for the best relay. Each penalty outweighs all those after it.
func (n *nat) rankRelay(conn network.Conn, now time.Time) (rank int) {
	r, v := n.reservations[conn], n.probeResults[conn]
	for _, penalty := range []bool{
		r != nil && r.refused && now.Before(r.renewAt),
		slices.ContainsFunc(n.host.p2p.Peerstore().Addrs(conn.RemotePeer()), isRelayed), // hidden itself
		v != nil && len(v.reached) > 0,                                                  // on this side of the NAT
		r == nil || r.refused,                                                           // a change needs a reason
	} {
		if rank *= 2; penalty {
			rank++
		}
	}
	return rank
}

func (n *nat) reserve(id peer.ID, r *reservation) {
	h := n.host
	r.renewAt = time.Time{}
	h.spawn(func() {
		ctx, cancel := context.WithTimeout(h.ctx, handshakeTimeout)
		defer cancel()
		_, err := client.Reserve(network.WithNoDial(ctx, "reserving"), h.p2p, peer.AddrInfo{ID: id})
		if refusal, ok := errors.AsType[client.ReservationError](err); ok && strings.Contains(refusal.Reason, "expiration date in the past") {
			err = nil // the place is held; this host's clock is only ahead of the relay's
		}
		wait := reservationTTL / 4
		if err != nil {
			wait = maxBackoff
			h.log.Debug("a relay refused", "node", id, "error", printable{err})
		}
		n.mu.Lock()
		defer n.mu.Unlock()
		*r = reservation{held: err == nil, refused: err != nil, renewAt: time.Now().Add(wait)}
		n.changed.Send()
	})
}

func (n *nat) addrsThrough(conn network.Conn) []ma.Multiaddr {
	direct := slices.DeleteFunc(bestAddrs(n.host.p2p.Peerstore().Addrs(conn.RemotePeer())), isRelayed)
	direct = direct[:min(len(direct), 1)]
	if conn.Stat().Direction == network.DirOutbound {
		direct = append(direct, conn.RemoteMultiaddr())
	}
	through := ma.StringCast("/p2p/" + conn.RemotePeer().String() + "/p2p-circuit")
	for i, addr := range direct {
		direct[i] = addr.Encapsulate(through)
	}
	return direct
}
