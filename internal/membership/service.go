// Package membership keeps a node in its swarm: it creates or joins one, runs
// the libp2p host, follows the epochs and, on the admin's node, issues them.
//
// A descriptor is verified and on disk before it takes effect, and the epoch
// only rises, though it may rise by more than one. Everything but the admin's
// verbs, joining by a single-use invite and moving seats works while the
// admin's node is off.
package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/p2p"
)

// Options is what a daemon's flags say.
type Options struct {
	// Join is an invite, or empty. Repeating one is harmless.
	Join string
	// Peers are addresses of the swarm, besides those in the settings.
	Peers []string
	// Overrides hold for this run. At a home's first join they are also saved.
	Overrides
	// Log may be nil.
	Log *slog.Logger
	// Network opens the node's end of the network. Nil is libp2p; with any other,
	// no socket is touched.
	Network rpc.Opener
	// Timing is DefaultTiming if it is zero.
	Timing Timing
	// Now reads the wall clock, and is time.Now if nil. Delays do not depend on it.
	Now func() time.Time
}

// Service is a running node's membership. It is safe for concurrent use.
type Service struct {
	home        config.Home
	settings    config.Settings
	id          sign.SwarmID
	self        sign.PublicKey
	host        rpc.Network
	given       []sign.PublicKey // nodes whose addresses the user gave
	timing      Timing
	openNetwork rpc.Opener
	now         func() time.Time
	log         *slog.Logger

	ctx     context.Context // ends on Close
	cancel  context.CancelFunc
	running sync.WaitGroup
	close   func() error

	epoch      atomic.Pointer[epoch]
	installing turn // orders changes of epoch and of the host's policy
	invitees   int  // in the host's policy; installing guards it
	reporter   atomic.Pointer[func() health.Report]
	syncs      syncs
	issuer     issuer
	offers     offers
	// Room for the descriptors that peers push, in bytes.
	fromMembers, fromOthers *semaphore.Weighted

	mu      sync.Mutex
	keys    config.Keys
	changed chan struct{}
}

// Start locks the home and brings its node into the swarm. If need be it first
// joins by the invite, or fetches the descriptors that the home has lost. ctx
// bounds only that; the service runs until Close.
func Start(ctx context.Context, home config.Home, o Options) (*Service, error) {
	var invite *swarm.Invite
	if o.Join != "" {
		parsed, err := swarm.ParseInvite(o.Join)
		if err != nil {
			return nil, err
		}
		invite = &parsed
	} else if _, err := home.Keys(); errors.Is(err, fs.ErrNotExist) {
		return nil, err // before Lock makes a folder of a mistyped --home
	}
	unlock, err := home.Lock()
	if err != nil {
		return nil, err
	}
	s := &Service{home: home, timing: cmp.Or(o.Timing, DefaultTiming), openNetwork: o.Network, now: o.Now, log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)), changed: make(chan struct{})}
	s.syncs.next, s.offers.byNode = make(map[sign.PublicKey]*syncRound), make(map[sign.PublicKey]offer)
	s.fromMembers, s.fromOthers = semaphore.NewWeighted(maxPushedBytes), semaphore.NewWeighted(maxPushedBytes)
	s.issuer.nudge, s.issuer.turn, s.installing = wake.New(), newTurn(), newTurn()
	if s.now == nil {
		s.now = time.Now
	}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	s.close = sync.OnceValue(func() error { return errors.Join(s.stop(), unlock()) })
	if err := s.open(ctx, o, invite); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	reportMethod.Handle(s.host, s.answerReport)
	joinMethod.Handle(s.host, s.answerJoin)
	offerMethod.Handle(s.host, s.answerOffer)
	s.host.OnConnect(s.connected)
	s.spawn(s.keepCurrent)
	s.spawn(s.repeatOffer)
	if s.keys.Admin != nil {
		s.spawn(s.moveSeats)
	}
	return s, nil
}

func (s *Service) open(ctx context.Context, o Options, invite *swarm.Invite) error {
	var err error
	if s.settings, err = s.home.Settings(); err != nil {
		return err
	}
	o.apply(&s.settings)
	s.settings.Peers = slices.Concat(o.Peers, s.settings.Peers)
	if err := s.settings.Validate(); err != nil {
		return err
	}
	if s.keys, err = ensureKeys(s.home); err != nil {
		return err
	}
	bound := s.keys.Swarm != sign.SwarmID{}
	switch {
	case !bound && invite == nil:
		return fault.NotFound.Errorf("the home %s has not joined a swarm: run `avidp2p daemon --join INVITE` or `avidp2p swarm create`", s.home)
	case !bound:
		s.keys.Swarm, s.keys.PSK = invite.Swarm, invite.PSK
	case invite != nil && invite.Swarm != s.keys.Swarm:
		return fault.Conflict.Errorf("wrong swarm: the invite is to swarm %s, but the home %s belongs to swarm %s; join with another --home", invite.Swarm, s.home, s.keys.Swarm)
	}
	s.id, s.self = s.keys.Swarm, sign.Public(s.keys.Identity)
	var e epoch
	if bound { // else any descriptor is from a join that was cut short
		if e, err = loadEpoch(s.home, s.id, s.log); err != nil {
			return err
		}
	}
	s.epoch.Store(&e)
	if err := s.startHost(); err != nil {
		return err
	}
	if err := s.enter(ctx, invite); err != nil {
		return err
	}
	if !bound || !exists(s.home.SettingsFile()) {
		if err := s.saveFirstSettings(o, invite != nil); err != nil {
			return err
		}
	}
	if !bound {
		if err := s.home.BindSwarm(s.id, s.keys.PSK); err != nil {
			return err
		}
	}
	_, err = s.home.EnsureToken()
	return err
}

// saveFirstSettings keeps the flags of a join. It also gives a home restored
// from keys/ its zone back, without which seats would move.
func (s *Service) saveFirstSettings(o Options, joined bool) error {
	listed, _ := s.Current().Member(s.self)
	s.settings.Zone = cmp.Or(s.settings.Zone, listed.Zone)
	return s.home.UpdateSettings(func(file *config.Settings) {
		if file.Zone = cmp.Or(file.Zone, listed.Zone); joined {
			o.apply(file)
		}
	})
}

func (s *Service) startHost() (err error) {
	listen := s.settings.Listen
	if s.openNetwork == nil {
		if s.openNetwork = rpc.Libp2p; len(listen) == 0 {
			if listen, err = defaultListen(s.home); err != nil {
				return err
			}
		}
	}
	s.host, err = s.openNetwork(p2p.Config{
		Identity: s.keys.Identity, Swarm: s.id, PSK: s.keys.PSK, AddressBook: swarmFile(s.home, "addresses.json"),
		Listen: listen, Announce: s.settings.Announce, Log: s.log,
		MDNS: s.settings.MDNS, PortMapping: s.settings.PortMapping, Relay: s.settings.Relay, DropGossip: !s.settings.Gossip,
	}, s.policy(s.Current()))
	if err != nil {
		return err
	}
	exchangeMethod.Handle(s.host, s.answerExchange)
	return nil
}

// give lets the host dial the addresses, and remembers whose they are.
func (s *Service) give(addrs []string) error {
	if err := s.host.AddAddrs(addrs...); err != nil {
		return err
	}
	for _, node := range nodesOf(addrs) {
		if node != s.self && !slices.Contains(s.given, node) {
			s.given = append(s.given, node)
		}
	}
	return nil
}

// nodesOf returns the nodes that addresses end in.
func nodesOf(addrs []string) (nodes []sign.PublicKey) {
	for _, addr := range addrs {
		addr = strings.TrimRight(addr, "/")
		if node, err := p2p.ParsePeer(addr[strings.LastIndex(addr, "/")+1:]); err == nil && !slices.Contains(nodes, node) {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// connected compares epochs at once, since either end may have been away.
func (s *Service) connected(node sign.PublicKey) {
	if _, ok := s.Current().Member(node); ok {
		s.startSync(node)
		s.issuer.nudge.Send()
	} else if slices.Contains(s.given, node) {
		s.startSync(node)
	}
}

// Network returns the node's end of the network, which Close closes.
func (s *Service) Network() rpc.Network { return s.host }

// Keys returns the node's keys.
func (s *Service) Keys() config.Keys {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.keys
}

// Settings returns the settings in force: the file's, with the overrides.
func (s *Service) Settings() config.Settings { return s.settings }

// Current returns the latest descriptor that this node knows.
func (s *Service) Current() *swarm.Descriptor { return s.epoch.Load().Descriptor }

// Changed returns a channel that is closed at the next epoch. Take it before
// Current, so as to miss none.
func (s *Service) Changed() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.changed
}

// Close stops the host and unlocks the home. Close whatever else uses the home first.
func (s *Service) Close() error { return s.close() }

func (s *Service) stop() (err error) {
	s.mu.Lock()
	s.cancel()
	s.mu.Unlock()
	if s.host != nil {
		if err = s.host.Close(); err != nil {
			err = fmt.Errorf("closing the network: %w", err)
		}
	}
	s.running.Wait()
	return err
}

// spawn runs f in a goroutine that Close waits for, unless it is too late.
func (s *Service) spawn(f func()) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ctx.Err() != nil {
		return false
	}
	s.running.Go(f)
	return true
}
