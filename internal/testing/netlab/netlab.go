// Package netlab builds small networks for tests out of Linux network
// namespaces: hosts on a bridge, NAT routers with hosts behind them, packet loss
// and partitions.
//
// The bridge has a namespace of its own and no route leads out of a lab, so the
// machine's own network is neither changed nor reached. A lab is removed when
// its test ends. Its methods fail the test, so call them from its goroutine.
package netlab

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"testing"
)

// Each network is a /24.
const maxAddresses = 250

// Lab is one network: a bridge, 10.77.0.0/24, that stands for the Internet.
type Lab struct {
	t          testing.TB
	prefix     string
	namespaces int
	internet   *segment
	hosts      []*Host

	lossPercent float64
	cutOff      map[netip.Addr]bool // public addresses on the far side of the partition
}

// segment is a bridge and the addresses on it.
type segment struct {
	namespace string
	last      netip.Addr
}

// New makes an empty lab. It needs Linux, root, iproute2 and nftables; without
// them it skips the test, or fails it when CI=true.
func New(t testing.TB) *Lab {
	t.Helper()
	l := &Lab{t: t, prefix: fmt.Sprintf("netlab-%d-%.6s", os.Getpid(), strings.ToLower(rand.Text()))}
	if err := l.check(); err != nil {
		if os.Getenv("CI") == "true" {
			t.Fatalf("no network namespaces: %v", err)
		}
		t.Skipf("no network namespaces: %v", err)
	}
	l.internet = l.newSegment(l.newNamespace(), netip.AddrFrom4([4]byte{10, 77, 0, 0}))
	return l
}

func (l *Lab) check() error {
	if runtime.GOOS != "linux" || os.Geteuid() != 0 {
		return fmt.Errorf("they need Linux and root, and this is user %d on %s", os.Geteuid(), runtime.GOOS)
	}
	// Root in a container may still lack the right.
	if err := run("", "ip", "netns", "add", l.prefix); err != nil {
		return err
	}
	defer func() { l.must(run("", "ip", "netns", "delete", l.prefix)) }()
	return run("", "ip", "netns", "exec", l.prefix, "nft", "list", "tables")
}

func run(input, name string, args ...string) error {
	cmd := exec.Command(name, args...)
	cmd.Stdin = strings.NewReader(input)
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w: %s", cmd, err, output)
	}
	return nil
}

func (l *Lab) must(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

// ip runs iproute2 commands, one a line, in a namespace.
func (l *Lab) ip(namespace, format string, args ...any) {
	l.t.Helper()
	l.must(run(fmt.Sprintf(format, args...)+"\n", "ip", "-netns", namespace, "-batch", "-"))
}

// nft replaces a namespace's rules in one step.
func (l *Lab) nft(namespace, rules string) {
	l.t.Helper()
	l.must(run("flush ruleset\n"+rules+"\n", "ip", "netns", "exec", namespace, "nft", "-f", "-"))
}

func (l *Lab) newNamespace() string {
	l.t.Helper()
	name := fmt.Sprintf("%s-%d", l.prefix, l.namespaces)
	l.namespaces++
	l.must(run("", "ip", "netns", "add", name))
	l.t.Cleanup(func() {
		if err := run("", "ip", "netns", "delete", name); err != nil {
			l.t.Error(err)
		}
	})
	l.ip(name, "link set lo up")
	return name
}

func (l *Lab) newSegment(namespace string, network netip.Addr) *segment {
	l.t.Helper()
	l.ip(namespace, "link add br0 type bridge\nlink set br0 up")
	return &segment{namespace, network}
}

// attach makes a namespace whose eth0 has the segment's next address.
func (l *Lab) attach(s *segment) (namespace string, ip netip.Addr) {
	l.t.Helper()
	s.last = s.last.Next()
	number := s.last.As4()[3]
	if number > maxAddresses {
		l.t.Fatalf("a network holds at most %d addresses", maxAddresses)
	}
	namespace = l.newNamespace()
	l.ip(s.namespace, "link add port%[1]d type veth peer name eth0 netns %[2]s\nlink set port%[1]d master br0 up", number, namespace)
	l.ip(namespace, "address add %v/24 dev eth0\nlink set eth0 up", s.last)
	return namespace, s.last
}
