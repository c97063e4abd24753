package writer

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
	"github.com/avidp2p/avidp2p/p2p"
)

// Rates, in bytes a second.
const (
	mbit      = 125_000
	unlimited = 1000 * mbit
)

// lineLab is a gateway behind a line, and four seats that know one stripe, in simulated time.
type lineLab struct {
	rpc.Network
	quorum.Members
	epoch   *swarm.Descriptor
	seats   []*labSeat
	payload []byte
	stripe  *kzgfree.Stripe
	upload  *upload

	mu   sync.Mutex
	rate int
}

type labSeat struct {
	lab   *lineLab
	index int
	key   ed25519.PrivateKey

	// The lab's mutex guards these.
	rate      int // of its own line
	frozen    bool
	bodies    int // under way
	moved     p2p.Traffic
	acked     bool
	ackDelay  time.Duration // if set, it acks a share that it has without being sent it
	voteDelay time.Duration // after its first spread
	spreadAt  time.Time
}

type forgetfulDisk struct{ Disk }

func (forgetfulDisk) Trust(kzgfree.CID) (datastore.Trust, error)             { return datastore.Unchecked, nil }
func (forgetfulDisk) Remember(kzgfree.CID, datastore.Trust) *datastore.Write { return nil }

func ok[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func labKey(i int) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(slices.Repeat([]byte{byte(i)}, ed25519.SeedSize))
}

var labStripe = sync.OnceValues(func() ([]byte, *kzgfree.Stripe) {
	payload := make([]byte, 6<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(payload)
	return payload, ok(kzgfree.Commit(ok(encoding.Choose(encoding.Standard, 4, 0)), kzgfree.Data, payload))
})

func newLineLab(t *testing.T, rate int) *lineLab {
	l, genesis := &lineLab{rate: rate}, swarm.Genesis{Seats: 4, Groups: 1}
	l.payload, l.stripe = labStripe()
	keys := map[sign.PublicKey]ed25519.PrivateKey{}
	for i := range 4 {
		keys[sign.Public(labKey(i))] = labKey(i)
		genesis.Members = append(genesis.Members, swarm.Member{Node: sign.Public(labKey(i)), Name: fmt.Sprint("node", i)})
	}
	genesis.Members = append(genesis.Members, swarm.Member{Node: l.Self(), Writer: l.Self(), Name: "gateway", Role: swarm.RoleWriter})
	l.epoch = ok(swarm.New(labKey(8), genesis))
	for i, node := range l.epoch.Group(0).Seats {
		l.seats = append(l.seats, &labSeat{lab: l, index: i, key: keys[node], rate: unlimited})
	}
	client := quorum.Start(l, l, slog.New(slog.DiscardHandler))
	t.Cleanup(client.Close)
	l.upload = &upload{
		uploads: &uploads{reading: &reader{client: client, trust: newTrust(client, forgetfulDisk{}, nil)}},
		grant:   ok(record.Sign(labKey(9), l.epoch.ID(), record.Grant{Node: l.Self()})),
	}
	l.upload.since.Store(new(time.Now()))
	return l
}

func (l *lineLab) write(ctx context.Context) error {
	return l.upload.disperse(ctx, l.stripe.Header(), l.stripe, true)
}

func (l *lineLab) read(ctx context.Context) error {
	data, err := l.upload.reading.Read(ctx, l.stripe.Header(), 0, len(l.payload))
	if err == nil && !slices.Equal(data.B, l.payload) {
		return fmt.Errorf("read other bytes")
	}
	return err
}

func (l *lineLab) change(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f()
}

// carried returns the bytes of all bodies, whole or not.
func (l *lineLab) carried() (bytes int64) {
	l.change(func() {
		for _, s := range l.seats {
			bytes += s.moved.Sent + s.moved.Received
		}
	})
	return bytes
}

func (l *lineLab) Self() sign.PublicKey           { return sign.Public(labKey(9)) }
func (l *lineLab) Changed() <-chan struct{}       { return nil }
func (l *lineLab) OnConnect(func(sign.PublicKey)) {}
func (l *lineLab) Current() *swarm.Descriptor     { return l.epoch }

func (l *lineLab) ReportOf(context.Context, sign.PublicKey) (health.Report, error) {
	return health.Report{}, nil
}

func (l *lineLab) seatOf(node sign.PublicKey) *labSeat {
	return l.seats[slices.Index(l.epoch.Group(0).Seats, node)]
}

func (l *lineLab) Moved(node sign.PublicKey) (moved p2p.Traffic) {
	l.change(func() { moved = l.seatOf(node).moved })
	return moved
}

func (l *lineLab) Call(ctx context.Context, m rpc.Spec, to sign.PublicKey, head rpc.Head, body ...[]byte) (rpc.Head, *pool.Buffer, error) {
	s, size := l.seatOf(to), 0
	for _, segment := range body {
		size += len(segment)
	}
	s.carry(ctx, size, &s.moved.Sent)
	for frozen := true; frozen && wake.Sleep(ctx, 20*time.Millisecond); {
		l.change(func() { frozen = s.frozen })
	}
	var reply rpc.Head
	var data []byte
	if ctx.Err() == nil {
		reply, data = s.answer(ctx, m.Op, head, size)
		s.carry(ctx, len(data), &s.moved.Received)
	}
	if ctx.Err() != nil {
		return nil, nil, fault.Unavailable.Errorf("%w", ctx.Err())
	}
	return reply, &pool.Buffer{B: data}, nil
}

// carry moves a body. The seats share the gateway's line unevenly, as TCP connections do.
// A frozen seat sends nothing, and takes all.
func (s *labSeat) carry(ctx context.Context, left int, counter *int64) {
	const step = 25 * time.Millisecond
	l := s.lab
	l.change(func() { s.bodies++ })
	defer l.change(func() { s.bodies-- })
	for left > 0 && wake.Sleep(ctx, step) {
		l.change(func() {
			weights := 0
			for _, other := range l.seats {
				if other.bodies > 0 && other.rate >= l.rate && !other.frozen || other == s {
					weights += 4 - other.index
				}
			}
			if !s.frozen || counter == &s.moved.Sent {
				moved := min(min(s.rate, l.rate*(4-s.index)/weights)/int(time.Second/step)/s.bodies, left)
				left, *counter = left-moved, *counter+int64(moved)
			}
		})
	}
}

func (s *labSeat) answer(ctx context.Context, op uint8, head rpc.Head, size int) (rpc.Head, []byte) {
	l := s.lab
	receipt := func(claim avid.Claim) rpc.Head {
		signers := avid.Group{Swarm: l.epoch.ID(), Seats: l.epoch.Group(0).Seats}
		id := avid.Instance{CID: l.stripe.Header().CID(), Pin: l.upload.ID()}
		return codec.Marshal(wire.Receipt{Receipt: new(signers.Sign(s.key, s.index, claim, id))})
	}
	var holds bool
	var ackDelay time.Duration
	l.change(func() { holds, ackDelay = s.acked, s.ackDelay })
	switch {
	case op == method.Disperse.Op && holds && ackDelay > 0:
		wake.Sleep(ctx, ackDelay)
		return receipt(avid.Ack), nil
	case op == method.Disperse.Op && size > 0:
		l.change(func() { s.acked = true })
		return receipt(avid.Ack), nil
	case op == method.Spread.Op:
		var wait time.Duration
		l.change(func() {
			if s.spreadAt.IsZero() {
				s.spreadAt = time.Now()
			}
			wait = s.voteDelay - time.Since(s.spreadAt)
		})
		if wake.Sleep(ctx, min(wait, wire.SpreadWait)); wait < wire.SpreadWait {
			return receipt(avid.Done), nil
		}
	case op == method.Retrieve.Op:
		data := ok(ok(codec.Unmarshal[wire.Fetch](head, len(head))).Ask.Reply(nil, l.stripe.Header(), labShare{l.stripe, s.index}))
		return codec.Marshal(wire.FetchReply{Answer: avid.Have}), data
	}
	return codec.Marshal(struct{}{}), nil
}

type labShare struct {
	stripe *kzgfree.Stripe
	seat   int
}

func (s labShare) Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error {
	header := s.stripe.Header()
	for _, line := range ok(header.VerifyShare(s.seat, slices.Concat(s.stripe.Share(s.seat)...))) {
		if line.Axis() == axis {
			return use(ok(header.OpenLine(axis, s.seat, line.Data(), line.Digest())))
		}
	}
	return avid.ErrLacks
}

func (labShare) Kept(int) ([]byte, error) { return nil, avid.ErrLacks }
func (labShare) Fraud() ([]byte, error)   { return nil, avid.ErrLacks }
