// Package p2p connects the nodes of one swarm over libp2p: calls with raw
// bodies, gossip among the authors of a topic, discovery, and NAT traversal. It
// knows nothing of what the messages mean.
//
// Every peer is authenticated by its Ed25519 identity and gets no more than its
// Standing allows. What a peer can make a host hold is bounded. A host contacts
// only the addresses that its user or the swarm's members gave it.
package p2p

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	dht "github.com/libp2p/go-libp2p-kad-dht"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/net/swarm"
	"github.com/libp2p/go-libp2p/p2p/protocol/identify"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// The swarm's id follows this in the name of each of its protocols.
const protocolRoot = "/avidp2p/"

// Config holds a host's settings. Addresses are multiaddrs.
type Config struct {
	Identity ed25519.PrivateKey
	Swarm    SwarmID

	// Listen holds TCP and QUIC addresses. With none, the host only dials out.
	Listen []string
	// Announce, if set, is what other nodes are told instead of Listen.
	Announce []string
	// Peers are addresses of the swarm, each ending in /p2p/ID.
	Peers []string

	// PSK is a pre-shared key of 32 bytes, or empty. It rules out QUIC, whose
	// addresses in Listen are then skipped.
	PSK []byte
	// AddressBook is the file that remembers members' addresses, or "".
	AddressBook string

	// MDNS finds members on the local network.
	MDNS bool
	// PortMapping asks the router to forward ports, by UPnP or NAT-PMP.
	PortMapping bool
	// Relay carries connections between members that cannot reach each other.
	Relay bool
	// UploadRate and DownloadRate bound, in bytes a second, what all of the host's TCP and
	// QUIC sockets carry together, relayed traffic included. 0 means no limit.
	UploadRate, DownloadRate int64
	// DropGossip makes Publish send nothing. It is for tests.
	DropGossip bool

	// Log may be nil.
	Log *slog.Logger
}

// Host is one node's end of the network. It is safe for concurrent use.
type Host struct {
	self         PublicKey
	swarm        SwarmID
	run          uint64
	callProtocol protocol.ID
	loopbackOnly bool
	hasPSK       bool
	log          *slog.Logger

	p2p      host.Host
	network  *swarm.Swarm
	identify identify.IDService
	dht      *dht.IpfsDHT
	book     *addrBook
	gossip   *gossip
	nat      *nat
	services []io.Closer // in the order that they started

	policyMu                  sync.Mutex // orders calls of SetPolicy
	policy                    atomic.Pointer[policy]
	members, guests, invitees *tier
	guestConns                *rate.Limiter
	maxGuests                 int

	clockWarning, duplicateWarning rate.Sometimes

	handlers  [256]atomic.Pointer[handler]
	traffic   counters
	throttles throttles

	ctx     context.Context // ends on Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	changed wake.Signal // wakes maintain
	closer  func() error
	// punching is read-locked by each dial of a hole punch, and locked while the network closes.
	punching sync.RWMutex

	mu        sync.Mutex
	links     map[peer.ID]*link
	onConnect []func(PublicKey)
	duplicate duplicateReport // the latest about this host
}

// New starts a host. It listens at once, and connects in the background.
func New(cfg Config, p Policy) (*Host, error) { return newHost(cfg, p, func(*Host) {}) }

// newHost lets adjust change the limits before anything runs.
func newHost(cfg Config, p Policy, adjust func(*Host)) (*Host, error) {
	if len(cfg.Identity) != ed25519.PrivateKeySize {
		return nil, fault.Malformed.Errorf("the node's identity is not an Ed25519 key")
	}
	h := &Host{
		self: PublicKeyOf(cfg.Identity), swarm: cfg.Swarm, run: rand.Uint64(), hasPSK: len(cfg.PSK) > 0,
		callProtocol: protocol.ID(protocolRoot + cfg.Swarm.String() + "/call/1"),
		log:          cmp.Or(cfg.Log, slog.New(slog.DiscardHandler)),

		members: newTier(memberLimits, true), guests: newTier(visitorLimits, false), invitees: newTier(visitorLimits, false),
		guestConns: rate.NewLimiter(guestConnRate, 2*maxGuests), maxGuests: maxGuests,

		traffic:   counters{byName: map[string]*counter{}},
		throttles: throttles{up: newThrottle(cfg.UploadRate), down: newThrottle(cfg.DownloadRate)},
		changed:   wake.New(),
		links:     map[peer.ID]*link{},
	}
	h.clockWarning.Interval, h.duplicateWarning.Interval = warningGap, warningGap
	adjust(h)
	h.ctx, h.cancel = context.WithCancel(context.Background())
	h.closer = sync.OnceValue(h.shutDown)
	h.policy.Store(compile(Policy{}, h.self))
	if err := h.start(cfg, p); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// start listens last, so that the first peer finds everything in place.
func (h *Host) start(cfg Config, p Policy) error {
	listen, announce, err := parseOwnAddrs(cfg)
	if err != nil {
		return err
	}
	h.loopbackOnly = len(listen) > 0 && !slices.ContainsFunc(listen, isOutward)
	if h.loopbackOnly && (cfg.MDNS || cfg.PortMapping) {
		h.log.Warn("mDNS and port mapping stay off, because this node listens only on loopback")
		cfg.MDNS, cfg.PortMapping = false, false
	}
	if h.book, err = openAddrBook(cfg.AddressBook, h.log); err != nil {
		return err
	}
	h.nat = newNAT(h, announce)
	if err := h.startLibp2p(cfg); err != nil {
		return err
	}
	if err := h.startDiscovery(); err != nil {
		return err
	}
	if h.gossip, err = startGossip(h, cfg.DropGossip); err != nil {
		return err
	}
	if err := h.nat.start(cfg.Relay); err != nil {
		return err
	}
	hello.Handle(h, h.answerHello)
	duplicate.Handle(h, h.answerDuplicate)
	h.p2p.SetStreamHandler(h.callProtocol, h.serveStream)
	h.network.Notify(&network.NotifyBundle{
		ConnectedF:    func(_ network.Network, c network.Conn) { h.link(c.RemotePeer()).startHandshake(c) },
		DisconnectedF: func(network.Network, network.Conn) { h.wake() },
		ListenCloseF:  func(_ network.Network, addr ma.Multiaddr) { h.spawn(func() { h.listenAgain(addr) }) },
	})
	h.SetPolicy(p)
	if err := h.AddAddrs(cfg.Peers...); err != nil {
		return err
	}
	for _, addr := range listen {
		if err := h.listen(addr); err != nil {
			return err
		}
	}
	if cfg.MDNS {
		if err := h.startMDNS(); err != nil {
			return err
		}
	}
	h.spawn(h.maintain)
	return nil
}

// Self returns the host's own identity.
func (h *Host) Self() PublicKey { return h.self }

// Connected reports whether a node is this one, or has a connection to it that
// both ends accepted.
func (h *Host) Connected(key PublicKey) bool {
	l := h.knownLink(PeerID(key))
	return key == h.self || l != nil && l.best() != nil
}

// OnConnect adds f to the functions that learn of each new connection, and soon
// calls it for the nodes that are connected already. f may hear of a node more
// than once, and concurrently. It must not block.
func (h *Host) OnConnect(f func(PublicKey)) {
	h.mu.Lock()
	h.onConnect = append(h.onConnect, f)
	h.mu.Unlock()
	already := slices.DeleteFunc(h.allLinks(), func(l *link) bool { return l.best() == nil })
	h.spawn(func() {
		for _, l := range already {
			f(l.key)
		}
	})
}

func (h *Host) connected(l *link) {
	if l.standing() == Member {
		h.memberConnected(l)
	}
	h.mu.Lock()
	callbacks := h.onConnect
	h.mu.Unlock()
	for _, f := range callbacks {
		f(l.key)
	}
}

func (h *Host) connectedMembers() []*link {
	return slices.DeleteFunc(h.allLinks(), func(l *link) bool { return l.standing() != Member || l.best() == nil })
}

// Close ends every call and connection, and waits for handlers to return.
func (h *Host) Close() error { return h.closer() }

func (h *Host) shutDown() error {
	h.mu.Lock()
	h.cancel()
	h.mu.Unlock()
	var errs []error
	if h.network != nil {
		// First, so that nothing below waits for a frozen peer.
		h.punching.Lock()
		errs = append(errs, h.network.Close())
		h.punching.Unlock()
	}
	for _, service := range slices.Backward(h.services) {
		errs = append(errs, service.Close())
	}
	h.running.Wait()
	if h.book != nil {
		h.book.save()
	}
	return errors.Join(errs...)
}

// enter adds the caller to what Close waits for, unless it is too late.
func (h *Host) enter() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.ctx.Err() != nil {
		return false
	}
	h.running.Add(1)
	return true
}

// spawn runs f in a goroutine that Close waits for, unless it is too late.
func (h *Host) spawn(f func()) bool {
	if !h.enter() {
		return false
	}
	go func() {
		defer h.running.Done()
		f()
	}()
	return true
}

func (h *Host) wake() { h.changed.Send() }

func (h *Host) maintain() {
	for maintained := time.Now(); h.pause(h.changed, h.keepConnected()); {
		if time.Since(maintained) < maintainInterval {
			continue
		}
		maintained = time.Now()
		for _, l := range h.allLinks() {
			l.expireStreams(streamIdleTimeout)
			l.closeRelayed()
			l.forgetIfUnused()
		}
		h.book.save()
	}
}

// pause waits for a signal or for d, and reports whether the host is still open.
// It always takes a moment, so that a burst of signals causes one round of work.
func (h *Host) pause(signal wake.Signal, d time.Duration) bool {
	return signal.Wait(h.ctx, d) && wake.Sleep(h.ctx, 5*time.Millisecond)
}
