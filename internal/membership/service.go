// Package membership keeps a node in its swarm: it creates or joins one, runs
// the libp2p host, follows the epochs and, on the admin's node, issues them.
//
// A descriptor is verified and on disk before it takes effect, and the epoch
// only rises, though it may rise by more than one. Everything but the admin's
// commands, joining by a single-use invite and moving seats works while the
// admin's node is off.
//
// Each part has its own state, and uses only parts above it in this list:
//
//	keyring    the node's keys
//	epochs     the current descriptor: on disk, at the gate and in the log
//	syncer     compares epochs with other nodes
//	surveyor   gives and gathers reports
//	joiner     redeems an invite, at the start
//	offerer    repeats a guest's offer of storage
//	offerBook  the offers that the admin's node has received
//	issuer     signs epochs; the syncer tells it of rival ones
//	mover      the admin's loop, which applies the rules of package moves
//	admin      the commands that change the swarm
//
// Locks are taken in this order: issuer.issuing, epochs.installing, then any one
// part's mu. Only the first two are held across a call to another node.
package membership

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/moves"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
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

// Service is a running node's membership. It wires the parts together, and is safe
// for concurrent use. Its commands that change the swarm are those of admin.
type Service struct {
	*env
	*admin
	keys     *keyring
	epochs   *epochs
	syncer   *syncer
	surveyor *surveyor
	issuer   *issuer
	mover    *mover
	offerer  *offerer
	offers   *offerBook
	audits   atomic.Pointer[func() map[sign.PublicKey]api.Audits]
	close    func() error
}

func newService(home config.Home, o Options) *Service {
	env := &env{home: home, timing: cmp.Or(o.Timing, DefaultTiming), now: o.Now, log: cmp.Or(o.Log, slog.New(slog.DiscardHandler))}
	env.tasks = task.NewGroup(env.log)
	if env.now == nil {
		env.now = time.Now
	}
	s := &Service{env: env, keys: &keyring{env: env}, epochs: newEpochs(env)}
	s.syncer = newSyncer(env, s.epochs)
	s.surveyor = &surveyor{env: env, epochs: s.epochs, syncer: s.syncer, levels: make(map[sign.PublicKey]int)}
	s.issuer = &issuer{env: env, keys: s.keys, epochs: s.epochs, syncer: s.syncer, nudge: wake.New(), issuing: task.NewLock()}
	s.syncer.onRival = s.issuer.mendFork
	s.offerer = &offerer{env: env, keys: s.keys, epochs: s.epochs, surveyor: s.surveyor}
	s.offers = &offerBook{env: env, epochs: s.epochs, byNode: make(map[sign.PublicKey]offer)}
	s.mover = &mover{env: env, epochs: s.epochs, surveyor: s.surveyor, issuer: s.issuer, planner: moves.NewPlanner(moves.Timing{}), faults: faultsFile{env: env}}
	s.admin = &admin{env: env, keys: s.keys, epochs: s.epochs, syncer: s.syncer, surveyor: s.surveyor, issuer: s.issuer, mover: s.mover, offers: s.offers}
	s.adoptions = rate.NewLimiter(rate.Every(adoptionInterval), adoptionBurst)
	return s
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
	s := newService(home, o)
	s.close = sync.OnceValue(func() error { return errors.Join(s.shutDown(), unlock()) })
	if err := s.open(ctx, o, invite); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.mover.reset(s.mover.faults.load())
	reportMethod.Handle(s.host, s.surveyor.answerReport)
	joinMethod.Handle(s.host, s.answerJoin)
	adoptMethod.Handle(s.host, s.answerAdopt)
	offerMethod.Handle(s.host, s.offers.answerOffer)
	s.host.OnConnect(s.connected)
	s.tasks.Go(s.syncer.keepCurrent)
	s.tasks.Go(s.offerer.repeatOffer)
	if s.Keys().Admin != nil {
		s.tasks.Go(s.mover.run)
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
	keys, err := ensureKeys(s.home)
	if err != nil {
		return err
	}
	bound := keys.Swarm != sign.SwarmID{}
	switch {
	case !bound && invite == nil:
		return fault.NotFound.Errorf("the home %s has not joined a swarm: run `avidp2p daemon --join INVITE` or `avidp2p swarm create`", s.home)
	case !bound:
		keys.Swarm, keys.PSK = invite.Swarm, invite.PSK
	case invite != nil && invite.Swarm != keys.Swarm:
		return fault.Conflict.Errorf("wrong swarm: the invite is to swarm %s, but the home %s belongs to swarm %s; join with another --home", invite.Swarm, s.home, keys.Swarm)
	}
	s.keys.keys, s.id, s.self = keys, keys.Swarm, sign.Public(keys.Identity)
	var e epoch
	if bound { // else any descriptor is from a join that was cut short
		if e, err = loadEpoch(s.home, s.id, s.log); err != nil {
			return err
		}
	}
	s.epochs.held.Store(&e)
	j := joiner{env: s.env, keys: s.keys, epochs: s.epochs, syncer: s.syncer, surveyor: s.surveyor, openNetwork: o.Network}
	if o.Network == nil {
		j.openNetwork = rpc.Libp2p
	}
	listen := s.settings.Listen
	if len(listen) == 0 && o.Network == nil {
		if listen, err = defaultListen(s.home); err != nil {
			return err
		}
	}
	if err := s.startHost(j.openNetwork, listen); err != nil {
		return err
	}
	if err := j.enter(ctx, invite); err != nil {
		return err
	}
	if !bound || !exists(s.home.SettingsFile()) {
		if err := s.saveFirstSettings(o, invite != nil); err != nil {
			return err
		}
	}
	if !bound {
		if err := s.home.BindSwarm(s.id, keys.PSK); err != nil {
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

func (s *Service) startHost(open rpc.Opener, listen []string) (err error) {
	keys := s.Keys()
	s.host, err = open(p2p.Config{
		Identity: keys.Identity, Swarm: s.id, PSK: keys.PSK, AddressBook: swarmFile(s.home, "addresses.json"),
		Listen: listen, Announce: s.settings.Announce, Log: s.log,
		MDNS: s.settings.MDNS, PortMapping: s.settings.PortMapping, Relay: s.settings.Relay, DropGossip: !s.settings.Gossip,
		UploadRate: s.settings.UploadRate, DownloadRate: s.settings.DownloadRate,
	}, s.epochs.policy(s.Current()))
	if err != nil {
		return err
	}
	exchangeMethod.Handle(s.host, s.syncer.answerExchange)
	return nil
}

// connected compares epochs at once, since either end may have been away.
func (s *Service) connected(node sign.PublicKey) {
	if _, ok := s.Current().Member(node); ok {
		s.syncer.startSync(node)
		s.issuer.nudge.Send()
	} else if slices.Contains(s.syncer.given, node) {
		s.syncer.startSync(node)
	}
}

// Network returns the node's end of the network, which Close closes.
func (s *Service) Network() rpc.Network { return s.host }

// Keys returns the node's keys.
func (s *Service) Keys() config.Keys { return s.keys.get() }

// Settings returns the settings in force: the file's, with the overrides.
func (s *Service) Settings() config.Settings { return s.settings }

// Current returns the latest descriptor that this node knows.
func (s *Service) Current() *swarm.Descriptor { return s.epochs.current() }

// Changed returns a channel that is closed at the next epoch. Take it before
// Current, so as to miss none.
func (s *Service) Changed() <-chan struct{} { return s.epochs.changed() }

// SyncFrom exchanges epochs with a node now, in both directions. Calls for one
// node share exchanges, which are spaced out, so peers may provoke it freely.
func (s *Service) SyncFrom(ctx context.Context, node sign.PublicKey) error {
	return s.syncer.syncFrom(ctx, node)
}

// SetReporter says where this node's reports come from. Any peer can cause a
// call, and several at once, so report must be cheap.
func (s *Service) SetReporter(report func() health.Report) { s.surveyor.reporter.Store(&report) }

// SetAuditor says where Overview finds this node's audits of its peers.
func (s *Service) SetAuditor(counts func() map[sign.PublicKey]api.Audits) { s.audits.Store(&counts) }

// ReportOf asks a node, which may be this one, for its report. Its lists are sorted.
func (s *Service) ReportOf(ctx context.Context, node sign.PublicKey) (health.Report, error) {
	a, err := s.surveyor.accountOf(ctx, node)
	return a.Report, err
}

// FillStatus sets the level and the upgrade in a status. It calls no node, but
// goes by the reports that were last asked for.
func (s *Service) FillStatus(status *api.Status) {
	d := s.Current()
	status.Level, status.Upgrade = d.Level(), upgradeOf(d, s.surveyor.lastLevels())
}

// OfferStorage asks the admin of a public swarm to admit this node. The offer is
// repeated, also after a restart, until it is admitted.
func (s *Service) OfferStorage(ctx context.Context) (api.Change, error) { return s.offerer.offer(ctx) }

// Close stops the host and unlocks the home. Close whatever else uses the home first.
func (s *Service) Close() error { return s.close() }

func (s *Service) shutDown() (err error) {
	s.tasks.Close()
	if s.host != nil {
		if err = s.host.Close(); err != nil {
			err = fmt.Errorf("closing the network: %w", err)
		}
	}
	return err
}
