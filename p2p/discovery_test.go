package p2p

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func TestOneAddressLeadsToAll(t *testing.T) {
	t.Parallel()
	hosts := swarmOf(t, 7)
	// A guest knows the members from the descriptor, and is known to nobody.
	public := neighbors(0, 1, 2, 3, 4, 5, 6)
	public.Others = Guest
	for _, h := range hosts {
		h.SetPolicy(public)
	}
	guest := visit(t, 7, hosts[0])
	guest.SetPolicy(Policy{Members: public.Members, Others: Guest})
	for _, h := range hosts {
		must(t, ping(t, guest, h.Self()))
		if h.dht.RoutingTable().Find(guest.p2p.ID()) != "" {
			t.Error("a guest serves the DHT")
		}
	}
}

func TestNodeIsFoundAtItsNewAddress(t *testing.T) {
	t.Parallel()
	all := members(0, 1, 2)
	hub := start(t, config(0), all)
	seeker, mover := start(t, config(1, hub), all), start(t, config(2, hub), all)
	reachable := func() bool { return ping(t, seeker, key(2)) == nil }
	eventually(t, "the first lookup", reachable)
	must(t, mover.Close())
	wantError(t, ping(t, seeker, key(2)), fault.Unavailable, "")
	mover = start(t, config(2, hub), all) // it dials only the hub
	eventually(t, "the second lookup", reachable)
	eventually(t, "the new address", func() bool { return slices.Contains(seeker.AddrsOf(key(2)), mover.Addrs()[0]) })
}

func TestNeighborIsRedialled(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	client.SetPolicy(neighbors(0, 1))
	for range 3 {
		old := client.link(server.p2p.ID()).best()
		must(t, old.Close())
		eventually(t, "a new connection", func() bool { return client.Connected(key(1)) })
	}
	if !client.p2p.ConnManager().IsProtected(server.p2p.ID(), "") {
		t.Error("the connection may be trimmed")
	}
}

func TestDownPeerCausesNoDialStorm(t *testing.T) {
	t.Parallel()
	client, server, p := proxiedPair(t)
	must(t, server.Close())
	began := time.Now()
	for range 2000 {
		wantError(t, ping(t, client, key(1)), fault.Unavailable, server.p2p.ID().String())
	}
	if dials, most := p.accepted.Load(), 5+int64(time.Since(began)/(minBackoff/2)); dials > most {
		t.Fatalf("%d dials, and the backoff allows %d", dials, most)
	}
}

func TestCallReturnsThoughPeerIsFrozen(t *testing.T) {
	t.Parallel()
	client, _, p := proxiedPair(t)
	const calls = 8
	body := make([]byte, 4<<20)
	call := func(ctx context.Context) error {
		_, _, err := echo.Call(ctx, client, key(1), note{}, body)
		return err
	}
	wantSuccess(t, calls, background(calls, func() error { return call(testContext(t)) }))
	conn := client.link(PeerID(key(1))).best()
	shut(t, &p.toHost)
	shut(t, &p.fromHost)

	// Enough to fill the socket, the multiplexer's queue and its backlog of new streams.
	ctx, cancel := context.WithTimeout(t.Context(), 300*time.Millisecond)
	defer cancel()
	results := background(400, func() error { return call(ctx) })
	for range 400 {
		if err := receive(t, "a call", results); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
	}
	if conn.IsClosed() {
		t.Fatal("the calls returned only when the connection timed out")
	}
	clear(body) // the race detector sees whether anything still reads it
	must(t, client.Close())
}

func TestShareNeedsNoRoundTrip(t *testing.T) {
	t.Parallel()
	client, server, p := proxiedPair(t)
	arrived := make(chan error, 1)
	upload.Handle(server, func(_ context.Context, _ sign.PublicKey, req note, body *Body) (note, *pool.Buffer, error) {
		_, err := body.Read()
		arrived <- err
		return req, nil, nil
	})
	shut(t, &p.fromHost)
	go func() { _, _, _ = upload.Call(t.Context(), client, key(1), note{}, make([]byte, 5<<20)) }()
	must(t, receive(t, "the share", arrived))
}

func TestRestartReplacesSilentConnection(t *testing.T) {
	t.Parallel()
	client, server, p := proxiedPair(t)
	old := client.link(server.p2p.ID()).best()
	shut(t, &p.fromHost) // as when the machine loses power
	must(t, server.Close())
	heard := make(chan bool, 10)
	server = start(t, config(1), members(0, 1))
	client.OnConnect(func(sign.PublicKey) { heard <- old.IsClosed() })
	receive(t, "word of the old connection", heard)
	must(t, server.AddAddrs(client.Addrs()...))
	if !receive(t, "the new connection", heard) {
		t.Fatal("the dead connection is still open")
	}
	if got := append(client.Duplicates(), server.Duplicates()...); len(got) > 0 {
		t.Errorf("a restart was taken for a second daemon: %+v", got)
	}
	must(t, ping(t, client, key(1)))
}

func TestTCPIsPreferred(t *testing.T) {
	ranked := rankDials([]ma.Multiaddr{
		ma.StringCast(loopbackTCP + "/p2p/" + PeerID(key(0)).String() + "/p2p-circuit"), ma.StringCast(loopbackQUIC), ma.StringCast(loopbackTCP),
	})
	if ranked[0].Delay <= ranked[1].Delay || ranked[1].Delay <= 0 || ranked[2].Delay != 0 {
		t.Fatal(ranked)
	}
}

// The gate is asked directly, so that a failure sends no packet anywhere.
func TestLoopbackHostDialsNothingElse(t *testing.T) {
	t.Parallel()
	h := start(t, config(0), Policy{Members: keys(1), Others: Guest})
	for addr, want := range map[string]bool{
		"/ip4/127.0.0.2/tcp/1": true, "/ip6/::1/udp/1/quic-v1": true,
		"/ip4/192.0.2.1/tcp/1": false, "/ip6/2001:db8::1/tcp/1": false, "/dns4/example.org/tcp/1": false,
	} {
		if got := (gate{h}).InterceptAddrDial(PeerID(key(1)), ma.StringCast(addr)); got != want {
			t.Errorf("may dial %s: %v", addr, got)
		}
	}
	if (gate{h}).InterceptPeerDial(PeerID(key(2))) {
		t.Error("it would dial a guest")
	}
	if _, err := (localResolver{}).ResolveDNSComponent(t.Context(), ma.StringCast("/dns4/example.org/tcp/1"), 1); err == nil {
		t.Error("it resolved a name")
	}
	server := start(t, config(1), members(0, 1))
	must(t, h.AddAddrs(strings.Replace(server.Addrs()[0], "/ip4/127.0.0.1", "/dns4/localhost", 1)))
	must(t, ping(t, h, key(1)))
}

func TestAnnounce(t *testing.T) {
	t.Parallel()
	cfg := config(0)
	cfg.Announce = []string{"/dns4/localhost/tcp/7401"}
	want := []string{"/dns4/localhost/tcp/7401/p2p/" + PeerID(key(0)).String()}
	if got := start(t, cfg, Policy{}).AddrsOf(key(0)); !slices.Equal(got, want) {
		t.Fatal(got)
	}
}

func TestLocalNetworkFindsOnlyMembers(t *testing.T) {
	t.Parallel()
	h, member, other := start(t, config(0), members(0, 1)), start(t, config(1), members(0, 1)), start(t, config(2), members(0, 2))
	for _, found := range []*Host{other, member} {
		localNetwork{h}.HandlePeerFound(peer.AddrInfo{ID: found.p2p.ID(), Addrs: found.p2p.Addrs()})
	}
	awaitConnected(t, h, member)
	if addrs := h.AddrsOf(key(2)); len(addrs) > 0 {
		t.Fatal(addrs)
	}
}

func TestAddressBook(t *testing.T) {
	t.Parallel()
	server := start(t, config(1), members(0, 1))
	cfg := config(0, server)
	cfg.AddressBook = filepath.Join(t.TempDir(), "swarm", "addresses.json")
	client := start(t, cfg, members(0, 1))
	want := fmt.Sprintf("{\n  \"version\": 1,\n  \"addrs\": [\n    %q\n  ]\n}\n", server.Addrs()[0])
	eventually(t, "the file", func() bool {
		saved, _ := os.ReadFile(cfg.AddressBook)
		return string(saved) == want
	})
	must(t, client.Close())

	cfg.Peers = nil
	client = start(t, cfg, members(0, 1))
	must(t, ping(t, client, key(1)))
	client.SetPolicy(members(0))
	must(t, client.Close())
	if saved, err := os.ReadFile(cfg.AddressBook); err != nil || strings.Contains(string(saved), "/p2p/") {
		t.Fatalf("a removed member is remembered: %s (%v)", saved, err)
	}

	for _, damaged := range []string{"", want[:30], `{"version":1,"addrs":["x","/p2p/` + PeerID(key(1)).String() + `",7]}`} {
		must(t, os.WriteFile(cfg.AddressBook, []byte(damaged), 0o600))
		must(t, start(t, cfg, members(0, 1)).Close())
	}
	must(t, os.WriteFile(cfg.AddressBook, []byte(`{"version":2,"addrs":{}}`), 0o600))
	if _, err := New(cfg, Policy{}); !errors.Is(err, codec.ErrVersion) {
		t.Fatal(err)
	}
}
