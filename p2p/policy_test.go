package p2p

import (
	"context"
	"crypto/rand"
	"errors"
	"io"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	circuit "github.com/libp2p/go-libp2p/p2p/protocol/circuitv2/proto"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func TestPeerIDs(t *testing.T) {
	private, err := crypto.UnmarshalEd25519PrivateKey(identity(1))
	must(t, err)
	id, err := peer.IDFromPrivateKey(private)
	must(t, err)
	if parsed, err := ParsePeer(" " + id.String() + "\n"); PeerID(key(1)) != id || err != nil || parsed != key(1) {
		t.Fatalf("got %v and %v (%v), want %v", PeerID(key(1)), parsed, err, id)
	}
	other, _, err := crypto.GenerateSecp256k1Key(rand.Reader)
	must(t, err)
	id, err = peer.IDFromPrivateKey(other)
	must(t, err)
	for _, text := range []string{"", "12D3KooW", id.String()} {
		_, err := ParsePeer(text)
		wantError(t, err, fault.Malformed, "peer id")
	}
}

func TestStrangerIsRefusedUntilInvited(t *testing.T) {
	t.Parallel()
	server := start(t, config(0), members(0))
	server.OnConnect(func(k sign.PublicKey) {
		if server.standing(PeerID(k)) == Stranger {
			t.Error("a stranger connected")
		}
	})
	joiner := start(t, config(1, server), Policy{})
	wantError(t, ping(t, joiner, key(0)), fault.Unavailable, "another swarm")
	if joiner.Connected(key(0)) || server.knownLink(PeerID(key(1))) != nil {
		t.Fatal("the refused connection counts")
	}

	server.SetPolicy(Policy{Members: keys(0), Invitees: keys(1)})
	eventually(t, "the invite to work", func() bool { return ping(t, joiner, key(0)) == nil })
	// Being dialled gives the server no standing with the joiner.
	wantError(t, ping(t, server, key(1)), fault.Forbidden, "may not call echo")
}

func TestOtherKeyTypesAreRefused(t *testing.T) {
	t.Parallel()
	server := start(t, config(0), Policy{Others: Guest})
	private, _, err := crypto.GenerateSecp256k1Key(rand.Reader)
	must(t, err)
	outsider, err := libp2p.New(libp2p.Identity(private), libp2p.NoListenAddrs, libp2p.DisableMetrics())
	must(t, err)
	defer outsider.Close()
	_ = outsider.Connect(testContext(t), peer.AddrInfo{ID: server.p2p.ID(), Addrs: server.p2p.Addrs()})
	if _, err := outsider.NewStream(testContext(t), server.p2p.ID(), server.callProtocol); err == nil {
		t.Fatal("it opened a stream")
	}
}

// serves reports whether server reads a protocol's stream, or resets it unread.
func serves(t *testing.T, client, server *Host, id protocol.ID) bool {
	s, rw, err := openStream(testContext(t), client.link(server.p2p.ID()).best(), id)
	must(t, err)
	_, _ = rw.Write([]byte{0xff, 0xff, 0xff, 0x7f}) // too long for any of them, so each ends the stream
	_, err = io.Copy(io.Discard, rw)
	_ = s.Reset()
	reset, ok := errors.AsType[*network.StreamError](err)
	return !ok || reset.ErrorCode != network.StreamGated
}

func TestWhatEachStandingMayUse(t *testing.T) {
	t.Parallel()
	for standing, p := range map[Standing]Policy{
		Invitee: {Invitees: keys(1)},
		Guest:   {Invitees: keys(1), Others: Guest},
		Member:  members(1),
	} {
		server := start(t, relayConfig(0), p)
		client := start(t, config(1, server), Policy{})
		for _, access := range []Standing{Invitee, Guest, Member} {
			m := echo
			m.Access = access
			m.Handle(server, handleEcho)
			if _, _, err := m.Call(testContext(t), client, key(0), note{}, random(1<<20)); standing >= access {
				must(t, err)
			} else {
				wantError(t, err, fault.Forbidden, "may not call")
			}
		}
		kademlia := protocol.ID(protocolRoot + server.swarm.String() + "/kad/1.0.0")
		for id, least := range map[protocol.ID]Standing{kademlia: Guest, pubsub.GossipSubID_v11: Member, circuit.ProtoIDv2Hop: Member} {
			if got := serves(t, client, server, id); got != (standing >= least) {
				t.Errorf("standing %d gets %s: %v", standing, id, got)
			}
		}
	}
}

func TestLosingStandingDisconnects(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	// As when a call uses up its caller's invite.
	upload.Handle(server, func(_ context.Context, _ sign.PublicKey, req note, _ *Body) (note, *pool.Buffer, error) {
		server.SetPolicy(members(1))
		return req, nil, nil
	})
	_, _, err := upload.Call(testContext(t), client, key(1), note{})
	must(t, err)
	if ping(t, client, key(1)) == nil {
		t.Fatal("a removed member was answered")
	}
	eventually(t, "the disconnection", func() bool { return !client.Connected(key(1)) && !server.Connected(key(0)) })
	if ping(t, client, key(1)) == nil || ping(t, server, key(0)) == nil {
		t.Fatal("a removed member is back")
	}
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	server := start(t, config(0), Policy{Others: Guest})

	cfg := config(1, server)
	cfg.Swarm = sign.SwarmID{2}
	wantError(t, ping(t, start(t, cfg, Policy{Others: Guest}), key(0)), fault.Unavailable, "another swarm, "+server.swarm.String())

	cfg = config(2)
	cfg.Peers = format(PeerID(key(9)), server.p2p.Addrs())
	wantError(t, ping(t, start(t, cfg, Policy{}), key(9)), fault.Unavailable, "another node, "+server.p2p.ID().String())

	wantError(t, ping(t, server, key(9)), fault.Unavailable, "no address")

	cfg = config(3)
	cfg.PSK = random(32)
	keyed := start(t, cfg, Policy{Others: Guest})
	cfg = config(4, keyed)
	cfg.PSK = random(33)[1:]
	wantError(t, ping(t, start(t, cfg, Policy{}), key(3)), fault.Unavailable, "pre-shared key")
}

func TestBadConfigIsRefused(t *testing.T) {
	t.Parallel()
	for text, set := range map[string]func(*Config){
		"not an Ed25519 key":   func(c *Config) { c.Identity = nil },
		"not a multiaddr":      func(c *Config) { c.Listen = []string{"127.0.0.1:7401"} },
		"cannot listen":        func(c *Config) { c.Listen = []string{"/ip4/127.0.0.1/udp/0"} },
		"cannot announce":      func(c *Config) { c.Announce = []string{"/ip4/0.0.0.0/tcp/1"} },
		"not a node's address": func(c *Config) { c.Peers = []string{"/ip4/127.0.0.1/tcp/1"} },
		"needs 32":             func(c *Config) { c.PSK = random(5) },
		"QUIC cannot":          func(c *Config) { c.PSK, c.Listen = random(32), []string{loopbackQUIC} },
	} {
		cfg := config(0)
		set(&cfg)
		_, err := New(cfg, Policy{})
		wantError(t, err, fault.Malformed, text)
	}
}

func TestPortInUseIsNamed(t *testing.T) {
	t.Parallel()
	// Hosts that face outward share their port with their own dials.
	outward := func(i int) *Host { return start(t, hidden(i), Policy{}) }
	for _, listen := range []string{loopbackTCP, loopbackQUIC} {
		holder := outward(0)
		must(t, holder.listen(ma.StringCast(listen)))
		taken := holder.p2p.Addrs()[0]
		want := "port " + taken[1].Value() + " is already in use"
		wantError(t, outward(1).listen(taken), fault.Conflict, want)
		cfg := config(2)
		cfg.Listen = []string{"/ip4/127.0.0.1/tcp/0", taken.String()}
		_, err := New(cfg, Policy{})
		wantError(t, err, fault.Conflict, want)
	}
}

func TestOnConnect(t *testing.T) {
	t.Parallel()
	server := start(t, config(0), members(0, 1, 2))
	awaitConnected(t, server, start(t, config(1, server), members(0)))
	var seen [2]sync.Map
	for i := range seen {
		server.OnConnect(func(k sign.PublicKey) { seen[i].Store(k, true) })
	}
	start(t, config(2, server), members(0))
	for i := range seen {
		for _, k := range keys(1, 2) {
			eventually(t, "a callback", func() bool { _, ok := seen[i].Load(k); return ok })
		}
	}
}
