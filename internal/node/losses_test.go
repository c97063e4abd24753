package node

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// These are ways in which acknowledged data could be destroyed on a guess.

func listed(t *testing.T, n *box) []stripe.Pin {
	t.Helper()
	page, err := n.Writer.Pins(t.Context(), stripe.Query{})
	must(t, err)
	return page.Pins
}

// unsealed returns an upload that lacks only its seal.
func unsealed(t *testing.T, n *box, payload []byte) (stripe.Upload, stripe.Label) {
	t.Helper()
	u, err := n.Writer.Begin(t.Context(), time.Time{})
	must(t, err)
	cid, err := u.Put(t.Context(), codeOf(t, encoding.Standard, n.Writer.Seats()), kzgfree.Data, payload)
	must(t, err)
	return u, stripe.Label{Root: cid, Name: "backup", Size: int64(len(payload)), Class: encoding.Standard, Kind: kzgfree.Data}
}

func TestAPutOutlivesItsAbortedTwin(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	g, payload := nodes[0], randomBytes(1, 5000)
	kept, label := unsealed(t, g, payload)
	aborted, _ := unsealed(t, g, payload)

	// The twin's seal has the later date. It overtakes the other, and then its client leaves.
	open, err := g.store.Uploads()
	must(t, err)
	grant := open[slices.IndexFunc(open, func(r record.Signed[record.Grant]) bool { return record.PinOf(r) == aborted.ID() })]
	seal := signed(t, g, record.Seal{
		Grant: grant.Body(), Root: label.Root, Name: []byte(label.Name), Size: label.Size, Class: label.Class, Kind: label.Kind,
		Created: time.Now().Add(time.Minute).UnixNano(),
	})
	d := g.members.Current()
	home := d.Active().GroupOf(seal.Writer())
	for _, n := range nodes {
		_, _, err := method.Seal.Call(t.Context(), g.net, n.key, wire.Keep{Route: wire.Route{Group: home, View: d.Group(home).View}, Record: seal.Bytes()})
		must(t, err)
	}

	p, err := kept.Seal(t.Context(), label)
	must(t, err)
	aborted.Abort()
	_, err = g.GC(t.Context())
	must(t, err)
	if pins := listed(t, g); p.ID != kept.ID() || len(pins) != 1 || pins[0].ID != p.ID {
		t.Fatalf("the put was answered with %v, and the pins are %+v", p.ID, pins)
	}
	mustRead(t, nodes[1], p.Root, 0, payload)
}

func TestTheLaterPutStaysWhateverTheClockSays(t *testing.T) {
	t.Parallel()
	g, payload := startSwarm(t, 4)[0], randomBytes(1, 5000)
	for _, skew := range []time.Duration{time.Hour, 0, -time.Hour} {
		g.skew.Store(int64(skew))
		u, label := unsealed(t, g, payload)
		_, err := u.Seal(t.Context(), label)
		must(t, err)
		if pins := listed(t, g); len(pins) != 1 || pins[0].ID != u.ID() {
			t.Fatalf("with the clock %v off, the pins are %+v", skew, pins)
		}
	}
}

func TestNoUnpinIsSignedBeforeItsTime(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	var shown atomic.Int64
	for _, n := range nodes {
		intercept(n, method.Unpin, func(_ wire.Keep, next func() (wire.Records, *pool.Buffer, error)) (wire.Records, *pool.Buffer, error) {
			shown.Add(1)
			return next()
		})
	}
	owner := nodes[0]
	p := pin(t, owner, encoding.Standard, randomBytes(1, 5000), time.Now().Add(time.Hour))
	for _, skew := range []time.Duration{0, 2 * time.Hour} { // the gateway's clock does not decide
		owner.skew.Store(int64(skew))
		if err := owner.Writer.Unpin(t.Context(), p.ID); !fault.Retained.Is(err) || shown.Load() > 0 {
			t.Fatalf("with the clock %v off: %v, and %d seats were shown an unpin", skew, err, shown.Load())
		}
	}
	owner.skew.Store(0)
	for _, n := range nodes[1:] {
		n.skew.Store(int64(2 * time.Hour))
	}
	must(t, owner.Writer.Unpin(t.Context(), p.ID))
	awaitStripes(t, nodes[1:], 0)
	// The seat whose clock is behind takes it once that has been put right.
	owner.skew.Store(int64(2 * time.Hour))
	awaitStripes(t, nodes, 0)
}

// A gateway of format level 1 signed its unpin first, and a seat may still have it.
func TestOneSeatCannotReplayARefusedUnpin(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	owner, faulty, payload := nodes[0], nodes[3], randomBytes(1, 5000)
	p := pin(t, owner, encoding.Standard, payload, time.Now().Add(time.Hour))
	awaitStripes(t, nodes, 1)
	refused := signed(t, owner, record.Tombstone{Grant: grantOf(t, faulty, p)})
	for _, n := range nodes {
		n.skew.Store(int64(2 * time.Hour))
	}

	if _, _, err := method.Unpin.Call(t.Context(), faulty.net, nodes[1].key, wire.Keep{Record: refused.Bytes()}); !fault.Forbidden.Is(err) {
		t.Errorf("a seat answers the replay with %v", err)
	}
	// It also puts the unpin in its journal, and shows it in place of the seal.
	must(t, faulty.seat.Records.Bury(refused, true).Wait())
	for _, n := range nodes[:3] {
		eventually(t, func() error {
			if trail, err := n.store.Trail(wire.TombstoneLog, faulty.key); err != nil || trail.At.Sequence == 0 {
				return errors.Join(err, errors.New("the journal has not been read"))
			}
			return nil
		})
	}
	awaitStripes(t, nodes[:3], 1)
	for range 10 { // the faulty seat is in most quorums
		if pins := listed(t, owner); len(pins) != 1 {
			t.Fatalf("the pins are %+v", pins)
		}
	}
	mustRead(t, nodes[1], p.Root, 0, payload)
}

func refuseRecoveries(n *box, refusing *atomic.Bool) {
	intercept(n, method.Recover, func(_ wire.Fetch, next func() (wire.FetchReply, *pool.Buffer, error)) (wire.FetchReply, *pool.Buffer, error) {
		if refusing.Load() {
			return wire.FetchReply{}, nil, fault.Unavailable.Errorf("a rebuild takes days")
		}
		return next()
	})
}

func pinMany(t *testing.T, n *box, count byte) map[kzgfree.CID][]byte {
	payloads := map[kzgfree.CID][]byte{}
	for seed := range count {
		payload := randomBytes(seed, 2000)
		payloads[pin(t, n, allClasses[seed%2], payload, time.Time{}).Root] = payload
	}
	return payloads
}

// awaitWhole waits until the nodes hold four shares of each stripe, and no more.
func awaitWhole(t *testing.T, nodes []*box, stripes int) {
	t.Helper()
	eventually(t, func() error {
		shares := int64(0)
		for _, n := range nodes {
			s := n.Status()
			if shares += s.Stripes; s.State != api.Ready || s.Tolerates != 1 {
				return fmt.Errorf("%s is %s, and the faults are %v", s.Name, s.State, s.Faults)
			}
		}
		if shares != 4*int64(stripes) {
			return fmt.Errorf("%d shares of %d stripes", shares, stripes)
		}
		return nil
	})
}

func TestADrainingNodeThatRebootsDuringARebuildLosesNothing(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 6, 4, DefaultLimits)
	admin, dead, leaving := nodes[0], nodes[4], nodes[5]
	payloads := pinMany(t, admin, 24)
	awaitWhole(t, nodes, len(payloads))
	var slow atomic.Bool
	slow.Store(true)
	for _, n := range nodes {
		refuseRecoveries(n, &slow)
	}
	dead.down(t)
	_, err := admin.members.Remove(t.Context(), api.RemoveRequest{Peer: "node5", Force: true})
	must(t, err)
	_, err = admin.members.Remove(t.Context(), api.RemoveRequest{Peer: "node6"})
	must(t, err)

	// It stays off for many more rounds of the admin's than make it count as dead.
	leaving.down(t)
	var rounds atomic.Int64
	reports := admin.repair.Progress.Report
	admin.members.SetReporter(func() health.Report { rounds.Add(1); return reports() })
	eventually(t, func() error {
		if _, member := admin.members.Current().Member(leaving.key); !member {
			t.Fatal("the node was evicted while its shares were needed")
		} else if rounds.Load() < 40 {
			return errors.New("the admin has not looked often enough")
		}
		return nil
	})
	if s := admin.Status(); s.Tolerates >= 0 {
		t.Errorf("with the faults %v, the swarm can lose %d more seats", s.Faults, s.Tolerates)
	}
	leaving.up(t, "")
	slow.Store(false)
	awaitWhole(t, nodes[:4], len(payloads))
	for cid, payload := range payloads {
		mustRead(t, nodes[1], cid, 0, payload)
	}
}

func TestAFormerHolderSavesTheLastShares(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 6, 4, DefaultLimits)
	admin, gone := nodes[0], nodes[4:]
	payloads := pinMany(t, admin, 24)
	awaitWhole(t, nodes, len(payloads))
	for _, n := range gone {
		n.down(t)
	}
	for _, name := range []string{"node5", "node6"} {
		_, err := admin.members.Remove(t.Context(), api.RemoveRequest{Peer: name, Force: true})
		must(t, err)
	}
	eventually(t, func() error {
		for _, n := range nodes[:4] {
			if len(n.Status().Unrecoverable) > 0 {
				return nil
			}
		}
		return errors.New("no stripe has lost two shares")
	})

	invite, err := admin.members.Invite(t.Context(), api.InviteRequest{Role: swarm.RoleStorage.String()})
	must(t, err)
	gone[1].up(t, invite.Invite)
	awaitWhole(t, append(nodes[:4:4], gone[1]), len(payloads))
	for cid, payload := range payloads {
		mustRead(t, nodes[1], cid, 0, payload)
	}
}

func TestASetAsideDatabaseIsDisposableOnlyIfTheOthersKeptTheirs(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	pin(t, nodes[0], encoding.Standard, randomBytes(1, 5000), time.Time{})
	awaitStripes(t, nodes, 1)
	eventually(t, func() error {
		for _, n := range nodes {
			if n.repair.Progress.Report().Informed < 4 {
				return errors.New("the swarm is too young to be told from a new one")
			}
		}
		return nil
	})
	setAside := func(n *box) {
		_, err := n.store.SetAside(errors.New("a test"))
		must(t, err)
	}
	setAside(nodes[0])
	eventually(t, func() error {
		if s := nodes[0].Status(); len(s.SetAside) != 1 || !s.SetAside[0].Disposable || s.Stripes != 1 {
			return fmt.Errorf("%d stripes, and set aside: %+v", s.Stripes, s.SetAside)
		}
		return nil
	})

	for _, n := range nodes {
		n.down(t)
	}
	for _, n := range nodes {
		n.up(t, "")
		setAside(n)
		n.down(t)
	}
	for _, n := range nodes {
		n.up(t, "")
	}
	awaitWhole(t, nodes, 0)
	for _, n := range nodes {
		folders := n.Status().SetAside
		if len(folders) == 0 || folders[len(folders)-1].Disposable {
			t.Errorf("with every database lost, set aside: %+v", folders)
		}
	}
}

func TestWithASeatLateDoneIsOnDiskBeforeItIsSigned(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	nodes[3].down(t)
	u, label := unsealed(t, nodes[0], randomBytes(1, 5000))
	for _, n := range nodes[:3] {
		stored, err := n.store.Instance(n.client.Members.Current().Active().GroupOf(label.Root), avid.Instance{CID: label.Root, Pin: u.ID()})
		if must(t, err); !stored.State.Done || stored.State.Owed.Len() != 1 {
			t.Errorf("a seat has %+v on its disk", stored.State)
		}
	}
}

func TestAListingFindsTheTwinThatReplacesAPinMeanwhile(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	g, payload := nodes[0], randomBytes(1, 5000)
	first, label := unsealed(t, g, payload)
	_, err := first.Seal(t.Context(), label)
	must(t, err)
	second, _ := unsealed(t, g, payload)

	// Two seats answer before the second put. The others answer after it, and name nothing.
	early, replaced := make(chan struct{}, 2), make(chan struct{})
	for i, n := range nodes {
		var asked atomic.Bool
		intercept(n, method.Seals, func(req wire.Seals, next func() (wire.Records, *pool.Buffer, error)) (wire.Records, *pool.Buffer, error) {
			if req.Root != nil || asked.Swap(true) {
				return next()
			} else if i >= 2 {
				<-replaced
				return wire.Records{}, nil, nil
			}
			defer func() { early <- struct{}{} }()
			return next()
		})
		grantOf(t, n, stripe.Pin{ID: first.ID()})
	}
	go func() {
		defer close(replaced)
		<-early
		<-early
		if _, err := second.Seal(t.Context(), label); err != nil {
			t.Error(err)
		}
	}()
	if pins := listed(t, g); len(pins) != 1 {
		t.Errorf("the pins are %+v", pins)
	}
	<-replaced
}
