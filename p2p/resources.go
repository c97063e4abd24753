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
// know nothing of standing. It bounds inbound handshakes and streams, and QUIC's
// windows. It never refuses a connection or a stream that this host starts.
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
		return &connScope{host: r.host, endHandshake: func() {}}, nil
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
	return &connScope{host: r.host, endHandshake: sync.OnceFunc(func() {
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
	return &streamScope{release: sync.OnceFunc(func() { streams.add(-1) })}, nil
}

type streamScope struct {
	network.NullScope
	release func()
}

func (s *streamScope) Done() { s.release() }

// connScope holds a connection's handshake, and then what its QUIC window has grown by.
type connScope struct {
	network.NullScope
	host         *Host
	endHandshake func()

	mu    sync.Mutex
	peer  peer.ID // empty before the handshake and after the end
	grown map[*tier]int
}

// PeerScope is nil so that libp2p calls SetPeer when the handshake ends.
func (*connScope) PeerScope() network.PeerScope { return nil }

func (s *connScope) SetPeer(id peer.ID) error {
	s.endHandshake()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.peer, s.grown = id, map[*tier]int{}
	return nil
}

// ReserveMemory is how QUIC asks to widen the connection's window.
func (s *connScope) ReserveMemory(size int, _ uint8) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	t := s.host.tierOf(s.peer)
	if s.peer == "" || s.grown[t]+size > t.quicGrowthBytes/2 || !t.quic.growth.try(size) {
		return network.ErrResourceLimitExceeded
	}
	s.grown[t] += size
	return nil
}

func (s *connScope) Done() {
	s.endHandshake()
	s.mu.Lock()
	defer s.mu.Unlock()
	for t, size := range s.grown {
		t.quic.growth.add(-size)
	}
	s.peer, s.grown = "", nil
}
