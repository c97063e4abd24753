package p2p

import (
	"context"
	"crypto/ed25519"
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// patience bounds every wait. It is reached only when a test fails.
const patience = 60 * time.Second

const loopbackTCP, loopbackQUIC = "/ip4/127.0.0.1/tcp/0", "/ip4/127.0.0.1/udp/0/quic-v1"

type note struct {
	Text string `cbor:"text"`
}

var echo = Method[note, note]{
	Op: 1, Name: "echo", Access: Invitee, MaxRequest: 1 << 10, MaxReply: 1 << 10, MaxBody: 64 << 20, MaxReplyBody: 64 << 20,
}

// upload has no reply body, so only the limit on calls applies to it.
var upload = Method[note, note]{Op: 2, Name: "upload", Access: Guest, MaxRequest: 1 << 10, MaxReply: 1 << 10, MaxBody: 64 << 20}

func handleEcho(_ context.Context, _ sign.PublicKey, req note, body *Body) (note, *pool.Buffer, error) {
	buffer, err := body.Read()
	return req, buffer, err
}

func identity(i int) ed25519.PrivateKey {
	seed := sha256.Sum256(fmt.Append(nil, "node", i))
	return ed25519.NewKeyFromSeed(seed[:])
}

func key(i int) sign.PublicKey { return sign.Public(identity(i)) }

func keys(numbers ...int) []sign.PublicKey {
	var all []sign.PublicKey
	for _, i := range numbers {
		all = append(all, key(i))
	}
	return all
}

func members(numbers ...int) Policy { return Policy{Members: keys(numbers...)} }
func neighbors(numbers ...int) Policy {
	return Policy{Members: keys(numbers...), Neighbors: keys(numbers...)}
}

func config(i int, peers ...*Host) Config {
	cfg := Config{Identity: identity(i), Swarm: sign.SwarmID{1}, Listen: []string{loopbackTCP}}
	for _, h := range peers {
		cfg.Peers = append(cfg.Peers, h.Addrs()...)
	}
	return cfg
}

// start runs a host that answers echo until the test ends.
func start(t testing.TB, cfg Config, p Policy, adjust ...func(*Host)) *Host {
	t.Helper()
	h, err := newHost(cfg, p, func(h *Host) {
		echo.Handle(h, handleEcho)
		for _, f := range adjust {
			f(h)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := h.Close(); err != nil {
			t.Error(err)
		}
	})
	return h
}

// pair returns two connected members. adjust applies to the server.
func pair(t testing.TB, adjust ...func(*Host)) (client, server *Host) {
	t.Helper()
	server = start(t, config(1), members(0, 1), adjust...)
	client = start(t, config(0, server), members(0, 1))
	awaitConnected(t, client, server)
	return client, server
}

// visit returns a guest that is connected to server.
func visit(t testing.TB, i int, server *Host) *Host {
	t.Helper()
	guest := start(t, config(i, server), Policy{Members: []sign.PublicKey{server.Self()}, Others: Guest})
	awaitConnected(t, guest, server)
	return guest
}

func awaitConnected(t testing.TB, hosts ...*Host) {
	t.Helper()
	for _, a := range hosts {
		for _, b := range hosts {
			eventually(t, "a connection", func() bool { return a.Connected(b.Self()) })
		}
	}
}

func eventually(t testing.TB, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func receive[T any](t testing.TB, what string, c <-chan T) T {
	t.Helper()
	select {
	case v := <-c:
		return v
	case <-time.After(patience):
		t.Fatalf("gave up waiting for %s", what)
		panic("unreachable")
	}
}

func testContext(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	return ctx
}

func random(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(b)
	return b
}

func ping(t testing.TB, from *Host, to sign.PublicKey) error {
	_, _, err := echo.Call(testContext(t), from, to, note{})
	return err
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t testing.TB, err error, kind fault.Kind, text string) {
	t.Helper()
	if !kind.Is(err) || !strings.Contains(err.Error(), text) {
		t.Fatalf("got %v (%v), want a %v error that says %q", err, fault.KindOf(err), kind, text)
	}
}

// background runs n copies of f and returns their results as they come.
func background(n int, f func() error) <-chan error {
	results := make(chan error, n)
	for range n {
		go func() { results <- f() }()
	}
	return results
}

func wantSuccess(t testing.TB, n int, results <-chan error) {
	t.Helper()
	for range n {
		must(t, receive(t, "a call to return", results))
	}
}
