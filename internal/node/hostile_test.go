package node

import (
	"context"
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/forge"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// lie makes a seat change one bit of every part of a stripe that it gives out.
func (b *box) lie() {
	spoil := func(_ wire.Fetch, next func() (wire.FetchReply, *pool.Buffer, error)) (wire.FetchReply, *pool.Buffer, error) {
		reply, data, err := next()
		if part := data.Bytes(); len(part) > 0 {
			part[len(part)/2] ^= 1
		}
		return reply, data, err
	}
	intercept(b, method.Retrieve, spoil)
	intercept(b, method.Recover, spoil)
}

func TestWrongElementsDoNotChangeARead(t *testing.T) {
	nodes := startSwarm(t, 7)
	liars, honest := nodes[:2], nodes[2:]
	for _, n := range liars {
		n.lie()
	}
	stripes := int64(0)
	for _, class := range allClasses {
		for seed := range byte(4) { // each in another group, and so with the liars in other seats
			payload := randomBytes(seed, 200_000)
			cid := pin(t, honest[0], class, payload, time.Time{}).Root
			stripes++
			awaitStripes(t, nodes, stripes)
			for _, reader := range honest {
				mustRead(t, reader, cid, 0, payload)
				mustRead(t, reader, cid, 70_000, payload[70_000:150_000])
			}
			header, err := honest[1].Writer.Header(t.Context(), cid)
			must(t, err)
			seats, err := honest[1].Writer.Check(t.Context(), header)
			must(t, err)
			for _, seat := range seats {
				if lies := seat.Name == "node1" || seat.Name == "node2"; lies != (seat.Condition == stripe.Wrong) {
					t.Errorf("a check finds %+v", seat)
				}
			}
		}
	}
	for _, n := range honest {
		if lies := n.Status().Lies; len(lies) == 0 || len(lies) > 2 || lies["node1"]+lies["node2"] == 0 {
			t.Errorf("%s caught %v", n.Status().Name, lies)
		}
	}

	// An empty disk is a fault too. Its rebuild beside one liar passes a scrub.
	intercept(liars[1], method.Recover, honestly)
	_, err := honest[0].store.SetAside(errors.New("a test"))
	must(t, err)
	awaitStripes(t, honest[:1], stripes)
	if result, err := honest[0].Scrub(t.Context()); err != nil || result.Checked != stripes || result.Damaged > 0 {
		t.Fatalf("a scrub after the rebuild: %+v, %v", result, err)
	}
}

// DisperseForged plays a node's writer, which commits to a flawed matrix and leaves out the
// late seats. It returns once a quorum has answered the spread.
func DisperseForged(t *testing.T, n *Node, home config.Home, m *forge.Matrix, late ...int) kzgfree.CID {
	t.Helper()
	forged, c := m.Commit(), n.client
	keys, err := home.Keys()
	must(t, err)
	grant, err := record.Sign(keys.Writer, keys.Swarm, record.Grant{Node: c.Self()})
	must(t, err)
	cid := kzgfree.CIDOf(forged.Header)
	group := c.Members.Current().Group(c.Members.Current().Active().GroupOf(cid))
	disperse := wire.Disperse{Route: wire.Route{Group: c.Members.Current().Active().GroupOf(cid), View: group.View}, Grant: grant.Bytes(), Header: forged.Header}
	var acks []avid.Receipt
	for seat, peer := range group.Seats {
		if !slices.Contains(late, seat) {
			reply, _, err := method.Disperse.Call(t.Context(), c.Network(), peer, disperse, forged.Share(seat))
			must(t, err)
			acks = append(acks, *reply.Receipt)
		}
	}
	_, err = quorum.Gather(t.Context(), c, quorum.Group(disperse.Route.Group), "spread to", func(ctx context.Context, to quorum.Target) (wire.Receipt, error) {
		reply, _, err := method.Spread.Call(ctx, c.Network(), to.Node(), wire.Spread{Disperse: disperse, Acks: acks}, forged.Spread(to.Seat, late))
		if fault.Invalid.Is(err) {
			err = nil
		}
		return reply, err
	})
	must(t, err)
	return cid
}

func TestFraudProofReachesEverySeat(t *testing.T) {
	nodes := startSwarm(t, 4)
	for _, class := range allClasses {
		const victim = 3
		cid := DisperseForged(t, nodes[0].Node, nodes[0].home, forge.Encode(codeOf(t, class, 4), randomBytes(1, 5000)).Spoil(forge.RightHalf, victim), victim)
		for _, n := range nodes {
			eventually(t, func() error {
				holding, err := n.store.Holding(n.client.Members.Current().Active().GroupOf(cid), cid)
				if err == nil && (!holding.Invalid || holding.Row) {
					err = errors.New("a seat has no fraud proof, or still has its share")
				}
				return err
			})
		}
	}
	awaitStripes(t, nodes, 0)
}

func TestSeatsRefuseWhatAWriterMayNotDo(t *testing.T) {
	nodes := startSwarm(t, 4)
	owner, other := nodes[0], nodes[1]
	payload := randomBytes(1, 1000)
	plain := pin(t, owner, encoding.Standard, payload, time.Time{})
	retained := pin(t, owner, encoding.Compact, payload, time.Now().AddDate(1, 0, 0))

	early := signed(t, owner, record.Tombstone{Grant: grantOf(t, owner, retained)})
	for _, seat := range nodes {
		if _, _, err := method.Unpin.Call(t.Context(), owner.net, seat.key, wire.Keep{Record: early.Bytes()}); !fault.Retained.Is(err) {
			t.Errorf("a seat answers an early unpin with %v", err)
		}
	}
	// One seat that takes it all the same does not spread it through its journal.
	must(t, nodes[3].store.Unpin(early, datastore.NoQuota).Wait())
	for _, n := range nodes[:3] {
		eventually(t, func() error {
			if n.Status().Lies["node4"] == 0 {
				return errors.New("the early tombstone has not been noticed")
			}
			return nil
		})
	}

	// The same grant under another key is another pin.
	foreign := signed(t, other, record.Tombstone{Grant: grantOf(t, owner, plain)})
	for _, seat := range nodes {
		_, _, err := method.Unpin.Call(t.Context(), other.net, seat.key, wire.Keep{Record: foreign.Bytes()})
		must(t, err)
	}

	// A seat sees the grant, but cannot store under it.
	stolen, err := kzgfree.Commit(codeOf(t, encoding.Standard, 4), kzgfree.Data, randomBytes(2, 1000))
	must(t, err)
	disperse, seats := request(other, signed(t, owner, grantOf(t, owner, plain)), stolen.Header().Bytes())
	for seat, peer := range seats {
		if _, _, err := method.Disperse.Call(t.Context(), other.net, peer, disperse, stolen.Share(seat)...); !fault.Forbidden.Is(err) {
			t.Errorf("a dispersal under another node's grant: %v", err)
		}
	}

	for _, n := range nodes {
		_, err := n.GC(t.Context())
		must(t, err)
	}
	awaitStripes(t, nodes[:3], 2)
	mustRead(t, nodes[2], plain.Root, 0, payload)
	mustRead(t, nodes[2], retained.Root, 0, payload)
}

func TestWrongShareIsRefused(t *testing.T) {
	nodes := startSwarm(t, 4)
	n := nodes[0]
	encoded, err := kzgfree.Commit(codeOf(t, encoding.Standard, 4), kzgfree.Data, randomBytes(1, 5000))
	must(t, err)
	request, seats := request(n, newGrant(t, n), encoded.Header().Bytes())
	for seat, peer := range seats {
		share := slices.Concat(encoded.Share(seat)...)
		for kind, wrong := range map[fault.Kind][]byte{fault.Malformed: share[1:], fault.Invalid: slices.Concat(encoded.Share((seat + 1) % 4)...)} {
			if _, _, err := method.Disperse.Call(t.Context(), n.net, peer, request, wrong); !kind.Is(err) {
				t.Errorf("seat %d answers a wrong share with %v, not %v", seat, err, kind)
			}
		}
		if _, _, err := method.Spread.Call(t.Context(), n.net, peer, wire.Spread{Disperse: request}); !fault.Malformed.Is(err) {
			t.Errorf("seat %d answers a spread without acks with %v", seat, err)
		}
	}
	awaitStripes(t, nodes, 0)
}
