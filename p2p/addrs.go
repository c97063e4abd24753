package p2p

import (
	"bytes"
	"cmp"
	"net/netip"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Addrs returns the addresses at which others can dial this host, each ending in
// /p2p/ID, with the most useful first.
func (h *Host) Addrs() []string { return format(h.p2p.ID(), h.p2p.Addrs()) }

// AddrsOf returns the addresses known for a node, in the form of Addrs.
func (h *Host) AddrsOf(key PublicKey) []string {
	if key == h.self {
		return h.Addrs()
	}
	id := PeerID(key)
	return format(id, slices.Concat(h.p2p.Peerstore().Addrs(id), h.book.addrs(id)))
}

// AddAddrs tells the host where nodes are, and lets it dial them whatever their
// standing. Each address ends in /p2p/ID. If one is malformed, none is added.
func (h *Host) AddAddrs(addrs ...string) error {
	byPeer := map[peer.ID][]ma.Multiaddr{}
	for _, text := range addrs {
		full, err := parseAddr(text)
		if err != nil {
			return err
		}
		addr, id := peer.SplitAddr(full)
		if _, ok := keyOf(id); !ok || len(addr) == 0 {
			return fault.Malformed.Errorf("%.200q is not a node's address: expected the form /ip4/192.0.2.1/tcp/7300/p2p/12D3KooW..., as avidp2p status prints it", text)
		}
		byPeer[id] = append(byPeer[id], addr)
	}
	delete(byPeer, h.p2p.ID())
	for id, addrs := range byPeer {
		if h.book.give(id, addrs) {
			h.link(id).resetBackoff()
		}
	}
	h.wake()
	return nil
}

func parseAddr(text string) (ma.Multiaddr, error) {
	addr, err := ma.NewMultiaddr(strings.TrimSpace(text))
	if err != nil || len(addr.Bytes()) > maxAddrBytes {
		return nil, fault.Malformed.Errorf("%.200q is not a multiaddr: expected a form such as /ip4/192.0.2.1/tcp/7300", text)
	}
	return addr, nil
}

func parseOwnAddrs(cfg Config) (listen, announce []ma.Multiaddr, err error) {
	for _, text := range cfg.Listen {
		addr, err := parseAddr(text)
		if err != nil {
			return nil, nil, err
		}
		isTCP := len(addr) == 2 && addr[1].Code() == ma.P_TCP
		isQUIC := len(addr) == 3 && addr[1].Code() == ma.P_UDP && addr[2].Code() == ma.P_QUIC_V1
		if !ipOf(addr).IsValid() || !isTCP && !isQUIC {
			return nil, nil, fault.Malformed.Errorf("cannot listen on %.200q: expected a form such as /ip4/0.0.0.0/tcp/7300 or /ip4/0.0.0.0/udp/7300/quic-v1", text)
		}
		if (isTCP || len(cfg.PSK) == 0) && !ma.Contains(listen, addr) {
			listen = append(listen, addr)
		}
	}
	if len(listen) == 0 && len(cfg.Listen) > 0 {
		return nil, nil, fault.Malformed.Errorf("QUIC cannot be used with a pre-shared key: listen on a TCP address")
	}
	for _, text := range cfg.Announce {
		full, err := parseAddr(text)
		if err != nil {
			return nil, nil, err
		}
		addr, id := peer.SplitAddr(full)
		if len(addr) < 2 || manet.IsIPUnspecified(addr) || id != "" && id != PeerID(PublicKeyOf(cfg.Identity)) {
			return nil, nil, fault.Malformed.Errorf("cannot announce %.200q: expected an address that others can dial to reach this node, such as /dns4/example.org/tcp/7300", text)
		}
		announce = append(announce, addr)
	}
	// IPv6 goes last, so that its absence can be forgiven once IPv4 works.
	slices.SortStableFunc(listen, func(a, b ma.Multiaddr) int { return cmp.Compare(a[0].Code(), b[0].Code()) })
	return listen, announce, nil
}

// route is how an address is reached, fastest first.
type route int

const (
	routeTCP route = iota
	routeQUIC
	routeRelay
)

func routeOf(addr ma.Multiaddr) route {
	r := routeTCP
	for i := range addr {
		switch addr[i].Code() {
		case ma.P_CIRCUIT:
			return routeRelay
		case ma.P_QUIC_V1:
			r = routeQUIC
		}
	}
	return r
}

func isRelayed(addr ma.Multiaddr) bool  { return routeOf(addr) == routeRelay }
func isLoopback(addr ma.Multiaddr) bool { return ipOf(addr).IsLoopback() }
func isOutward(addr ma.Multiaddr) bool  { return !isLoopback(addr) }

// ipOf returns the zero Addr if addr does not start with an IP address.
func ipOf(addr ma.Multiaddr) netip.Addr {
	if len(addr) == 0 || addr[0].Code() != ma.P_IP4 && addr[0].Code() != ma.P_IP6 {
		return netip.Addr{}
	}
	ip, _ := netip.AddrFromSlice(addr[0].RawValue())
	return ip.Unmap()
}

// bestAddrs returns the most useful of addrs, in a fixed order and without repeats.
// Relayed addresses keep a part of the room, since they may be the only way in.
func bestAddrs(addrs []ma.Multiaddr) []ma.Multiaddr {
	rank := func(addr ma.Multiaddr) int {
		switch r := int(routeOf(addr)); {
		case isLoopback(addr):
			return 6 + r
		case manet.IsPrivateAddr(addr):
			return 3 + r
		default:
			return r
		}
	}
	addrs = slices.DeleteFunc(slices.Clone(addrs), func(a ma.Multiaddr) bool { return len(a) == 0 || len(a.Bytes()) > maxAddrBytes })
	slices.SortFunc(addrs, func(a, b ma.Multiaddr) int {
		return cmp.Or(cmp.Compare(rank(a), rank(b)), bytes.Compare(a.Bytes(), b.Bytes()))
	})
	var kept []ma.Multiaddr
	room := map[bool]int{true: maxAddrsPerPeer / 4, false: maxAddrsPerPeer * 3 / 4}
	for _, addr := range slices.CompactFunc(addrs, ma.Multiaddr.Equal) {
		if room[isRelayed(addr)]--; room[isRelayed(addr)] >= 0 {
			kept = append(kept, addr)
		}
	}
	return kept
}

func format(id peer.ID, addrs []ma.Multiaddr) []string {
	var texts []string
	for _, addr := range bestAddrs(addrs) {
		if text := addr.String(); text == fault.Printable(text) {
			texts = append(texts, text+"/p2p/"+id.String())
		}
	}
	return texts
}
