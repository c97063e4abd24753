package p2p

import (
	"context"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/p2p/transport/quicreuse"
	"github.com/quic-go/quic-go"
)

// newQUICSockets does what libp2p does by default, and also logs the handshakes
// that fail on the clock, of which libp2p says nothing.
func (h *Host) newQUICSockets(reset quic.StatelessResetKey, token quic.TokenGeneratorKey, limits network.ResourceManager) (*quicreuse.ConnManager, error) {
	accept := func(ctx context.Context, client *quic.ClientInfo) (context.Context, error) {
		addr, err := quicreuse.ToQuicMultiaddr(client.RemoteAddr, quic.Version1)
		if err != nil {
			return ctx, err
		}
		scope, err := limits.OpenConnection(network.DirInbound, false, addr)
		if err != nil {
			return ctx, err
		}
		context.AfterFunc(ctx, func() {
			scope.Done()
			if skew := clockError(context.Cause(ctx)); skew != nil {
				h.clockWarning.Do(func() { h.log.Warn("a node cannot connect", "address", addr, "error", printable{skew}) })
			}
		})
		return network.WithConnManagementScope(ctx, scope), nil
	}
	sockets, err := quicreuse.NewConnManager(reset, token, quicreuse.OverrideListenUDP(h.throttles.listenUDP),
		quicreuse.ConnContext(accept), quicreuse.VerifySourceAddress(limits.VerifySourceAddress))
	if err == nil {
		h.services = append(h.services, sockets)
	}
	return sockets, err
}

// quicWindows bounds what a tier's QUIC connections can hold unread, as meter does for
// yamux. QUIC's buffers cannot be watched, so the receive windows count in full. Each
// starts at 768 KiB, grows when connScope allows it, and never shrinks.
type quicWindows struct {
	growth quota

	mu    sync.Mutex
	conns []network.Conn // of guests or invitees; members are few and known
}

// admitQUIC makes room for a visitor's connection by closing the quietest other.
func (h *Host) admitQUIC(conn network.Conn) {
	w := &h.tierOf(conn.RemotePeer()).quic
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conns = slices.DeleteFunc(w.conns, func(c network.Conn) bool { return c.IsClosed() || h.standing(c.RemotePeer()) == Member })
	if len(w.conns) >= maxVisitorQUICConns {
		quietest := 0
		for i, c := range w.conns {
			if h.link(c.RemotePeer()).calledAt.age() > h.link(w.conns[quietest].RemotePeer()).calledAt.age() {
				quietest = i
			}
		}
		evicted := w.conns[quietest]
		w.conns = slices.Delete(w.conns, quietest, quietest+1)
		h.spawn(func() { _ = evicted.Close() })
	}
	w.conns = append(w.conns, conn)
}
