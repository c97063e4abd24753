package netlab

import (
	"context"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// serve tells each caller where it seems to call from.
func serve(t *testing.T, h *Host, ip netip.Addr) string {
	t.Helper()
	listener, err := h.Listen("tcp", netip.AddrPortFrom(ip, 0).String())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			_, _ = io.WriteString(conn, conn.RemoteAddr().(*net.TCPAddr).IP.String())
			_ = conn.Close()
		}
	}()
	return listener.Addr().String()
}

func wantSeenAs(t *testing.T, from *Host, address string, ip netip.Addr) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	conn, err := from.DialContext(ctx, "tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	if seen, err := io.ReadAll(conn); err != nil || string(seen) != ip.String() {
		t.Fatalf("seen as %q (%v), want %v", seen, err, ip)
	}
}

func wantUnreachable(t *testing.T, from *Host, address string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
	defer cancel()
	if conn, err := from.DialContext(ctx, "tcp", address); err == nil {
		_ = conn.Close()
		t.Fatalf("%v reached %s", from.IP, address)
	}
}

func TestNAT(t *testing.T) {
	lab := New(t)
	public := lab.Host()
	outside := serve(t, public, public.IP)
	for _, mapping := range []Mapping{KeepPorts, RandomPorts} {
		router := lab.NAT(mapping)
		a, b := router.Host(), router.Host()
		if a.PublicIP == a.IP {
			t.Fatal("no translation")
		}
		wantSeenAs(t, a, outside, a.PublicIP)
		private := serve(t, a, a.IP)
		wantSeenAs(t, b, private, b.IP)
		wantUnreachable(t, public, private)
		wantUnreachable(t, public, strings.Replace(private, a.IP.String(), a.PublicIP.String(), 1))
	}
}

func TestPartitionAndLoss(t *testing.T) {
	lab := New(t)
	a, b, c := lab.Host(), lab.Host(), lab.NAT(KeepPorts).Host()
	atA, atB := serve(t, a, a.IP), serve(t, b, b.IP)
	loopback := netip.MustParseAddr("127.0.0.1")
	withinA := serve(t, a, loopback)

	lab.Partition(b, c)
	wantSeenAs(t, c, atB, c.PublicIP)
	wantUnreachable(t, c, atA)
	wantUnreachable(t, a, atB)
	lab.Heal()
	wantSeenAs(t, c, atA, c.PublicIP)

	lab.SetLoss(100)
	wantUnreachable(t, b, atA)
	wantSeenAs(t, a, withinA, loopback)
	lab.SetLoss(0)
	wantSeenAs(t, b, atA, b.IP)
	wantUnreachable(t, b, withinA)
}

func TestCommandAndCleanUp(t *testing.T) {
	prefix := ""
	t.Run("lab", func(t *testing.T) {
		lab := New(t)
		prefix = lab.prefix
		h := lab.Host()
		output, err := h.Command(t.Context(), "ip", "-brief", "address").Output()
		if err != nil || !strings.Contains(string(output), h.IP.String()+"/24") {
			t.Fatalf("%v: %s", err, output)
		}
	})
	if prefix == "" {
		t.Skip("no lab was made")
	}
	if output, err := exec.Command("ip", "netns", "list").Output(); err != nil || strings.Contains(string(output), prefix) {
		t.Fatalf("%v: %s", err, output)
	}
}

func TestDelay(t *testing.T) {
	const oneWay = 20 * time.Millisecond
	lab := New(t)
	a, b := lab.Host(), lab.Host()
	lab.SetDelay(a, oneWay)
	atB := serve(t, b, b.IP)
	wantSeenAs(t, a, atB, a.IP) // which also finds b's address
	start := time.Now()
	if wantSeenAs(t, a, atB, a.IP); time.Since(start) < 4*oneWay {
		t.Errorf("a handshake and a reply took only %v", time.Since(start))
	}
}
