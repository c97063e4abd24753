package netlab

import (
	"context"
	"net"
	"net/netip"
	"os/exec"
	"slices"
)

// Host is a machine in a lab, with a loopback interface of its own.
type Host struct {
	// IP is the address of its interface.
	IP netip.Addr
	// PublicIP is where the bridge sees its packets come from: IP, or its router's.
	PublicIP netip.Addr

	namespace string
}

// Host adds a host that every other can reach.
func (l *Lab) Host() *Host {
	l.t.Helper()
	namespace, ip := l.attach(l.internet)
	return l.add(&Host{IP: ip, PublicIP: ip, namespace: namespace})
}

func (l *Lab) add(h *Host) *Host {
	l.t.Helper()
	l.hosts = append(l.hosts, h)
	if l.lossPercent > 0 || len(l.cutOff) > 0 {
		l.applyFaults()
	}
	return h
}

// Command is exec.CommandContext inside the host. The process is the program
// itself, so signals reach it.
func (h *Host) Command(ctx context.Context, name string, args ...string) *exec.Cmd {
	return exec.CommandContext(ctx, "ip", slices.Concat([]string{"netns", "exec", h.namespace, name}, args)...)
}

// DialContext dials as the host would, so 127.0.0.1 is the host's own loopback.
// It fits http.Transport. The address must be a literal IP and port, because a
// name would be resolved outside the lab.
func (h *Host) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, err
	}
	return inside(h.namespace, func() (net.Conn, error) { return new(net.Dialer).DialContext(ctx, network, address) })
}

// Listen opens a listener in the host, on a literal IP and port.
func (h *Host) Listen(network, address string) (net.Listener, error) {
	if _, err := netip.ParseAddrPort(address); err != nil {
		return nil, err
	}
	return inside(h.namespace, func() (net.Listener, error) { return net.Listen(network, address) })
}
