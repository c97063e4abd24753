package p2p

import (
	"net"
	"net/netip"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
)

// resources replaces libp2p's resource manager, whose limits go by address and
// know nothing of standing. It bounds inbound handshakes and streams, and never
// refuses anything that this host starts.
type resources struct {
	network.NullResourceManager
	host *Host

	mu         sync.Mutex
	handshakes map[netip.Prefix]int
	total      int
}

func newResources(h *Host) *resources {
	return &resources{host: h, handshakes: map[netip.Prefix]int{}}
}

// VerifySourceAddress makes QUIC clients prove their address once handshakes
// pile up, so that forged packets cannot use up the limit.
func (r *resources) VerifySourceAddress(net.Addr) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.total >= maxHandshakesPerAddress/2
}

func (r *resources) OpenConnection(dir network.Direction, _ bool, remote ma.Multiaddr) (network.ConnManagementScope, error) {
	if dir != network.DirInbound {
		return &network.NullScope{}, nil
	}
	ip := ipOf(remote)
	source, _ := ip.Prefix(min(ip.BitLen(), 56)) // one IPv6 subscriber has a /56
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.total >= maxHandshakes || r.handshakes[source] >= maxHandshakesPerAddress {
		return nil, network.ErrResourceLimitExceeded
	}
	r.total++
	r.handshakes[source]++
	return &scope{release: sync.OnceFunc(func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.total--
		if r.handshakes[source]--; r.handshakes[source] == 0 {
			delete(r.handshakes, source)
		}
	})}, nil
}

func (r *resources) OpenStream(id peer.ID, dir network.Direction) (network.StreamManagementScope, error) {
	if dir != network.DirInbound {
		return &network.NullScope{}, nil
	}
	streams := &r.host.link(id).inStreams
	if !streams.try(1) {
		return nil, network.ErrResourceLimitExceeded
	}
	return &scope{release: sync.OnceFunc(func() { streams.add(-1) })}, nil
}

// scope holds one handshake or one stream.
type scope struct {
	network.NullScope
	release func()
}

// PeerScope is nil so that libp2p calls SetPeer when the handshake ends.
func (*scope) PeerScope() network.PeerScope { return nil }

func (s *scope) SetPeer(peer.ID) error {
	s.release()
	return nil
}

func (s *scope) Done() { s.release() }
