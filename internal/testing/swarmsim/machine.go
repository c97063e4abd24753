package swarmsim

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/node"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/s3"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
	"github.com/avidp2p/avidp2p/internal/testing/memstore"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The first machines have fixed parts. Those before the hostile writer serve honest
// clients and never lie. The two gateways have one writer key between them.
const (
	adminMachine = iota
	firstGateway
	secondGateway
	hostileMachine
	maxMachines = 28
)

const (
	// A supervisor waits this long before it starts a node again that has failed.
	restartDelay = 2 * time.Second
	// One answer in so many is held against the disk, which costs as much as making it.
	watchEvery = 5
)

// machine is a home, a disk and a clock, and the node that runs on them.
type machine struct {
	world        *world
	index        int
	name         string
	home         config.Home
	keys         config.Keys
	self, writer sign.PublicKey
	disk         *memkv.Disk
	skew         atomic.Int64
	switched     wake.Signal

	// The world's lock guards the rest.
	process *process // nil unless it has started
	kill    context.CancelFunc
	// off counts the faults that keep it off, and retired is set while the swarm has no use for it.
	off int
	// dead is set while it stays off for the round, so that no script can wait for it.
	dead    bool
	retired bool
	joining bool
	invite  string
	// known is the latest epoch that its node was seen to have.
	known *swarm.Descriptor
	// sat holds the groups in which it has ever held or learnt a seat.
	sat map[swarm.GroupID]bool
	condition
	// lacks says since when it has lacked each share that it should have.
	lacks map[kzgfree.CID]time.Time
}

// process is one life of a machine's node.
type process struct {
	*machine
	ctx     context.Context // ends when it dies
	started time.Time
	members *membership.Service
	node    *node.Node
	store   witness
	objects *object.Service
	log     *slog.Logger

	// The world's lock guards the rest.
	catalog *catalog.Catalog // nil until it serves S3
	archive *s3.Archive
	answers int
	// served holds the groups for which it has answered while they were inheriting.
	served map[swarm.GroupID]bool
}

// found makes the machines, and a swarm of the first few.
func (w *world) found(dir string) (err error) {
	var founders []config.Home
	for i := range w.Machines {
		m := &machine{world: w, index: i, name: fmt.Sprint("node", i), disk: memkv.New(w.SyncTime), switched: wake.New(), retired: i >= w.Founders}
		m.home, m.kill, m.sat = config.Home(filepath.Join(dir, m.name)), func() {}, map[swarm.GroupID]bool{}
		if m.keys, err = m.home.EnsureKeys(); err == nil && i == secondGateway {
			m.keys, err = shareWriter(m.home, w.machines[firstGateway].keys)
		}
		if err = errors.Join(err, m.home.UpdateSettings(func(s *config.Settings) {
			s.Name, s.RebuildRate, s.GCInterval = m.name, w.RebuildRate, w.Idle
			s.AuditInterval, s.ReplaceAfter = w.AuditInterval, w.ReplaceAfter
		})); err != nil {
			return err
		}
		m.disk.SetProbeInterval(w.DiskProbe)
		m.self, m.writer = sign.Public(m.keys.Identity), sign.Public(m.keys.Writer)
		if w.machines = append(w.machines, m); !m.retired {
			founders = append(founders, m.home)
		}
	}
	_, err = membership.CreateWith(founders[0], founders[1:], membership.CreateOptions{Seats: w.Seats, Groups: w.Groups, Level: w.Level})
	return err
}

// shareWriter gives a home another's writer key and encryption key.
func shareWriter(home config.Home, from config.Keys) (config.Keys, error) {
	path := filepath.Join(home.KeysDir(), "node.json")
	var file map[string]json.RawMessage
	text, err := os.ReadFile(path)
	if err = errors.Join(err, json.Unmarshal(text, &file)); err != nil {
		return config.Keys{}, err
	}
	file["writer"], file["age"] = fmt.Appendf(nil, "%q", sign.Format([32]byte(from.Writer.Seed()))), fmt.Appendf(nil, "%q", from.Age)
	text, err = json.Marshal(file)
	if err = errors.Join(err, os.WriteFile(path, text, 0o600)); err != nil {
		return config.Keys{}, err
	}
	return home.Keys()
}

func (m *machine) note(format string, args ...any) { m.world.history.note(m.name, format, args...) }

func (m *machine) now() time.Time { return time.Now().Add(time.Duration(m.skew.Load())) }

// running returns the machine's process, or nil.
func (m *machine) running() (p *process) {
	m.world.locked(func() { p = m.process })
	return p
}

// supervise runs the node whenever the machine is on, as systemd would.
func (m *machine) supervise() {
	w := m.world
	for w.ctx.Err() == nil {
		var ctx context.Context
		var invite string
		w.locked(func() {
			if m.off == 0 && !m.retired {
				ctx, m.kill = context.WithCancel(w.ctx)
				invite = m.invite
			}
		})
		if ctx == nil {
			m.switched.Wait(w.ctx, wake.Forever)
		} else if err := m.live(ctx, invite); ctx.Err() == nil {
			m.note("the node exits: %v", err)
			w.alter(m.crash)
			pause(w.ctx, restartDelay)
		}
	}
}

// live runs a node until it is killed or cannot go on.
func (m *machine) live(ctx context.Context, invite string) (err error) {
	w := m.world
	p := &process{machine: m, ctx: ctx, started: time.Now(), served: map[swarm.GroupID]bool{}, log: slog.New(logger{history: w.history, name: m.name, life: ctx})}
	p.members, err = membership.Start(ctx, m.home, membership.Options{
		Join: invite, Log: p.log, Network: w.fabric.opener(ctx, m.index, p.answer), Timing: w.Timing, Now: m.now,
	})
	if err != nil {
		return err
	}
	defer p.members.Close()
	options := m.storeOptions(p.members.Current())
	options.Log = p.log
	store, err := memstore.Open(m.disk, options)
	if err != nil {
		return err
	}
	p.node = node.Start(p.members, node.Options{Log: p.log, Store: store, Now: m.now, Limits: w.Limits})
	defer p.node.Close()
	p.store = witness{p.node.Writer, p}
	if p.objects, err = object.New(p.store, object.Options{Identity: m.keys.Age, Spool: m.home.Dir(), Now: m.now}); err != nil {
		return err
	}
	w.alter(func() {
		if ctx.Err() == nil {
			m.process, m.invite = p, ""
			m.note("the node has started")
		}
	})
	select {
	case <-ctx.Done():
	case err = <-p.node.Fatal():
	}
	var c *catalog.Catalog
	var archive *s3.Archive
	w.alter(func() { c, archive, m.process = p.catalog, p.archive, nil })
	if archive != nil {
		archive.Close()
	}
	if c != nil {
		c.Close()
	}
	return err
}

func (m *machine) storeOptions(d *swarm.Descriptor) datastore.Options {
	return datastore.Options{Swarm: d.ID(), Node: m.self, Seats: d.Newest().Seats}
}

// crash kills the node: nothing more leaves the machine, and what it has not synced
// is lost. It needs the world's lock.
func (m *machine) crash() {
	m.world.epoch()
	m.kill()
	m.disk.Crash()
	m.process = nil
}

// switchOff crashes the node, and keeps it off until switchOn. Both need the world's lock.
func (m *machine) switchOff() {
	m.off++
	m.crash()
}

func (m *machine) switchOn() {
	m.off--
	m.switched.Send()
}

// followMembers switches off the machines that the swarm no longer lists, as their
// owners are told that they may. It needs the lock.
func (w *world) followMembers() {
	d := w.epoch()
	for _, m := range w.machines {
		_, member := d.Member(m.self)
		if retired := !member && !m.joining; retired && !m.retired {
			m.note("is no member, and is switched off")
			m.retired = true
			m.crash()
			w.ledger.orphan(m)
		} else if !retired && m.retired {
			m.retired = false
			m.switched.Send()
		}
	}
}

var errDied = fault.Unavailable.Errorf("the node died before it could answer")

// unlessDead returns a request's outcome, which no client hears from a dead process.
func (p *process) unlessDead(err error) error {
	if p.ctx.Err() != nil {
		return errDied
	}
	return err
}

// answer is the process's middleman. A liar does as it likes, and whatever an honest
// node acknowledges must be on its disk.
func (p *process) answer(ctx context.Context, x *exchange, serve func()) {
	var l *liar
	var watched bool
	p.world.locked(func() {
		p.answers++
		l, watched = p.liar, p.answers%watchEvery == 0
		p.world.noteHead(x)
	})
	if l != nil {
		l.answer(ctx, p, x, serve)
		return
	}
	if serve(); x.err != nil {
		return
	}
	if p.checkServing(x); watched {
		p.checkDurable(x)
	}
}
