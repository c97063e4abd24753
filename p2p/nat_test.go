package p2p

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/netlab"
)

// A network namespace holds whole processes, so the test binary doubles as a node.
const labNodeVariable = "P2P_TEST_LAB_NODE"

func TestMain(m *testing.M) {
	if settings := os.Getenv(labNodeVariable); settings != "" {
		if err := runLabNode(settings); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	os.Exit(m.Run())
}

type labSettings struct {
	Config Config
	Policy Policy
}

// runLabNode answers each line of standard input, a verb and a node's number.
func runLabNode(encoded string) error {
	var settings labSettings
	if err := json.Unmarshal([]byte(encoded), &settings); err != nil {
		return err
	}
	h, err := New(settings.Config, settings.Policy)
	if err != nil {
		return err
	}
	echo.Handle(h, handleEcho)
	for {
		var verb string
		var number int
		if _, err := fmt.Scanln(&verb, &number); err != nil {
			return h.Close()
		}
		switch verb {
		case "addrs":
			fmt.Println(strings.Join(h.AddrsOf(key(number)), " "))
		case "route":
			route := "none"
			if conn := h.link(PeerID(key(number))).best(); conn != nil {
				route = map[bool]string{true: "relayed", false: "direct"}[isRelayed(conn.RemoteMultiaddr())]
			}
			fmt.Println(route)
		case "echo":
			sent := random(5 << 20)
			_, got, err := echo.Call(context.Background(), h, key(number), note{}, sent)
			fmt.Println(bytes.Equal(got.Bytes(), sent), err)
		}
	}
}

type labNode struct {
	t   *testing.T
	in  io.Writer
	out chan string
}

func startLabNode(t *testing.T, on *netlab.Host, cfg Config, p Policy) *labNode {
	t.Helper()
	self, err := os.Executable()
	must(t, err)
	settings, err := json.Marshal(labSettings{cfg, p})
	must(t, err)
	cmd := on.Command(t.Context(), self)
	cmd.Env, cmd.Stderr = append(os.Environ(), labNodeVariable+"="+string(settings)), os.Stderr
	in, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	n := &labNode{t, in, make(chan string, 1)}
	go func() {
		defer close(n.out)
		for lines := bufio.NewScanner(out); lines.Scan(); {
			n.out <- lines.Text()
		}
	}()
	return n
}

func (n *labNode) ask(verb string, number int) string {
	n.t.Helper()
	_, err := fmt.Fprintln(n.in, verb, number)
	must(n.t, err)
	return receive(n.t, "a node's answer", n.out)
}

func (n *labNode) awaitRoute(to int, route string) {
	n.t.Helper()
	eventually(n.t, fmt.Sprintf("a %s connection to node %d", route, to), func() bool { return n.ask("route", to) == route })
}

func (n *labNode) wantEcho(to int) {
	n.t.Helper()
	if got := n.ask("echo", to); got != "true <nil>" {
		n.t.Fatalf("echo from node %d: %s", to, got)
	}
}

func TestCallsCrossTwoNATs(t *testing.T) {
	t.Parallel()
	const tcp, quic = "/ip4/0.0.0.0/tcp/7401", "/ip4/0.0.0.0/udp/7401/quic-v1"
	for name, c := range map[string]struct {
		mapping netlab.Mapping
		listen  []string
		route   string
	}{
		"hole punched":          {netlab.KeepPorts, []string{tcp, quic}, "direct"},
		"hole punched, no QUIC": {netlab.KeepPorts, []string{tcp}, "direct"},
		"relayed":               {netlab.RandomPorts, []string{tcp, quic}, "relayed"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			lab := netlab.New(t)
			var nodes []*labNode
			for i, on := range []*netlab.Host{lab.Host(), lab.NAT(c.mapping).Host(), lab.NAT(c.mapping).Host()} {
				cfg := config(i)
				cfg.Listen, cfg.Relay = c.listen, true
				if i > 0 {
					cfg.Peers = strings.Fields(nodes[0].ask("addrs", 0))[:1]
				}
				nodes = append(nodes, startLabNode(t, on, cfg, neighbors(0, 1, 2)))
			}
			nodes[1].awaitRoute(2, c.route)
			nodes[2].awaitRoute(1, c.route)
			nodes[1].wantEcho(2)
			nodes[2].wantEcho(1)
			nodes[0].wantEcho(2)
			if addrs := nodes[0].ask("addrs", 0); strings.Contains(addrs, "p2p-circuit") {
				t.Errorf("a node that all can reach uses a relay: %s", addrs)
			}
		})
	}
}

// hidden returns the settings of a host that nobody can dial.
func hidden(i int, peers ...*Host) Config {
	cfg := config(i, peers...)
	cfg.Listen = nil
	return cfg
}

func relayConfig(i int, peers ...*Host) Config {
	cfg := config(i, peers...)
	cfg.Relay = true
	return cfg
}

func TestRelayCarriesCallsAndGossip(t *testing.T) {
	t.Parallel()
	all := neighbors(0, 1, 2, 3)
	first := start(t, relayConfig(0), all)
	a, b := start(t, hidden(1, first), all), start(t, hidden(2, first), all)
	awaitConnected(t, a, b)
	wantEcho(t, a, key(2), random(12<<20))
	insist(t, join(t, a, "votes", 1, 2), join(t, b, "votes", 1, 2), "hi")

	second := start(t, relayConfig(3, first), all)
	awaitConnected(t, a, b, second)
	must(t, first.Close())
	eventually(t, "the second relay to take over", func() bool { return ping(t, b, key(1)) == nil })
}

// A hidden node that knew a peer only through a relay would be cut off for good if that failed.
func TestARelayedPeerIsConnectedOnlyOnceItsAddressIsKnown(t *testing.T) {
	t.Parallel()
	all := members(0, 1, 2)
	relay := start(t, relayConfig(0), all)
	node := start(t, hidden(1, relay), all)
	eventually(t, "a relayed address", func() bool { return len(node.Addrs()) > 0 })
	const own = "/ip4/127.0.0.1/tcp/1"
	slow := start(t, config(2), all)
	slow.p2p.SetStreamHandler(identify.ID, func(s network.Stream) {
		defer s.Close()
		time.Sleep(200 * time.Millisecond)
		addr := ma.StringCast(own).Bytes()
		_, _ = s.Write(append([]byte{byte(2 + len(addr)), 0x12, byte(len(addr))}, addr...)) // a message with only listenAddrs
	})
	must(t, slow.AddAddrs(node.Addrs()...))
	awaitConnected(t, node, slow)
	if len(node.AddrsOf(key(2))) == 0 {
		t.Error("the node knows no address of a peer that it calls connected")
	}
}

// dialFunc is a host that dials by calling it.
type dialFunc struct {
	host.Host
	dial func() error
}

func (d dialFunc) Connect(context.Context, peer.AddrInfo) error { return d.dial() }

func TestTheTransportsOutlastAHolePunch(t *testing.T) {
	t.Parallel()
	h := start(t, hidden(1), members(1))
	var closed <-chan error
	must(t, punchingHost{dialFunc{dial: func() error {
		closed = background(1, h.Close)
		<-h.ctx.Done()
		time.Sleep(50 * time.Millisecond) // as a busy machine may pause it
		if h.network.TransportForDialing(ma.StringCast(loopbackTCP)) == nil {
			return errors.New("the transports have gone")
		}
		return nil
	}}, &h.punching}.Connect(t.Context(), peer.AddrInfo{}))
	wantSuccess(t, 1, closed)
}

func TestRelayIsForMembers(t *testing.T) {
	t.Parallel()
	public := Policy{Members: keys(0, 1), Others: Guest}
	relay := start(t, relayConfig(0), public)
	member := start(t, hidden(1, relay), public)
	eventually(t, "a relayed address", func() bool { return len(member.Addrs()) > 0 })
	guest := start(t, config(2, relay, member), public)
	if ping(t, guest, key(1)) == nil {
		t.Fatal("a guest used the relay")
	}
	public.Members = keys(0, 1, 2)
	relay.SetPolicy(public)
	eventually(t, "the new member to get through", func() bool { return ping(t, guest, key(1)) == nil })
}

func TestDialBackIsBounded(t *testing.T) {
	t.Parallel()
	client, _ := pair(t)
	own := client.nat.ownPorts()
	reached, _, err := dialBack.Call(testContext(t), client, key(1), ports{own})
	must(t, err)
	if len(own) != 1 || !slices.Equal(reached.TCP, own) {
		t.Fatalf("reached %v of %v", reached.TCP, own)
	}
	_, _, err = dialBack.Call(testContext(t), client, key(1), ports{slices.Repeat(own, maxProbePorts+1)})
	wantError(t, err, fault.TooLarge, "over the limit")
}
