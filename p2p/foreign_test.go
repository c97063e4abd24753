package p2p

import (
	"bytes"
	"crypto/x509"
	"crypto/x509/pkix"
	"fmt"
	"io"
	"log/slog"
	"math/big"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
	quic "github.com/libp2p/go-libp2p/p2p/transport/quic"
	"github.com/libp2p/go-libp2p/p2p/transport/tcp"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// logbook is a host's log.
type logbook struct {
	mu   sync.Mutex
	text bytes.Buffer
}

func (l *logbook) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(b)
}

func (l *logbook) has(text string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Contains(l.text.String(), text)
}

func (l *logbook) await(t testing.TB, text string) {
	t.Helper()
	eventually(t, "the log to say "+text, func() bool { return l.has(text) })
}

func logged(cfg Config) (Config, *logbook) {
	l := new(logbook)
	cfg.Log = slog.New(slog.NewTextHandler(l, nil))
	return cfg, l
}

// dated is the certificate that libp2p makes by default on a clock that is so far ahead.
func dated(ahead time.Duration) libp2ptls.IdentityOption {
	now := time.Now().Add(ahead)
	return libp2ptls.WithCertTemplate(&x509.Certificate{
		SerialNumber: big.NewInt(1), Subject: pkix.Name{SerialNumber: "1"}, NotBefore: now.Add(-time.Hour), NotAfter: now.AddDate(100, 0, 0),
	})
}

func libp2pKey(t testing.TB, i int) crypto.PrivKey {
	k, err := crypto.UnmarshalEd25519PrivateKey(identity(i))
	must(t, err)
	return k
}

// stockHost is a plain libp2p host that answers every call as if it were hello.
func stockHost(t testing.TB, i int, listen string, ahead time.Duration) host.Host {
	h, err := libp2p.New(libp2p.Identity(libp2pKey(t, i)), libp2p.ListenAddrStrings(listen), libp2p.DisableRelay(), libp2p.DisableMetrics(),
		libp2p.Transport(tcp.NewTCPTransport), libp2p.Transport(quic.NewTransport, quic.WithTLSIdentityOption(dated(ahead))))
	must(t, err)
	t.Cleanup(func() { _ = h.Close() })
	h.SetStreamHandler(protocol.ID(protocolRoot+config(i).Swarm.String()+"/call/1"), func(s network.Stream) {
		defer s.Close()
		var header [frameBytes]byte
		for {
			_, err := io.ReadFull(s, header[:])
			f, _ := parseFrame(header)
			if _, short := io.CopyN(io.Discard, s, int64(f.head)); err != nil || short != nil {
				return
			}
			head := codec.Marshal(map[string]int64{"run": 1, "time": time.Now().Add(ahead).Unix()})
			_, _ = s.Write(append(frame{kind: kindReply, head: len(head)}.append(nil), head...))
		}
	})
	return h
}

func dialFrom(t testing.TB, stock host.Host, h *Host) error {
	return stock.Connect(testContext(t), peer.AddrInfo{ID: h.p2p.ID(), Addrs: h.p2p.Addrs()})
}

func TestClockOfAQUICPeerIsNamed(t *testing.T) {
	t.Parallel()
	stock := stockHost(t, 1, loopbackQUIC, 2*time.Hour)
	cfg, log := logged(config(0))
	cfg.Listen = []string{loopbackQUIC}
	h := start(t, cfg, members(0, 1))
	_ = dialFrom(t, stock, h) // a client's handshake ends before the server has judged it
	log.await(t, "its clock")
	must(t, h.AddAddrs(format(stock.ID(), stock.Addrs())...))
	wantError(t, ping(t, h, key(1)), fault.Unavailable, "its clock")
}

func TestWrongClockIsLogged(t *testing.T) {
	t.Parallel()
	cfg, log := logged(config(0))
	must(t, dialFrom(t, stockHost(t, 1, loopbackTCP, -3*time.Hour), start(t, cfg, members(0, 1))))
	log.await(t, "ahead_by=-3h")
}

func TestStockGossipsubIsHeard(t *testing.T) {
	t.Parallel()
	byContent := pubsub.WithMessageIdFn(func(m *pb.Message) string { return string(m.Data) })
	for name, options := range map[string][]pubsub.Option{
		"signed":    nil,
		"unsigned":  {pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign)},
		"anonymous": {pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign), pubsub.WithNoAuthor(), byContent},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h, stock := start(t, config(0), members(0, 1)), stockHost(t, 1, loopbackTCP, 0)
			votes := join(t, h, "votes", 0, 1)
			router, err := pubsub.NewGossipSub(t.Context(), stock, options...)
			must(t, err)
			topic, err := router.Join(votes.name)
			must(t, err)
			_, err = topic.Subscribe()
			must(t, err)
			must(t, dialFrom(t, stock, h))
			sent := 0
			eventually(t, "its votes", func() bool {
				sent++
				must(t, topic.Publish(t.Context(), fmt.Append(nil, "vote", sent)))
				return len(votes.heard) >= 3
			})
			if got := <-votes.heard; got.author != key(1) {
				t.Errorf("heard it from %v", got.author)
			}
		})
	}
}

func TestWhatAStockMemberPassesOnIsNotItsOwn(t *testing.T) {
	t.Parallel()
	h := start(t, config(0), members(0, 1))
	votes, anonymous := join(t, h, "votes"), make(chan heard, 10000)
	votes.OnAnonymous(func(sender PublicKey, data []byte) { anonymous <- heard{sender, string(data)} })
	votes.SetAuthors(keys(0, 1))

	honest, hostile := stockHost(t, 1, loopbackTCP, 0), stockHost(t, 2, loopbackTCP, 0)
	var topic *pubsub.Topic
	for _, stock := range []host.Host{honest, hostile} {
		router, err := pubsub.NewGossipSub(t.Context(), stock, pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign), pubsub.WithNoAuthor(),
			pubsub.WithMessageIdFn(func(m *pb.Message) string { return string(m.Data) }))
		must(t, err)
		topic, err = router.Join(votes.name)
		must(t, err)
		_, err = topic.Subscribe()
		must(t, err)
	}
	must(t, dialFrom(t, honest, h))
	must(t, hostile.Connect(testContext(t), peer.AddrInfo{ID: honest.ID(), Addrs: honest.Addrs()}))
	sent := 0
	eventually(t, "a message to be passed on", func() bool {
		sent++
		must(t, topic.Publish(t.Context(), fmt.Append(nil, "forged", sent)))
		return len(anonymous)+len(votes.heard) > 0
	})
	if len(votes.heard) > 0 {
		t.Fatalf("took %v for the member's own", <-votes.heard)
	}
	if got := <-anonymous; got.author != key(1) {
		t.Errorf("it came from %v", got.author)
	}
}

func TestGuestsHoldLittleOverQUIC(t *testing.T) {
	t.Parallel()
	cfg := config(0)
	cfg.Listen = []string{loopbackQUIC}
	server := start(t, cfg, Policy{Members: keys(0), Others: Guest})
	var guests []host.Host
	for i := range 20 {
		guests = append(guests, stockHost(t, 1+i, loopbackQUIC, 0))
		must(t, dialFrom(t, guests[i], server))
		eventually(t, "the guest", func() bool { return server.Connected(key(1 + i)) })
	}
	eventually(t, "the quietest to be evicted", func() bool { return len(server.network.Conns()) == 16 && !server.Connected(key(1)) })

	// QUIC widens a window only as far as the connection's scope allows.
	grown := 0
	for _, conn := range server.network.Conns() {
		for grown < 64<<20 && conn.Scope().ReserveMemory(768<<10, network.ReservationPriorityMedium) == nil {
			grown += 768 << 10
		}
	}
	if grown == 0 || grown > 4<<20 {
		t.Errorf("the windows of all guests may grow by %d bytes", grown)
	}
	for _, guest := range guests {
		must(t, guest.Close())
	}
	eventually(t, "the windows to be given back", func() bool { return server.guests.quic.growth.inUse() == 0 })
}

func TestFailedListenerListensAgain(t *testing.T) {
	t.Parallel()
	for _, listen := range []string{loopbackTCP, loopbackQUIC} {
		cfg, log := logged(config(0))
		cfg.Listen = []string{listen}
		server := start(t, cfg, members(0, 1))
		client := config(1, server)
		server.network.ListenClose(slices.DeleteFunc(server.network.ListenAddresses(), isRelayed)...)
		log.await(t, "listening again")
		must(t, ping(t, start(t, client, members(0, 1)), key(0)))
	}
}
