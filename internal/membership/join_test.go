package membership

import (
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

func TestFreshHomesFormASwarm(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	nodes := grow(t, []*node{admin}, 2)
	if view := admin.overview(t); !view.Forming || view.Needed != 1 {
		t.Fatalf("with three nodes: %+v", view)
	}
	nodes = append(nodes, join(t, "node4", must(admin.Invite(t.Context(), api.InviteRequest{NoWrite: true}))(t).Invite))
	if nodes[3].Current().Forming() {
		t.Fatal("still forming with four nodes")
	}
	wrapped := must(admin.Invite(t.Context(), api.InviteRequest{Role: "writer", Quota: 1000}))(t).Invite
	nodes = append(nodes, join(t, "node5", wrapped[:50]+"\r\n  "+wrapped[50:]), join(t, "node6", admin.invite(t, "reader")))
	allUp(t, nodes...)

	view := nodes[5].overview(t)
	if view.Margin != 1 || !view.Settled || len(view.Invites) != 0 || len(view.Members) != 6 {
		t.Fatalf("%+v", view)
	}
	for i, m := range view.Members {
		seats, role := []int{32, 32, 32, 32, 0, 0}[i], []string{"storage", "storage", "storage", "storage", "writer", "reader"}[i]
		if !m.Up || m.Name != nodes[i].name() || m.Seats != seats || m.Role != role || m.MayWrite != (i != 3 && i != 5) || m.Admin != (i == 0) {
			t.Errorf("%+v", m)
		}
	}
	if w, _ := admin.Current().Writer(sign.Public(nodes[4].Keys().Writer)); w.Quota != 1000 {
		t.Errorf("the writer has %+v", w)
	}

	// With the admin off, a node comes back on another port and is found again.
	check(t, admin.Close())
	old := nodes[2].peer()
	check(t, nodes[2].Close())
	if view := nodes[4].overview(t); view.Margin != -1 || view.Available || view.Members[2].State != "down" {
		t.Errorf("with two seats down: %+v", view)
	}
	nodes[2] = run(t, nodes[2].home, Options{Overrides: Overrides{Listen: []string{"/ip4/127.0.0.1/udp/0/quic-v1"}}})
	if slices.Equal(old, nodes[2].peer()) {
		t.Fatal("the address did not change")
	}
	allUp(t, nodes[1:]...)
	wantError(t, errOf(nodes[1].Invite(t.Context(), api.InviteRequest{})), fault.Forbidden, "not the admin: run the command on node1")
}

func TestOutsidersGetNothingFromAPrivateSwarm(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	shutOut(t, bareHost(t, admin, p2p.Config{}), admin)
	holder := func(invite string) rpc.Network {
		return bareHost(t, admin, p2p.Config{Identity: must(swarm.ParseInvite(invite))(t).Key})
	}
	refusedWith := func(invite, reason string) {
		t.Helper()
		home := newHome(t)
		wantError(t, errOf(try(t, home, Options{Join: invite}, brisk)), fault.Forbidden, reason)
		if exists(descriptorsFile(home)) {
			t.Error("the home got a descriptor")
		}
		shutOut(t, holder(invite), admin)
	}

	invite := admin.invite(t, "writer")
	live := holder(invite)
	getsNothing(t, live, admin)
	check(t, live.Close())
	member := join(t, "member", invite)
	refusedWith(invite, "has been used")

	revoked := must(admin.Invite(t.Context(), api.InviteRequest{}))(t)
	must(admin.Revoke(t.Context(), api.RevokeRequest{Invite: revoked.ID}))(t)
	wantError(t, errOf(admin.Revoke(t.Context(), api.RevokeRequest{Invite: revoked.Invite})), fault.NotFound, "no such unused invite")
	refusedWith(revoked.Invite, "or revoked")

	brief := must(admin.Invite(t.Context(), api.InviteRequest{Expires: "1s"}))(t)
	eventually(t, "the invite expires", func() bool { return time.Now().After(brief.Expires) })
	refusedWith(brief.Invite, "expired at")

	if out := admin.remove(t, member); out.Draining || !strings.Contains(out.Message, "safe to switch off") {
		t.Errorf("%+v", out)
	}
	if _, writes := admin.Current().Writer(sign.Public(member.Keys().Writer)); writes || isMember(member.Current(), member.self) {
		t.Error("the removed member may write, or was not told")
	}
	shutOut(t, member.host, admin)
	check(t, member.Close())
	wantError(t, errOf(try(t, backUp(t, member.home, "keys"), Options{Peers: admin.peer()}, impatient)), fault.Forbidden, "needs a new invite")
	allUp(t, admin, run(t, member.home, Options{Join: admin.invite(t, "reader")}))
}

func TestOnlyOneOfSeveralNodesGetsAnInvite(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	invite := admin.invite(t, "")
	errs := make([]error, 3)
	var group sync.WaitGroup
	for i := range errs {
		group.Go(func() { _, errs[i] = try(t, newHome(t), Options{Join: invite}, brisk) })
	}
	group.Wait()
	if failed := slices.DeleteFunc(errs, func(err error) bool { return err == nil }); len(failed) != 2 || len(admin.Current().Members()) != 2 {
		t.Fatalf("%d members; errors: %v", len(admin.Current().Members()), failed)
	}
}

func TestApplicationMustBeSignedByEveryKeyInIt(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{})
	invite := must(swarm.ParseInvite(admin.invite(t, "")))(t)
	h := bareHost(t, admin, p2p.Config{Identity: invite.Key})
	keys := must(newHome(t).EnsureKeys())(t)
	keys.Swarm = admin.id
	for _, spoil := range []func(*application){
		func(a *application) { a.ByNode[0]++ },
		func(a *application) { a.ByWriter[0]++ },
		func(a *application) { a.ByTicket[0]++ },
		func(a *application) { *a = newApplication(keys, invite.Key, account{Name: "a\nb"}) },
	} {
		a := newApplication(keys, invite.Key, account{Name: "x"})
		spoil(&a)
		_, _, err := joinMethod.Call(t.Context(), h, admin.self, a)
		wantError(t, err, fault.Malformed, "not signed by its keys")
	}
}

func TestJoiningAgainIsHarmless(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{PSK: true})
	invite := admin.invite(t, "writer")
	first := run(t, newHome(t), Options{Join: invite, Overrides: Overrides{Name: "laptop", APIListen: "127.0.0.1:7401"}})
	if saved := must(first.home.Settings())(t); saved.APIListen != "127.0.0.1:7401" || !slices.Equal(saved.Listen, loopback) || len(first.Keys().PSK) != 32 {
		t.Fatalf("saved %+v", saved)
	}
	check(t, first.Close())
	epoch := admin.Current().Epoch()
	getsNothing(t, bareHost(t, admin, p2p.Config{Identity: first.Keys().Identity}), admin) // for want of the pre-shared key

	// A crash after the admin's answer leaves only the node's own keys.
	crashed := backUp(t, first.home, "keys")
	check(t, os.Remove(crashed.KeysDir()+"/swarm.json"))
	again := run(t, crashed, Options{Join: invite, Overrides: Overrides{Name: "laptop"}})
	if again.self != first.self || admin.Current().Epoch() != epoch || must(crashed.Keys())(t).Swarm != admin.id {
		t.Fatal("the repeat changed the swarm, or did not finish")
	}
	check(t, again.Close())

	// A second invite can add to a member's role.
	again = run(t, crashed, Options{Join: admin.invite(t, "storage")})
	if m, _ := again.Current().Member(again.self); m.Role != swarm.RoleStorage {
		t.Errorf("%+v", m)
	}
	check(t, again.Close())

	check(t, admin.Close())
	again = run(t, first.home, Options{Join: invite, Overrides: Overrides{APIListen: "127.0.0.1:1"}})
	if again.Settings().APIListen != "127.0.0.1:1" || must(first.home.Settings())(t).APIListen != "127.0.0.1:7401" {
		t.Error("a later flag was saved, or ignored")
	}
}

func TestJoiningNeedsTheAdminButNotItsAddress(t *testing.T) {
	t.Parallel()
	nodes := grow(t, []*node{create(t, CreateOptions{})}, 1)
	allUp(t, nodes...)
	invite, home := nodes[0].invite(t, ""), newHome(t)
	check(t, nodes[0].Close())
	wantError(t, errOf(try(t, home, Options{Join: invite}, impatient)), fault.Unavailable, "must be on for a node to join")
	nodes[0] = run(t, nodes[0].home, Options{}) // on another port
	allUp(t, append(nodes, run(t, home, Options{Join: invite}))...)
}

func TestKeysAndOneAddressRestoreAWriter(t *testing.T) {
	t.Parallel()
	nodes := devnet(t, 4)
	writer := run(t, newHome(t), Options{Join: nodes[0].invite(t, "writer"), Overrides: Overrides{Zone: "office"}})
	restored := backUp(t, writer.home, "keys")
	check(t, writer.Close())
	must(nodes[0].RotateAdminKey(t.Context()))(t)
	allUp(t, nodes...)
	check(t, nodes[0].Close())

	wantError(t, errOf(try(t, restored, Options{}, brisk)), fault.Unavailable, "start it with --peer")
	wantError(t, errOf(try(t, restored, Options{Peers: []string{"/ip4/127.0.0.1/tcp/1"}}, brisk)), fault.Malformed, "/p2p/")
	again := run(t, restored, Options{Peers: nodes[2].peer()})
	allUp(t, append(nodes[1:], again)...)
	if again.Settings().Zone != "office" || must(restored.Settings())(t).Zone != "office" {
		t.Error("the node lost its zone")
	}
	check(t, again.Close())

	// Damage to swarm/ is no worse than its loss.
	raw := must(os.ReadFile(descriptorsFile(restored)))(t)
	raw[len(raw)/2] ^= 1
	check(t, os.WriteFile(descriptorsFile(restored), raw, 0o600))
	allUp(t, nodes[1], run(t, restored, Options{Peers: nodes[1].peer()}))
}

func TestMistakesAreNamed(t *testing.T) {
	t.Parallel()
	admin, other := create(t, CreateOptions{}), create(t, CreateOptions{})
	member := join(t, "member", admin.invite(t, ""))
	fails := func(home config.Home, o Options, kind fault.Kind, text string) {
		t.Helper()
		wantError(t, errOf(try(t, home, o, impatient)), kind, text)
	}
	fails(member.home, Options{}, fault.Conflict, "already running")
	check(t, member.Close())
	fails(member.home, Options{Join: other.invite(t, "")}, fault.Conflict, "wrong swarm")
	taken, _, _ := strings.Cut(admin.peer()[0], "/p2p/")
	fails(member.home, Options{Overrides: Overrides{Listen: []string{taken}}}, fault.Conflict, "already in use")
	fails(member.home, Options{Overrides: Overrides{APIListen: "7400"}}, fault.Malformed, "HOST:PORT")
	fails(newHome(t), Options{}, fault.Other, "swarm create")
	fails(newHome(t), Options{Join: "hello"}, fault.Malformed, "not an invite")
	fails(backUp(t, member.home, "keys"), Options{Peers: other.peer()}, fault.Forbidden, "check that the address is of that swarm")
	fails(backUp(t, member.home, "swarm"), Options{Join: admin.invite(t, "")}, fault.Conflict, "keys/ is gone")
	mixed := backUp(t, member.home, "keys")
	check(t, saveEpoch(mixed, epoch{Descriptor: other.Current()}))
	fails(mixed, Options{}, fault.Conflict, "wrong swarm")

	wantError(t, errOf(Create(member.home, CreateOptions{})), fault.Conflict, "already belongs")
	wantError(t, errOf(Create(newHome(t), CreateOptions{Seats: 3})), fault.Malformed, "4 to 128 seats")
	wantError(t, errOf(Create(newHome(t), CreateOptions{Public: true, PSK: true})), fault.Malformed, "pre-shared key")
	wantError(t, errOf(admin.Invite(t.Context(), api.InviteRequest{Role: "boss"})), fault.Malformed, "not a role")
	wantError(t, errOf(admin.Invite(t.Context(), api.InviteRequest{Expires: "2001-01-01"})), fault.Malformed, "expired already")
	wantError(t, errOf(admin.SetOpenWriting(t.Context(), api.OpenWriting{Enabled: true, Quota: 1, Cap: 1})), fault.Malformed, "only a public swarm")
}

func TestPublicSwarm(t *testing.T) {
	t.Parallel()
	nodes := grow(t, []*node{create(t, CreateOptions{Public: true})}, 3)
	admin := nodes[0]
	allUp(t, nodes...)
	check(t, admin.Close())

	invite := must(nodes[1].Invite(t.Context(), api.InviteRequest{Role: "reader"}))(t)
	if parsed := must(swarm.ParseInvite(invite.Invite))(t); parsed.Key != nil || !invite.Public {
		t.Fatal("the reader invite holds a secret")
	}
	guest, another := join(t, "guest", invite.Invite), join(t, "another", invite.Invite)
	eventually(t, "the guest reaches the seats that are up", func() bool { return guest.overview(t).Margin == 0 })
	key := sign.Public(guest.Keys().Writer)
	if _, writes := guest.Current().Writer(key); writes || isMember(guest.Current(), guest.self) {
		t.Fatal("a guest is a member, or may write")
	}
	if out := must(guest.OfferStorage(t.Context()))(t); !strings.Contains(out.Message, "keep offering") {
		t.Error(out.Message)
	}

	admin = run(t, admin.home, Options{})
	wantError(t, errOf(admin.SetOpenWriting(t.Context(), api.OpenWriting{Enabled: true, Quota: 5})), fault.Malformed, "a cap")
	must(admin.SetOpenWriting(t.Context(), api.OpenWriting{Enabled: true, Quota: 5, Cap: 50}))(t)
	eventually(t, "the guests learn that they may write", func() bool {
		w, ok := another.Current().Writer(key)
		return ok && w == swarm.Writer{Quota: 5} && another.Current().Open().Cap == 50
	})

	wantError(t, errOf(admin.Admit(t.Context(), api.AdmitRequest{Peer: swarm.PeerID(another.self)})), fault.NotFound, "no offer")
	eventually(t, "the offer arrives", func() bool { return len(admin.overview(t).Offers) == 1 })
	must(admin.Admit(t.Context(), api.AdmitRequest{Peer: "guest"}))(t)
	admin.settled(t)
	if view := admin.overview(t); view.Members[4].Seats != 25 || len(view.Offers) != 0 || len(view.Writers) != 4 {
		t.Fatalf("%+v", view)
	}
}
