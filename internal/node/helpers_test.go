package node

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
	"github.com/avidp2p/avidp2p/p2p"
)

var allClasses = []encoding.Class{encoding.Standard, encoding.Compact, encoding.Regenerating}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits until check returns nil. The limit only ends a test that hangs.
func eventually(t testing.TB, check func() error) {
	t.Helper()
	for start := time.Now(); ; time.Sleep(10 * time.Millisecond) {
		if err := check(); err == nil {
			return
		} else if time.Since(start) > time.Minute {
			t.Fatal(err)
		}
	}
}

// box is a machine: a home, with its node while that is running.
type box struct {
	*Node
	members *membership.Service
	net     *tap
	home    config.Home
	key     sign.PublicKey
	limits  Limits
	// skew is added to its wall clock.
	skew atomic.Int64
}

// tap is a real network that remembers its handlers, so that a test can wrap them.
type tap struct {
	rpc.Network
	handlers  sync.Map // by op
	anonymous sync.Map // what takes gossip that names no author, by topic
}

type tappedTopic struct {
	rpc.Topic
	net  *tap
	name string
}

func (n *tap) Join(name string, deliver func(sign.PublicKey, []byte)) (rpc.Topic, error) {
	topic, err := n.Network.Join(name, deliver)
	return tappedTopic{topic, n, name}, err
}

func (t tappedTopic) OnAnonymous(f func(sign.PublicKey, []byte)) {
	t.net.anonymous.Store(t.name, f)
	t.Topic.OnAnonymous(f)
}

func (n *tap) Handle(m rpc.Spec, h rpc.Handler) {
	n.handlers.Store(m.Op, h)
	n.Network.Handle(m, h)
}

// intercept puts f in front of a node's handler, which next calls.
func intercept[Req, Resp any](b *box, m rpc.Method[Req, Resp], f func(req Req, next func() (Resp, *pool.Buffer, error)) (Resp, *pool.Buffer, error)) {
	honest, _ := b.net.handlers.Load(m.Op)
	m.Handle(b.net.Network, func(ctx context.Context, from sign.PublicKey, req Req, body rpc.Body) (Resp, *pool.Buffer, error) {
		return f(req, func() (resp Resp, _ *pool.Buffer, _ error) {
			head, data, err := honest.(rpc.Handler)(ctx, from, codec.Marshal(req), body)
			if err == nil {
				resp, err = codec.Unmarshal[Resp](head, m.MaxReply)
			}
			return resp, data, err
		})
	})
}

func honestly[Req, Resp any](_ Req, next func() (Resp, *pool.Buffer, error)) (Resp, *pool.Buffer, error) {
	return next()
}

func (b *box) now() time.Time { return time.Now().Add(time.Duration(b.skew.Load())) }

func (b *box) up(t testing.TB, invite string) {
	t.Helper()
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelError}))
	timing := membership.DefaultTiming
	timing.Batch, timing.Dead, timing.Busy = 200*time.Millisecond, time.Second, 100*time.Millisecond
	var err error
	b.members, err = membership.Start(t.Context(), b.home, membership.Options{Log: log, Join: invite, Timing: timing,
		Network: func(cfg p2p.Config, policy p2p.Policy) (rpc.Network, error) {
			network, err := rpc.Libp2p(cfg, policy)
			return &tap{Network: network}, err
		}})
	must(t, err)
	b.net = b.members.Network().(*tap)
	store, err := OpenStore(b.members, config.DataFolder{Dir: b.home.DataDir()}, log)
	must(t, err)
	b.Node, b.key = Start(b.members, Options{Store: store, Log: log, Now: b.now, Limits: b.limits}), b.net.Self()
}

func (b *box) down(t testing.TB) {
	if b.Node != nil {
		must(t, errors.Join(b.Close(), b.members.Close()))
		b.Node = nil
	}
}

func (b *box) wipe(t testing.TB) {
	b.down(t)
	must(t, os.RemoveAll(b.home.DataDir()))
	b.up(t, "")
}

// startSwarm runs a node for each seat, over real libp2p on loopback.
func startSwarm(t testing.TB, seats int, changes ...func(*config.Settings)) []*box {
	t.Helper()
	return startNodes(t, seats, seats, DefaultLimits, changes...)
}

func startNodes(t testing.TB, count, seats int, limits Limits, changes ...func(*config.Settings)) (nodes []*box) {
	t.Helper()
	homes, err := membership.CreateDevnet(t.TempDir(), count, seats, 0)
	must(t, err)
	for _, home := range homes {
		for _, change := range changes {
			must(t, home.UpdateSettings(change))
		}
		b := &box{home: home, limits: limits}
		b.up(t, "")
		t.Cleanup(func() { b.down(t) })
		nodes = append(nodes, b)
	}
	awaitStripes(t, nodes, 0)
	return nodes
}

// signed signs a record with a node's writer key.
func signed[B record.Body](t testing.TB, n *box, body B) record.Signed[B] {
	t.Helper()
	r, err := record.Sign(n.members.Keys().Writer, n.members.Current().ID(), body)
	must(t, err)
	return r
}

func newGrant(t testing.TB, n *box) record.Signed[record.Grant] {
	grant := record.Grant{Node: n.key}
	binary.BigEndian.PutUint64(grant.Nonce[:], rand.Uint64())
	return signed(t, n, grant)
}

// grantOf reads a pin's grant from a seat's disk.
func grantOf(t testing.TB, n *box, p stripe.Pin) (grant record.Grant) {
	eventually(t, func() error {
		seal, err := n.store.SealOf(p.ID)
		if grant = seal.Body().Grant; err == nil && seal.Bytes() == nil {
			err = errors.New("the seat has no seal")
		}
		return err
	})
	return grant
}

// request returns the disperse of a header, and the seats that it is for.
func request(n *box, grant record.Signed[record.Grant], header []byte) (wire.Disperse, []sign.PublicKey) {
	d := n.members.Current()
	g := d.Active().GroupOf(kzgfree.CIDOf(header))
	return wire.Disperse{Route: wire.Route{Group: g, View: d.Group(g).View}, Grant: grant.Bytes(), Header: header}, d.Group(g).Seats
}

func awaitStripes(t testing.TB, nodes []*box, stripes int64) {
	t.Helper()
	for _, n := range nodes {
		eventually(t, func() error {
			if s := n.Status(); s.State != api.Ready || s.Stripes != stripes || s.ExtraBytes > 0 || len(s.Unreachable) > 0 {
				return fmt.Errorf("not ready with %d stripes: %+v", stripes, s)
			}
			return nil
		})
	}
}

func randomBytes(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data) // never fails
	return data
}

func codeOf(t testing.TB, class encoding.Class, seats int) encoding.Code {
	t.Helper()
	code, err := encoding.Choose(class, seats, 0)
	must(t, err)
	return code
}

// pin stores one stripe under a pin of its own.
func pin(t testing.TB, n *box, class encoding.Class, payload []byte, retainUntil time.Time) stripe.Pin {
	t.Helper()
	u, err := n.Writer.Begin(t.Context(), retainUntil)
	must(t, err)
	cid, err := u.Put(t.Context(), codeOf(t, class, n.Writer.Seats()), kzgfree.Data, payload)
	must(t, err)
	p, err := u.Seal(t.Context(), stripe.Label{Root: cid, Size: int64(len(payload)), Class: class, Kind: kzgfree.Data})
	must(t, err)
	return p
}

func mustRead(t testing.TB, n *box, cid kzgfree.CID, offset int, want []byte) {
	t.Helper()
	header, err := n.Writer.Header(t.Context(), cid)
	must(t, err)
	got, err := n.Writer.Read(t.Context(), header, offset, len(want))
	must(t, err)
	defer got.Release()
	if !bytes.Equal(got.B, want) {
		t.Fatalf("%d bytes at %d of %v are wrong", len(want), offset, cid)
	}
}

// newBox returns a machine with an empty home, for a node that is to join.
func newBox(t testing.TB) *box {
	home, err := config.Resolve(t.TempDir())
	must(t, err)
	must(t, home.UpdateSettings(func(s *config.Settings) { s.Listen, s.Reserve = []string{"/ip4/127.0.0.1/tcp/0"}, 64<<20 }))
	b := &box{home: home}
	t.Cleanup(func() { b.down(t) })
	return b
}
