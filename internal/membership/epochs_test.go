package membership

import (
	"context"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// addWriter issues an epoch that can be told from others by its writer.
func addWriter(t *testing.T, admin *node, mark byte) uint64 {
	t.Helper()
	return must(admin.AddWriter(t.Context(), api.WriterRequest{Writer: sign.PublicKey{mark}.String()}))(t).Epoch
}

func hasWriter(n *node, mark byte) bool {
	_, ok := n.Current().Writer(sign.PublicKey{mark})
	return ok
}

func closeAll(t *testing.T, nodes ...*node) {
	t.Helper()
	for _, n := range nodes {
		check(t, n.Close())
	}
}

func TestWriters(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	reader := join(t, "reader", admin.invite(t, "reader"))
	req := api.WriterRequest{Writer: "reader", Quota: 7}
	is := func(role swarm.Role, want swarm.Writer) {
		t.Helper()
		m, _ := reader.Current().Member(reader.self)
		if got, ok := reader.Current().Writer(m.Writer); got != want || ok != want.Listed || m.Role != role {
			t.Fatalf("a %s with %+v", m.Role, got)
		}
	}
	wantError(t, errOf(admin.SetQuota(t.Context(), req)), fault.NotFound, "not a listed writer")
	changed := reader.Changed()
	must(admin.AddWriter(t.Context(), req))(t)
	<-changed
	is(swarm.RoleWriter, swarm.Writer{Quota: 7, Listed: true})
	req.Quota = -1
	wantError(t, errOf(admin.SetQuota(t.Context(), req)), fault.Malformed, "negative")
	req.Quota = 0
	must(admin.SetQuota(t.Context(), req))(t)
	is(swarm.RoleWriter, swarm.Writer{Listed: true})
	must(admin.RemoveWriter(t.Context(), req))(t)
	is(swarm.RoleReader, swarm.Writer{})
	wantError(t, errOf(admin.AddWriter(t.Context(), api.WriterRequest{Writer: "nobody"})), fault.NotFound, "neither a member nor")
	wantError(t, errOf(reader.AddWriter(t.Context(), req)), fault.Forbidden, "not the admin")
	wantError(t, errOf(reader.OfferStorage(t.Context())), fault.Forbidden, "storage invite")
}

func TestNodeThatWasOffCatchesUp(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 4)
	admin, sleeper := nodes[0], nodes[3]
	check(t, sleeper.Close())
	forgotten := backUp(t, sleeper.home, "keys", "swarm")
	addWriter(t, admin, 1)
	must(admin.RotateAdminKey(t.Context()))(t)
	newcomer := join(t, "newcomer", admin.invite(t, "writer"))
	must(admin.RotateAdminKey(t.Context()))(t)
	addWriter(t, admin, 2)
	allUp(t, admin, nodes[1], nodes[2], newcomer)

	// One member that it knew is enough, and then the newcomer gets in too.
	closeAll(t, admin, nodes[1])
	sleeper = run(t, sleeper.home, Options{})
	allUp(t, newcomer, sleeper, nodes[2])
	if saved := must(loadEpoch(sleeper.home, sleeper.id, sleeper.log))(t); saved.Hash() != admin.Current().Hash() || saved.own {
		t.Error("the epoch is not on disk")
	}

	// With none of them left, it takes the address of a member that it never knew.
	closeAll(t, sleeper, nodes[2])
	allUp(t, run(t, forgotten, Options{Peers: newcomer.peer()}), newcomer)
}

func TestBadDescriptorsChangeNothing(t *testing.T) {
	t.Parallel()
	admin, other := create(t, CreateOptions{}), create(t, CreateOptions{})
	member, liar := join(t, "member", admin.invite(t, "")), join(t, "liar", admin.invite(t, ""))
	check(t, liar.Close())
	older, retiredKey := admin.Current(), admin.Keys().Admin
	must(admin.RotateAdminKey(t.Context()))(t)
	allUp(t, admin, member)
	current := member.Current()

	late := func(r *swarm.Draft) *swarm.Draft { r.Skip = 99; return r }
	forged := must(late(current.Draft()).Sign(admin.Keys().Admin))(t).Lineage()[2:]
	forged[0][len(forged[0])-1] ^= 1
	h := bareHost(t, member, p2p.Config{Identity: liar.Keys().Identity})
	eventually(t, "the liar is connected", func() bool { return member.host.Connected(liar.self) })
	for name, tail := range map[string][][]byte{
		"forged":  forged,
		"older":   older.Lineage()[1:],
		"retired": must(late(older.Draft()).Sign(retiredKey))(t).Lineage()[1:],
		"foreign": must(late(other.Current().Draft()).Sign(other.Keys().Admin))(t).Lineage()[1:],
		"garbage": {{0xff}},
	} {
		_, _, pushed := exchangeMethod.Call(t.Context(), h, member.self, position{Epoch: 999}, codec.Marshal(tail))
		exchangeMethod.Handle(h, func(context.Context, sign.PublicKey, position, rpc.Body) (position, *pool.Buffer, error) {
			return position{Epoch: 999}, &pool.Buffer{B: codec.Marshal(tail)}, nil
		})
		pulled := member.SyncFrom(t.Context(), liar.self)
		if member.Current() != current || name != "older" && (!fault.Invalid.Is(pushed) || !fault.Invalid.Is(pulled)) {
			t.Fatalf("%s: at epoch %d; pushed: %v; pulled: %v", name, member.Current().Epoch(), pushed, pulled)
		}
	}
}

func TestSyncsAreSharedAndFrozenNodesHoldNothingUp(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	frozen := join(t, "frozen", admin.invite(t, ""))
	closeAll(t, frozen, admin)
	quick := brisk
	quick.Glance, quick.Gossip = 300*time.Millisecond, time.Hour
	admin = must(try(t, admin.home, Options{}, quick))(t)
	h := bareHost(t, admin, p2p.Config{Identity: frozen.Keys().Identity})
	thaw, calls := make(chan struct{}), make(chan struct{}, 1000)
	wait := func(ctx context.Context) {
		select {
		case <-thaw:
		case <-ctx.Done():
		}
	}
	exchangeMethod.Handle(h, func(ctx context.Context, _ sign.PublicKey, p position, _ rpc.Body) (position, *pool.Buffer, error) {
		calls <- struct{}{}
		wait(ctx)
		return p, nil, nil
	})
	reportMethod.Handle(h, func(ctx context.Context, _ sign.PublicKey, _ struct{}, _ rpc.Body) (account, *pool.Buffer, error) {
		wait(ctx)
		return account{Report: health.Report{State: "\x1b[2J"}}, nil, nil
	})
	eventually(t, "an exchange has begun", func() bool { admin.syncer.startSync(frozen.self); return len(calls) > 0 })

	if view := admin.overview(t); view.Members[1].Up {
		t.Errorf("%+v", view)
	}
	addWriter(t, admin, 1)
	var group sync.WaitGroup
	for range 100 {
		round := admin.syncer.startSync(frozen.self)
		group.Go(func() { <-round.done })
	}
	close(thaw)
	if group.Wait(); len(calls) > 5 {
		t.Errorf("100 requests caused %d exchanges", len(calls))
	}
	wantError(t, errOf(admin.ReportOf(t.Context(), frozen.self)), fault.Unavailable, "malformed report")
}

func TestRestoredAdminDoesNotFork(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 4)
	admin := nodes[0]
	restore := func() *node {
		check(t, admin.Close())
		return run(t, backUp(t, admin.home, "keys"), Options{Peers: nodes[1].peer()})
	}

	// When every member answers, the chain simply goes on.
	last := addWriter(t, admin, 1)
	admin = restore()
	allUp(t, append(nodes[1:], admin)...)
	if epoch := addWriter(t, admin, 2); epoch != last+1 || !hasWriter(admin, 1) {
		t.Fatalf("epoch %d follows %d", epoch, last)
	}

	// Only node4 hears of these epochs, and then it is off.
	closeAll(t, nodes[1], nodes[2])
	addWriter(t, admin, 3)
	addWriter(t, admin, 4)
	closeAll(t, nodes[3], admin)
	nodes[1] = run(t, nodes[1].home, Options{})
	admin = restore()
	check(t, admin.Close())
	admin = run(t, admin.home, Options{}) // a restart does not make it sure
	wantError(t, errOf(admin.Invite(t.Context(), api.InviteRequest{})), fault.Unavailable, "node3 and node4 did not answer")
	nodes[2] = run(t, nodes[2].home, Options{})
	allUp(t, admin, nodes[1], nodes[2])
	addWriter(t, admin, 5)
	nodes[3] = run(t, nodes[3].home, Options{})
	allUp(t, append(nodes[1:], admin)...)
	if !hasWriter(nodes[3], 2) || !hasWriter(nodes[3], 5) {
		t.Fatal("an epoch that the admin had lost prevailed")
	}
}

func TestAdminFromAnOldBackupOfItsWholeHome(t *testing.T) {
	t.Parallel()
	// Its rival epoch is level with the lost one, behind it, and ahead of it.
	for _, c := range [][2]int{{1, 1}, {2, 1}, {1, 2}} {
		admin := create(t, CreateOptions{})
		member := join(t, "member", admin.invite(t, ""))
		check(t, admin.Close())
		old := backUp(t, admin.home, "keys", "swarm")
		admin = run(t, admin.home, Options{Peers: member.peer()})
		allUp(t, admin, member)
		for i := range c[0] {
			addWriter(t, admin, byte(1+i))
		}
		closeAll(t, admin, member)

		admin = run(t, old, Options{})
		for i := range c[1] {
			addWriter(t, admin, byte(11+i))
		}
		member = run(t, member.home, Options{Peers: admin.peer()})
		allUp(t, admin, member)
		if !hasWriter(member, 11) {
			t.Errorf("%v: the admin's latest word was lost", c)
		}
	}
}

func TestAdminKeyMovesAndRotates(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 4)
	first := nodes[0]
	check(t, nodes[1].Close())
	key := must(os.ReadFile(filepath.Join(first.home.KeysDir(), "admin.json")))(t)
	check(t, os.WriteFile(filepath.Join(nodes[1].home.KeysDir(), "admin.json"), key, 0o600))
	second := run(t, nodes[1].home, Options{})
	nodes[1] = second
	allUp(t, nodes...)
	if second.issuer.acting(second.Current()) {
		t.Fatal("two nodes issue epochs unasked")
	}
	must(second.RotateAdminKey(t.Context()))(t)
	if d := first.Current(); d.AdminNode() != second.self || d.Admin() != sign.Public(must(second.home.Keys())(t).Admin) {
		t.Fatal("the admin did not move")
	}
	wantError(t, errOf(first.Invite(t.Context(), api.InviteRequest{})), fault.Forbidden, "rotated out")

	// A crash between signing a rotation and putting its key in place.
	check(t, second.Close())
	r := second.Current().Draft()
	r.Admin = sign.Public(must(second.home.StageAdminKey())(t))
	check(t, saveEpoch(second.home, epoch{must(r.Sign(second.Keys().Admin))(t), true}))
	nodes[1] = run(t, second.home, Options{})
	addWriter(t, nodes[1], 1)
	allUp(t, nodes...)
	if keys := must(second.home.Keys())(t); sign.Public(keys.Admin) != r.Admin || keys.NextAdmin != nil {
		t.Error("the rotation was not finished")
	}
}

func TestEpochThatCannotBeSavedDoesNotTakeEffect(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	check(t, os.Remove(descriptorsFile(admin.home)))
	check(t, os.MkdirAll(filepath.Join(descriptorsFile(admin.home), "in the way"), 0o700))
	wantError(t, errOf(admin.Invite(t.Context(), api.InviteRequest{})), fault.Other, "cannot save epoch 2")
	if admin.Current().Epoch() != 1 {
		t.Fatal("it took effect")
	}
}

func TestAdminThatHasLostAGrowthTakesItOver(t *testing.T) {
	t.Parallel()
	nodes := grow(t, devnet(t, 4), 1)
	admin, others := nodes[0], nodes[1:]
	admin.settled(t)
	check(t, admin.Close())
	old := backUp(t, admin.home, "keys", "swarm")
	admin = run(t, admin.home, Options{Peers: others[0].peer()})
	allUp(t, append(others, admin)...)
	must(admin.Grow(t.Context(), 5))(t)
	eventually(t, "the growth to be known", func() bool { return others[0].Current().Seats() == 5 })
	closeAll(t, append(others, admin)...)

	admin = run(t, old, Options{})
	addWriter(t, admin, 1)
	member := run(t, others[0].home, Options{Peers: admin.peer()})
	allUp(t, admin, member)
	if admin.Current().Seats() != 5 {
		t.Fatalf("the swarm is back at %d seats", admin.Current().Seats())
	}
}
