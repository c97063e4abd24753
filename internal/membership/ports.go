package membership

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"strconv"
	"strings"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/durable"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Both ranges lie below the ports that systems hand to outgoing connections, so
// that a stopped node's port is still free when it returns.
var (
	defaultPorts = portRange{10000, 20000}
	devnetPorts  = portRange{20000, 32000}
)

type portRange struct{ first, end int }

// pick returns a random port that usable accepts. Counting up from a fixed one
// would give two homes the same port whenever one of them is not running.
func (r portRange) pick(usable func(port int) bool) (int, error) {
	for range 200 {
		if port := r.first + rand.IntN(r.end-r.first); usable(port) {
			return port, nil
		}
	}
	return 0, fault.Conflict.Errorf("cannot listen on any port from %d to %d: give an address with --listen", r.first, r.end-1)
}

func portIsFree(ip string, port int) bool {
	addr := net.JoinHostPort(ip, strconv.Itoa(port))
	tcp, err := net.Listen("tcp", addr)
	if err != nil {
		return false
	}
	defer tcp.Close()
	udp, err := net.ListenPacket("udp", addr)
	return err == nil && udp.Close() == nil
}

// keptPort returns the home's default port. It picks another if something has
// taken that one, since the user never asked for it and peers find a moved node.
func keptPort(home config.Home, free func(port int) bool) (int, error) {
	path := swarmFile(home, "port")
	text, _ := os.ReadFile(path)
	if port, err := strconv.ParseUint(strings.TrimSpace(string(text)), 10, 16); err == nil && port > 0 && free(int(port)) {
		return int(port), nil
	}
	port, err := defaultPorts.pick(free)
	if err != nil {
		return 0, err
	}
	return port, durable.Replace(path, fmt.Appendf(nil, "%d\n", port))
}

// defaultListen returns every interface, on the kept port. The host leaves out
// IPv6 where there is none, and QUIC under a pre-shared key.
func defaultListen(home config.Home) (addrs []string, _ error) {
	port, err := keptPort(home, func(port int) bool { return portIsFree("", port) })
	if err != nil {
		return nil, err
	}
	for _, host := range []string{"/ip4/0.0.0.0", "/ip6/::"} {
		addrs = append(addrs, fmt.Sprintf("%s/tcp/%d", host, port), fmt.Sprintf("%s/udp/%d/quic-v1", host, port))
	}
	return addrs, nil
}

// devnetIP returns a loopback address for one devnet. Where the system has a
// whole block of them, devnets that pick the same port still do not collide.
func devnetIP() string {
	if ip := fmt.Sprintf("127.%d.%d.%d", 1+rand.IntN(254), rand.IntN(256), 1+rand.IntN(254)); portIsFree(ip, 0) {
		return ip
	}
	return "127.0.0.1"
}
