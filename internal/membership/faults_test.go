package membership

import (
	"bytes"
	"context"
	"io"
	"log/slog"
	"regexp"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// hastyDevnet is a settled devnet whose admin soon takes a silent node for dead.
func hastyDevnet(t *testing.T, count int, log io.Writer) []*node {
	t.Helper()
	hasty := brisk
	hasty.Dead = 40 * time.Millisecond
	var nodes []*node
	for i, home := range must(CreateDevnet(t.TempDir(), count, 4, 0))(t) {
		var o Options
		if i == 0 {
			o.Log = slog.New(slog.NewTextHandler(log, nil))
		}
		nodes = append(nodes, must(try(t, home, o, hasty))(t))
	}
	allUp(t, nodes...)
	nodes[0].settled(t)
	return nodes
}

// haveOnly makes the nodes report as filled only the seats that they hold in d.
func haveOnly(d *swarm.Descriptor, nodes ...*node) {
	for _, n := range nodes {
		n.says(func(r *health.Report) {
			r.Filled = slices.DeleteFunc(r.Filled, func(g swarm.GroupID) bool { return !slices.Contains(d.Group(g).Seats, n.self) })
		})
	}
}

func TestSilentLeaverIsKeptWhileItsGroupsRebuild(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	nodes := hastyDevnet(t, 6, &log)
	admin, rest, leaver, dead := nodes[0], nodes[:4], nodes[4], nodes[5]
	removeLeaver := func() error { return errOf(admin.Remove(t.Context(), api.RemoveRequest{Peer: leaver.name()})) }
	haveOnly(admin.Current(), nodes...)
	check(t, dead.Close())
	admin.remove(t, dead)
	replaced, held := admin.Current(), seatsOf(admin, leaver)
	admin.remove(t, leaver)
	check(t, leaver.Close())
	for range 3 {
		nodes[1].rounds(t)
	}
	if got := seatsOf(admin, leaver); got != held {
		t.Fatalf("it has %d of its %d seats left, while those of the dead node are rebuilding", got, held)
	}
	wantError(t, removeLeaver(), fault.Unavailable, "rebuilding")

	// Once its groups can afford that, it loses its seats, but not its membership.
	haveOnly(replaced, rest...)
	eventually(t, "its seats have gone to others", func() bool { return seatsOf(admin, leaver) == 0 })
	nodes[1].rounds(t)
	wantError(t, removeLeaver(), fault.Unavailable, "may hold shares")
	leaver = run(t, leaver.home, Options{})
	leaver.says(func(r *health.Report) { r.Former = []health.Seat{{Group: 1}} })
	allUp(t, append(slices.Clone(rest), leaver)...)
	check(t, leaver.Close())

	for _, n := range rest {
		n.says(nil)
	}
	eventually(t, "it is released", func() bool { return !isMember(admin.Current(), leaver.self) })
	check(t, admin.Close())
	for _, want := range []string{
		`"a node was removed" .*node=node6`, `"a node is being drained" .*node=node5`, `"a leaving node is down, so its seats go to others[^"]*" .*node=node5`,
		`"seats have changed hands"`, `"a node was removed" .*node=node5`, `"a writer was removed" .*node=node5`,
	} {
		if !regexp.MustCompile(want).Match(log.Bytes()) {
			t.Errorf("the log has no %s:\n%s", want, &log)
		}
	}
}

func TestRemovingADeadNodeCountsThoseThatRebuild(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 5)
	stall(true, nodes[1])
	check(t, nodes[4].Close())
	wantError(t, errOf(nodes[0].Remove(t.Context(), api.RemoveRequest{Peer: "node5"})), fault.Unavailable, "node2 (rebuilding)")

	// A full node has its shares, so copying can go ahead where giving up cannot.
	stall(false, nodes[1])
	nodes[1].says(func(r *health.Report) { r.Full = true })
	if out := nodes[0].remove(t, nodes[4]); !out.Draining || !isMember(nodes[0].Current(), nodes[4].self) {
		t.Errorf("%+v", out)
	}
}

// cutOff is a network on which no call gets through while it is down.
type cutOff struct {
	rpc.Network
	down    *atomic.Bool
	refused func(to sign.PublicKey)
}

func (c cutOff) Call(ctx context.Context, m rpc.Spec, to sign.PublicKey, head rpc.Head, body ...[]byte) (rpc.Head, *pool.Buffer, error) {
	if c.down.Load() && to != c.Self() {
		c.refused(to)
		return nil, nil, fault.Unavailable.Errorf("the line is down")
	}
	return c.Network.Call(ctx, m, to, head, body...)
}

func TestLiveNodeIsDrainedThoughTheAdminWasCutOff(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 5)
	leaver, calm := nodes[4], brisk
	calm.Gossip, calm.Idle, calm.Probe = time.Hour, time.Hour, time.Second
	var down atomic.Bool
	var cutAt time.Time
	check(t, nodes[0].Close())
	admin := must(try(t, nodes[0].home, Options{Network: func(cfg p2p.Config, policy p2p.Policy) (rpc.Network, error) {
		host, err := rpc.Libp2p(cfg, policy)
		// The line returns once the admin has given the leaver up, and asks the others.
		return cutOff{host, &down, func(to sign.PublicKey) {
			if to != leaver.self && time.Since(cutAt) > calm.Probe {
				down.Store(false)
			}
		}}, err
	}}, calm))(t)
	allUp(t, append(nodes[1:], admin)...)
	cutAt = time.Now()
	down.Store(true)
	if out := admin.remove(t, leaver); !out.Draining {
		t.Errorf("%+v", out)
	}
}

func TestFailingNodeIsShownAndDrainedAroundAFullOne(t *testing.T) {
	t.Parallel()
	nodes := hastyDevnet(t, 7, io.Discard)
	admin, failing, full := nodes[0], nodes[5], nodes[6]
	failing.says(func(r *health.Report) { r.Failing = true })
	full.says(func(r *health.Report) { r.Full = true })
	if view := admin.overview(t); view.Margin != -1 || !view.Available ||
		!slices.Equal(view.Members[5].Faults, []string{"failing"}) || !slices.Equal(view.Members[6].Faults, []string{"full"}) || len(view.Members[4].Faults) > 0 {
		t.Errorf("%+v", view)
	}
	held := seatsOf(admin, full)
	admin.remove(t, failing)
	eventually(t, "its seats have gone to others", func() bool { return seatsOf(admin, failing) == 0 })
	failing.rounds(t)
	if !isMember(admin.Current(), failing.self) {
		t.Error("a failing node's word that it has no shares was believed")
	}
	if got := seatsOf(admin, full); got > held {
		t.Errorf("the full node went from %d seats to %d", held, got)
	}
	full.says(nil)
	eventually(t, "it is released", func() bool { return !isMember(admin.Current(), failing.self) })
}
