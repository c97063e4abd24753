package p2p

import (
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	manet "github.com/multiformats/go-multiaddr/net"
)

// proxy stands in front of a host. Locking a valve stops one direction.
type proxy struct {
	addr             string
	toHost, fromHost sync.RWMutex
	accepted         atomic.Int64
}

// newProxy hangs up on everyone if h is closed.
func newProxy(t testing.TB, h *Host) *proxy {
	t.Helper()
	_, target, err := manet.DialArgs(h.p2p.Addrs()[0])
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = listener.Close() })
	p := &proxy{addr: fmt.Sprintf("/ip4/127.0.0.1/tcp/%d/p2p/%s", listener.Addr().(*net.TCPAddr).Port, h.p2p.ID())}
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			p.accepted.Add(1)
			var far net.Conn
			if err = h.ctx.Err(); err == nil {
				far, err = net.Dial("tcp", target)
			}
			if err != nil {
				_ = near.Close()
				continue
			}
			go forward(far, near, &p.toHost)
			go forward(near, far, &p.fromHost)
		}
	}()
	return p
}

func forward(to, from net.Conn, valve *sync.RWMutex) {
	defer to.Close()
	buffer := make([]byte, 64<<10)
	for {
		n, err := from.Read(buffer)
		valve.RLock()
		if err == nil {
			_, err = to.Write(buffer[:n])
		}
		valve.RUnlock()
		if err != nil {
			return
		}
	}
}

func shut(t testing.TB, valve *sync.RWMutex) {
	valve.Lock()
	t.Cleanup(valve.Unlock)
}

// proxiedPair returns two members whose only connection runs through a proxy.
func proxiedPair(t testing.TB) (client, server *Host, p *proxy) {
	server = start(t, config(1), members(0, 1))
	p = newProxy(t, server)
	cfg := config(0)
	cfg.Peers = []string{p.addr}
	client = start(t, cfg, members(0, 1))
	awaitConnected(t, client, server)
	return client, server, p
}
