package p2p

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/transport"
	libp2pyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-libp2p/p2p/net/connmgr"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const pskBytes = 32

func (h *Host) startLibp2p(cfg Config) error {
	if len(cfg.PSK) != 0 && len(cfg.PSK) != pskBytes {
		return fault.Malformed.Errorf("the pre-shared key has %d bytes, and needs %d", len(cfg.PSK), pskBytes)
	}
	identity, err := crypto.UnmarshalEd25519PrivateKey(slices.Clone(cfg.Identity))
	if err != nil {
		return err
	}
	conns, err := connmgr.NewConnManager(connsLow, connsHigh)
	if err != nil {
		return err
	}
	options := []libp2p.Option{
		libp2p.Identity(identity),
		libp2p.UserAgent("avidp2p"),
		libp2p.ProtocolVersion(protocolRoot + h.swarm.String()),
		libp2p.NoListenAddrs,
		libp2p.Transport(h.newTCP),
		libp2p.Security(libp2ptls.ID, h.newTLSTransport),
		libp2p.Muxer(libp2pyamux.ID, muxer{h}),
		libp2p.EnableRelay(),
		libp2p.ConnectionGater(gate{h}),
		libp2p.ConnectionManager(conns),
		libp2p.ResourceManager(newResources(h)),
		libp2p.AddrsFactory(h.nat.advertised),
		// It would believe guests. nat has members confirm an address instead.
		libp2p.DisableIdentifyAddressDiscovery(),
		// They take a few absent nodes for a broken network, and stop dialling.
		libp2p.UDPBlackHoleSuccessCounter(nil),
		libp2p.IPv6BlackHoleSuccessCounter(nil),
		libp2p.SwarmOpts(swarm.WithDialRanker(rankDials), swarm.WithDialTimeout(dialTimeout)),
		libp2p.Ping(false),
		libp2p.DisableMetrics(),
	}
	if len(cfg.PSK) > 0 {
		options = append(options, libp2p.PrivateNetwork(cfg.PSK))
	} else {
		options = append(options, libp2p.QUICReuse(h.newQUICSockets), libp2p.Transport(quic.NewTransport, quic.WithTLSIdentityOption(undatedCertificate())))
	}
	if h.loopbackOnly {
		options = append(options, libp2p.MultiaddrResolver(localResolver{}))
	}
	if cfg.PortMapping {
		options = append(options, libp2p.NATPortMap())
	}
	if h.p2p, err = libp2p.New(options...); err != nil {
		return fmt.Errorf("starting libp2p: %w", err)
	}
	h.services = append(h.services, h.p2p)
	h.network = h.p2p.Network().(*swarm.Swarm)
	h.identify = h.p2p.(interface{ IDService() identify.IDService }).IDService()
	return nil
}

// newTCP dials from the listening port, as hole punching needs, except on
// loopback. Dialling back must not: a NAT would take that for a reply.
func (h *Host) newTCP(upgrader transport.Upgrader, limits network.ResourceManager) (*tcp.TcpTransport, error) {
	plain, err := tcp.NewTCPTransport(upgrader, limits, nil, tcp.DisableReuseport())
	if h.nat.prober = plain; err != nil || h.loopbackOnly {
		return plain, err
	}
	return tcp.NewTCPTransport(upgrader, limits, nil)
}

// rankDials gives each transport a head start on the slower ones. libp2p moves
// on at once when the dials before have failed.
func rankDials(addrs []ma.Multiaddr) []network.AddrDelay {
	const headStart = 400 * time.Millisecond
	fastest := routeRelay
	for _, addr := range addrs {
		fastest = min(fastest, routeOf(addr))
	}
	ranked := make([]network.AddrDelay, len(addrs))
	for i, addr := range addrs {
		ranked[i] = network.AddrDelay{Addr: addr, Delay: time.Duration(routeOf(addr)-fastest) * headStart}
	}
	return ranked
}

// localResolver knows only localhost, since a DNS query would leave the machine.
type localResolver struct{}

func (localResolver) ResolveDNSAddr(context.Context, peer.ID, ma.Multiaddr, int, int) ([]ma.Multiaddr, error) {
	return nil, errors.ErrUnsupported
}

func (localResolver) ResolveDNSComponent(_ context.Context, addr ma.Multiaddr, _ int) ([]ma.Multiaddr, error) {
	if len(addr) == 0 || !strings.EqualFold(addr[0].Value(), "localhost") {
		return nil, errors.ErrUnsupported
	}
	ip := net.IPv4(127, 0, 0, 1)
	if addr[0].Code() == ma.P_DNS6 {
		ip = net.IPv6loopback
	}
	resolved, err := manet.FromIP(ip)
	return []ma.Multiaddr{resolved.Encapsulate(addr[1:])}, err
}
