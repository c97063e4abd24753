package netlab

import (
	"fmt"
	"net/netip"
)

// Mapping is how a NAT chooses its public ports.
type Mapping string

// The mappings. Both let in only the replies to what went out.
const (
	// KeepPorts is a home router: a hole can be punched through it.
	KeepPorts Mapping = "masquerade"
	// RandomPorts gives each connection a new port, so two of them need a relay.
	RandomPorts Mapping = "masquerade fully-random"
)

// Router is a NAT between the bridge and a private network, 192.168.N.0/24.
type Router struct {
	lab      *Lab
	publicIP netip.Addr
	gateway  netip.Addr
	lan      *segment
}

// NAT adds a router.
func (l *Lab) NAT(mapping Mapping) *Router {
	l.t.Helper()
	namespace, publicIP := l.attach(l.internet)
	gateway := netip.AddrFrom4([4]byte{192, 168, publicIP.As4()[3], 1})
	r := &Router{l, publicIP, gateway, l.newSegment(namespace, gateway)}
	l.ip(namespace, "address add %v/24 dev br0", gateway)
	l.must(run("", "ip", "netns", "exec", namespace, "sh", "-c", "echo 1 >/proc/sys/net/ipv4/ip_forward"))
	l.nft(namespace, fmt.Sprintf(`table ip router {
		chain nat { type nat hook postrouting priority srcnat; oifname "eth0" %s; }
		chain input { type filter hook input priority filter; iifname "eth0" drop; }
		chain forward { type filter hook forward priority filter; iifname "eth0" ct state new,invalid drop; }
	}`, mapping))
	return r
}

// Host adds a host behind the router.
func (r *Router) Host() *Host {
	l := r.lab
	l.t.Helper()
	namespace, ip := l.attach(r.lan)
	l.ip(namespace, "route add default via %v", r.gateway)
	return l.add(&Host{IP: ip, PublicIP: r.publicIP, namespace: namespace})
}
