package membership

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

const patience = time.Minute

var loopback = []string{"/ip4/127.0.0.1/tcp/0"}

// brisk shortens the pauses, and lengthens the timeouts for a loaded machine.
var brisk = Timing{
	Call: 20 * time.Second, Glance: 10 * time.Second, Join: 20 * time.Second, Probe: 100 * time.Millisecond,
	Resync: 5 * time.Millisecond, Gossip: 200 * time.Millisecond,
	Busy: 20 * time.Millisecond, Idle: 200 * time.Millisecond, Batch: 50 * time.Millisecond,
	Dead: time.Hour, Describe: 0, Offer: 100 * time.Millisecond,
}

// impatient is for a start that is meant to fail.
var impatient = func() Timing {
	t := brisk
	t.Join = 300 * time.Millisecond
	return t
}()

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func must[T any](v T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		check(t, err)
		return v
	}
}

func errOf[T any](_ T, err error) error { return err }

func wantError(t *testing.T, err error, kind fault.Kind, text string) {
	t.Helper()
	if !kind.Is(err) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v (%s); want a %s error with %q", err, fault.KindOf(err), kind, text)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// node is a service with imitation storage, which has caught up at once unless
// it is stalled.
type node struct {
	*Service
	mu      sync.Mutex
	stalled bool
	stripes int64
	polls   int
	alter   func(*health.Report) // has the last word, if it is set
}

func (n *node) set(change func(*node)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	change(n)
}

func (n *node) report() health.Report {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.polls++
	d := n.Current()
	r := health.Report{Epoch: d.Epoch(), State: "ready", Capacity: 1e12 + 1e8*int64(n.self[0]), Stripes: n.stripes}
	for g := range d.GroupIDs() {
		group := d.Group(g)
		if !n.stalled && (slices.Contains(group.Seats, n.self) || slices.ContainsFunc(group.Learners, func(l swarm.Learner) bool { return l.Node == n.self })) {
			r.Filled = append(r.Filled, g)
		}
	}
	if n.alter != nil {
		n.alter(&r)
	}
	return r
}

func (n *node) says(alter func(*health.Report)) { n.set(func(n *node) { n.alter = alter }) }

// rounds returns once the admin has had several chances to act on n's reports.
func (n *node) rounds(t *testing.T) {
	t.Helper()
	n.set(func(n *node) { n.polls = 0 })
	eventually(t, "the admin has asked again", func() (done bool) {
		n.set(func(n *node) { done = n.polls >= 5 })
		return done
	})
}

func (n *node) name() string { return n.settings.Name }

func (n *node) peer() []string { return n.host.Addrs()[:1] }

func (n *node) overview(t *testing.T) api.Swarm { return must(n.Overview(t.Context()))(t) }

func (n *node) invite(t *testing.T, role string) string {
	t.Helper()
	return must(n.Invite(t.Context(), api.InviteRequest{Role: role}))(t).Invite
}

func (n *node) remove(t *testing.T, other *node) api.Removal {
	t.Helper()
	return must(n.Remove(t.Context(), api.RemoveRequest{Peer: other.name()}))(t)
}

func (n *node) settled(t *testing.T) {
	t.Helper()
	eventually(t, "the swarm has settled", func() bool { return n.overview(t).Settled })
}

func newHome(t *testing.T) config.Home { return config.Home(filepath.Join(t.TempDir(), "home")) }

// try starts a node on loopback, whatever its settings say.
func try(t *testing.T, home config.Home, o Options, with Timing) (*node, error) {
	if settings, _ := home.Settings(); o.Listen == nil && settings.Listen == nil {
		o.Listen = loopback
	}
	o.Timing = with
	s, err := Start(t.Context(), home, o)
	if err != nil {
		return nil, err
	}
	t.Cleanup(func() { check(t, s.Close()) })
	n := &node{Service: s}
	s.SetReporter(n.report)
	return n, nil
}

func run(t *testing.T, home config.Home, o Options) *node {
	t.Helper()
	return must(try(t, home, o, brisk))(t)
}

func create(t *testing.T, o CreateOptions) *node {
	t.Helper()
	home := newHome(t)
	o.Name, o.Listen = "node1", loopback
	must(Create(home, o))(t)
	return run(t, home, Options{})
}

func join(t *testing.T, name, invite string) *node {
	t.Helper()
	return run(t, newHome(t), Options{Join: invite, Overrides: Overrides{Name: name}})
}

// devnet returns running nodes, which come back at the same addresses.
func devnet(t *testing.T, count int) (nodes []*node) {
	t.Helper()
	for _, home := range must(CreateDevnet(t.TempDir(), count, 4, 0))(t) {
		nodes = append(nodes, run(t, home, Options{}))
	}
	allUp(t, nodes...)
	return nodes
}

func grow(t *testing.T, nodes []*node, count int) []*node {
	t.Helper()
	for range count {
		nodes = append(nodes, join(t, fmt.Sprint("node", len(nodes)+1), nodes[0].invite(t, "")))
	}
	return nodes
}

// allUp waits until the nodes are at one epoch, and each can reach all the others.
func allUp(t *testing.T, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		for _, other := range nodes {
			eventually(t, n.name()+" agrees with "+other.name(), func() bool {
				_, err := n.ReportOf(t.Context(), other.self)
				return err == nil && n.Current().Hash() == other.Current().Hash()
			})
		}
	}
}

// backUp copies parts of a home into a new one.
func backUp(t *testing.T, from config.Home, dirs ...string) config.Home {
	t.Helper()
	to := newHome(t)
	for _, dir := range dirs {
		check(t, os.CopyFS(filepath.Join(to.Dir(), dir), os.DirFS(filepath.Join(from.Dir(), dir))))
	}
	return to
}

// bareHost is a libp2p host that knows n's swarm, and runs no membership.
func bareHost(t *testing.T, n *node, cfg p2p.Config) rpc.Network {
	t.Helper()
	if cfg.Identity == nil {
		cfg.Identity = must(newHome(t).EnsureKeys())(t).Identity
	}
	cfg.Swarm, cfg.Listen, cfg.Peers = n.id, loopback, n.peer()
	h := must(rpc.Libp2p(cfg, p2p.Policy{Members: []sign.PublicKey{n.self}}))(t)
	t.Cleanup(func() { check(t, h.Close()) })
	return h
}

// getsNothing checks that h can fetch neither a descriptor nor a report from n.
func getsNothing(t *testing.T, h rpc.Network, n *node) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	if _, body, err := exchangeMethod.Call(ctx, h, n.self, position{}); err == nil || body != nil {
		t.Errorf("%s gave its descriptor away", n.name())
	}
	if _, _, err := reportMethod.Call(ctx, h, n.self, struct{}{}); err == nil {
		t.Errorf("%s gave its report away", n.name())
	}
}

func shutOut(t *testing.T, h rpc.Network, n *node) {
	t.Helper()
	getsNothing(t, h, n)
	eventually(t, "the gate refuses the node", func() bool {
		_, _, err := joinMethod.Call(t.Context(), h, n.self, application{})
		return errors.Is(err, p2p.ErrRefused)
	})
}
