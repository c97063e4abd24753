package membership

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/p2p"
)

// age makes a node report as the first release does, until it is restarted.
func age(n *node) {
	reportMethod.Answer(n.host, func(context.Context, sign.PublicKey, struct{}) (account, error) {
		return account{Report: n.report(), Name: n.name()}, nil
	})
}

func TestUpgradeWaitsForEveryStorageNode(t *testing.T) {
	t.Parallel()
	nodes := grow(t, []*node{create(t, CreateOptions{Level: 1})}, 2)
	admin := nodes[0]
	laptop, phone := join(t, "laptop", admin.invite(t, "writer")), join(t, "phone", admin.invite(t, "reader"))
	allUp(t, append(nodes, laptop, phone)...)
	age(nodes[1])
	age(laptop)
	closeAll(t, nodes[2], phone)
	status := func() (s api.Status) {
		for _, n := range nodes {
			_, _ = admin.ReportOf(t.Context(), n.self) // one of them may be off
		}
		admin.FillStatus(&s)
		return s
	}
	before := admin.Current()
	wantError(t, errOf(admin.Upgrade(t.Context())), fault.Conflict, "on node2, where an older one runs; start or remove node3")
	want := &api.Upgrade{Level: 2, Brings: brings, Old: []string{"node2"}, Silent: []string{"node3"}}
	if s := status(); admin.Current() != before || s.Level != 1 || !reflect.DeepEqual(s.Upgrade, want) {
		t.Fatalf("%+v", s.Upgrade)
	}

	check(t, nodes[1].Close())
	for i := 1; i < 3; i++ {
		nodes[i] = run(t, nodes[i].home, Options{})
	}
	allUp(t, nodes...)
	if s := status(); !s.Upgrade.Possible {
		t.Fatalf("%+v", s.Upgrade)
	}
	out := must(admin.Upgrade(t.Context()))(t)
	if !strings.Contains(out.Message, "until it is replaced: laptop.") || !strings.Contains(out.Message, "older release: phone.") {
		t.Error(out.Message)
	}
	if s := status(); s.Level != 2 || s.Upgrade != nil || nodes[2].Current().Level() != 2 || must(admin.Upgrade(t.Context()))(t).Epoch != out.Epoch {
		t.Errorf("%+v", s)
	}
}

func TestOldNodeIsRefusedBeforeItIsEnrolled(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{Public: true})
	relay := join(t, "relay", admin.invite(t, "writer"))
	text := admin.invite(t, "")
	allUp(t, admin, relay)
	before, invite := admin.Current(), must(swarm.ParseInvite(text))(t)
	keys := must(newHome(t).EnsureKeys())(t)
	keys.Swarm = admin.id
	for _, contact := range []*node{admin, relay} {
		h := bareHost(t, contact, p2p.Config{Identity: invite.Key})
		_, _, err := joinMethod.Call(t.Context(), h, contact.self, newApplication(keys, invite.Key, account{Name: "old"}))
		wantError(t, err, fault.Conflict, "too old for this swarm")
		check(t, h.Close())
	}
	h := bareHost(t, admin, p2p.Config{Identity: keys.Identity})
	_, _, err := offerMethod.Call(t.Context(), h, admin.self, newApplication(keys, nil, account{Name: "old"}))
	wantError(t, err, fault.Conflict, "too old for this swarm")
	wantError(t, errOf(admin.Admit(t.Context(), api.AdmitRequest{Peer: "old"})), fault.Conflict, "old runs a release that is too old")
	if admin.Current() != before {
		t.Fatal("the swarm was changed")
	}
	join(t, "new", text)
}

func TestAdminThatHasLostAnUpgradeMakesItAgain(t *testing.T) {
	t.Parallel()
	admin := create(t, CreateOptions{Level: 1})
	member := join(t, "member", admin.invite(t, ""))
	old := backUp(t, admin.home, "keys", "swarm")
	must(admin.Upgrade(t.Context()))(t)
	closeAll(t, admin, member)

	admin = run(t, old, Options{})
	for mark := range byte(3) {
		addWriter(t, admin, mark+1)
	}
	member = run(t, member.home, Options{Peers: admin.peer()})
	allUp(t, admin, member)
	if admin.Current().Level() != 2 || !hasWriter(member, 3) {
		t.Errorf("at level %d", admin.Current().Level())
	}
}

func TestLargestReportFitsALevelOneNode(t *testing.T) {
	const most = 1<<63 - 1
	label := strings.Repeat("x", 64)
	r := health.Report{Epoch: most, State: label, Capacity: most, Used: most, Stripes: most, Missing: most, Informed: most, Failing: true, Full: true}
	for g := swarm.GroupID(swarm.MaxGroups); g > 0; g-- {
		r.Filled, r.Stuck = append(r.Filled, g-1), append(r.Stuck, (g-1)/2)
		if g > 256 {
			r.Former = append(r.Former, health.Seat{Group: g - 1, Index: 127}, health.Seat{Group: g - 1, Index: 126})
		}
	}
	a := account{tidy(r), label, label, swarm.NewestLevel}
	if size := len(codec.Marshal(a)); size > 8<<10 || !a.valid() || !slices.IsSorted(a.Stuck) || len(a.Former) != maxFormer {
		t.Errorf("%d bytes, %d former seats", size, len(a.Former))
	}
	r.Forgotten, r.Accused, r.Evasive, r.Unheard = most, make([]sign.PublicKey, 10), make([]sign.PublicKey, 100), make([]sign.PublicKey, 100)
	r.Bench = slices.Repeat([]health.Benched{{Replaced: true, Wait: 1<<32 - 1}}, 100)
	if a.Report = tidy(r); len(codec.Marshal(a)) > 8<<10 || len(a.Former) == 0 {
		t.Errorf("with all that it can say of others: %d bytes, %d former seats", len(codec.Marshal(a)), len(a.Former))
	}
}
