package p2p

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// dialBack asks a member to dial the caller at the IP address that it sees. It
// does the job of libp2p's AutoNAT, which ignores private address ranges and
// dials under a throwaway identity that no gate would admit.
var dialBack = Method[ports, ports]{Op: 242, Name: "dial-back", Access: Member, MaxRequest: 256, MaxReply: 256}

// ports are TCP ports: to try in a request, and reached in a reply.
type ports struct {
	TCP []uint16 `cbor:"tcp"`
}

// nat finds out whether members can dial this host. If some cannot, it
// advertises relays, through which they then punch holes.
type nat struct {
	host     *Host
	announce []ma.Multiaddr
	prober   transport.Transport
	changed  wake.Signal   // wakes keepReachable
	refresh  event.Emitter // makes libp2p send out the addresses now
	extra    atomic.Pointer[[]ma.Multiaddr]

	mu           sync.Mutex
	observed     map[network.Conn]ma.Multiaddr // this host, as the other end sees it
	probeResults map[network.Conn]*probeResult
	reservations map[network.Conn]*reservation
	probing      map[peer.ID]bool // callers that are being dialled back
}

// probeResult is the outcome of a dialBack. The zero value is one in progress.
type probeResult struct {
	reached []ma.Multiaddr
	hidden  bool
	expires time.Time
}

func newNAT(h *Host, announce []ma.Multiaddr) *nat {
	n := &nat{
		host: h, announce: announce, changed: wake.New(),
		observed: map[network.Conn]ma.Multiaddr{}, probeResults: map[network.Conn]*probeResult{},
		reservations: map[network.Conn]*reservation{}, probing: map[peer.ID]bool{},
	}
	n.extra.Store(new([]ma.Multiaddr))
	return n
}

func (n *nat) start(serveRelay bool) error {
	h := n.host
	dialBack.Handle(h, n.answerDialBack)
	if serveRelay {
		if err := h.startRelay(); err != nil {
			return err
		}
	}
	if h.loopbackOnly {
		return nil
	}
	// The service waits until it has an address. One that cannot be dialled
	// starts it at once, so that it sees the very first relayed connection.
	addrs := func() []ma.Multiaddr { return append(n.punchAddrs(), ma.StringCast("/p2p-circuit")) }
	puncher, err := holepunch.NewService(punchingHost{h.guarded(Member), &h.punching}, h.identify, addrs, holepunch.DirectDialTimeout(dialTimeout))
	if err != nil {
		return fmt.Errorf("starting hole punching: %w", err)
	}
	h.services = append(h.services, puncher)
	if n.refresh, err = h.p2p.EventBus().Emitter(new(event.EvtAutoRelayAddrsUpdated)); err != nil {
		return err
	}
	h.spawn(n.keepReachable)
	return nil
}

// punchingHost keeps hole punching from dialling while the network closes. Such a dial takes
// only direct routes, and libp2p crashes if its transports go while it sorts those out.
type punchingHost struct {
	host.Host
	open *sync.RWMutex
}

func (p punchingHost) Connect(ctx context.Context, info peer.AddrInfo) error {
	if !p.open.TryRLock() {
		return errClosed
	}
	defer p.open.RUnlock()
	return p.Host.Connect(ctx, info)
}

// advertised turns the listening addresses into those that peers are told.
func (n *nat) advertised(own []ma.Multiaddr) []ma.Multiaddr {
	if len(n.announce) > 0 {
		own = n.announce
	}
	return bestAddrs(slices.Concat(own, *n.extra.Load()))
}

func (n *nat) observe(conn network.Conn, as ma.Multiaddr) {
	if n.host.loopbackOnly || isRelayed(conn.RemoteMultiaddr()) || !ipOf(as).IsValid() || len(as) > 3 {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.observed[conn] = as
	n.changed.Send()
}

// punchAddrs returns where this host's packets seem to come from.
func (n *nat) punchAddrs() []ma.Multiaddr {
	addrs := slices.DeleteFunc(n.host.p2p.Addrs(), isRelayed)
	listening := n.host.network.ListenAddresses()
	n.mu.Lock()
	defer n.mu.Unlock()
	for conn, as := range n.observed {
		if n.host.standing(conn.RemotePeer()) != Member {
			continue
		}
		addrs = append(addrs, as)
		// Most NATs keep the port, so this covers a transport not yet in use.
		for _, own := range listening {
			if own[0].Code() == as[0].Code() {
				addrs = append(addrs, as[:1].Encapsulate(own[1:]))
			}
		}
	}
	return bestAddrs(addrs)
}

func (n *nat) keepReachable() {
	for n.host.pause(n.changed, maintainInterval) {
		extra := n.review()
		if !slices.EqualFunc(extra, *n.extra.Load(), ma.Multiaddr.Equal) {
			n.extra.Store(&extra)
			_ = n.refresh.Emit(event.EvtAutoRelayAddrsUpdated{}) // fails only if closed
		}
	}
}

// review starts the probes and reservations that are due, and returns the
// addresses that those before have earned.
func (n *nat) review() []ma.Multiaddr {
	h := n.host
	var conns []network.Conn
	for _, l := range h.connectedMembers() {
		conn := l.best()
		if conn != nil && !isRelayed(conn.RemoteMultiaddr()) && (l.memberThere.Load() || h.standing(h.p2p.ID()) == Member) {
			conns = append(conns, conn)
		}
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	maps.DeleteFunc(n.observed, func(c network.Conn, _ ma.Multiaddr) bool { return c.IsClosed() })
	maps.DeleteFunc(n.probeResults, func(c network.Conn, _ *probeResult) bool { return !slices.Contains(conns, c) })

	var extra []ma.Multiaddr
	hidden, asked := false, map[netip.Addr]int{}
	for conn, v := range n.probeResults {
		extra, hidden = append(extra, v.reached...), hidden || v.hidden
		asked[ipOf(n.observed[conn])]++
		if !v.expires.IsZero() && time.Now().After(v.expires) {
			n.probe(conn, v)
		}
	}
	// Members that see different addresses are on different sides of a NAT.
	for _, conn := range conns {
		if ip := ipOf(n.observed[conn]); ip.IsValid() && n.probeResults[conn] == nil && asked[ip] < probesPerAddress {
			asked[ip]++
			n.probeResults[conn] = new(probeResult)
			n.probe(conn, n.probeResults[conn])
		}
	}
	if len(n.announce) > 0 {
		extra = nil
	}
	if !hidden {
		conns = nil
	}
	return bestAddrs(append(extra, n.useRelays(conns)...))
}

// probe renews v in the background. The caller holds n.mu.
func (n *nat) probe(conn network.Conn, v *probeResult) {
	h, ip := n.host, ipOf(n.observed[conn])
	v.expires = time.Time{}
	h.spawn(func() {
		ctx, cancel := context.WithTimeout(h.ctx, handshakeTimeout)
		defer cancel()
		key, _ := keyOf(conn.RemotePeer())
		tried := n.ownPorts()
		reached, _, err := dialBack.Call(ctx, h, key, ports{tried})

		n.mu.Lock()
		defer n.mu.Unlock()
		if err != nil { // most likely it does not know yet that this host is a member
			v.expires = time.Now().Add(maintainInterval)
			return
		}
		*v = probeResult{expires: time.Now().Add(jitter(probeInterval))}
		for _, port := range tried {
			if slices.Contains(reached.TCP, port) {
				v.reached = append(v.reached, tcpAddr(ip, port))
			}
		}
		v.hidden = len(v.reached) == 0
		n.changed.Send()
	})
}

// ownPorts includes announced and mapped ports.
func (n *nat) ownPorts() []uint16 {
	var own []uint16
	for _, addr := range n.host.p2p.Addrs() {
		text, _ := addr.ValueForProtocol(ma.P_TCP)
		port, err := strconv.ParseUint(text, 10, 16)
		if err == nil && !isRelayed(addr) && !slices.Contains(own, uint16(port)) && len(own) < maxProbePorts {
			own = append(own, uint16(port))
		}
	}
	return own
}

func tcpAddr(ip netip.Addr, port uint16) ma.Multiaddr {
	addr, _ := manet.FromNetAddr(net.TCPAddrFromAddrPort(netip.AddrPortFrom(ip, port))) // nil without an IP
	return addr
}

// answerDialBack dials only the address that the caller is connected from.
func (n *nat) answerDialBack(ctx context.Context, from PublicKey, try ports, _ *Body) (reached ports, _ *Buffer, _ error) {
	id := PeerID(from)
	conn := n.host.link(id).best()
	if conn == nil || isRelayed(conn.RemoteMultiaddr()) {
		return reached, nil, fault.Unavailable.Errorf("there is no direct connection to dial back along")
	}
	if len(try.TCP) > maxProbePorts {
		return reached, nil, fault.TooLarge.Errorf("%d ports is over the limit of %d", len(try.TCP), maxProbePorts)
	}
	if !n.setProbing(id, true) {
		return reached, nil, fault.Unavailable.Errorf("already dialling back")
	}
	defer n.setProbing(id, false)
	for _, port := range try.TCP {
		ctx, cancel := context.WithTimeout(ctx, probeTimeout)
		if probe, err := n.prober.Dial(ctx, tcpAddr(ipOf(conn.RemoteMultiaddr()), port), id); err == nil {
			reached.TCP = append(reached.TCP, port)
			_ = probe.Close()
		}
		cancel()
	}
	return reached, nil, nil
}

// setProbing reports whether it changed anything.
func (n *nat) setProbing(id peer.ID, on bool) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	was := n.probing[id]
	if n.probing[id] = true; !on {
		delete(n.probing, id)
	}
	return was != on
}
