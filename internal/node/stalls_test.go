package node

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// These are ways in which one stripe, writer or peer could hold up the others.

func TestAWritersHalfSpreadsHoldUpNoOtherStripe(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	a, late, c, d := nodes[0], nodes[1], nodes[2], nodes[3]
	late.down(t)
	payload := randomBytes(1, 5000)
	honest, err := kzgfree.Commit(codeOf(t, encoding.Standard, 4), kzgfree.Data, payload)
	must(t, err)

	// This is what a writer leaves that sends each spread to one seat: a ready vote that no other
	// seat shares. They are in the honest stripe's group, and more than a page holds.
	junk := honest.Header()
	var writes []*datastore.Write
	for _, n := range []*box{a, c} {
		at := n.seat.Views.Current().Assigned[n.client.Members.Current().Active().GroupOf(junk.CID())].Place
		for range wire.MaxBatch + 50 {
			writes = append(writes, n.store.Save(datastore.Update{
				Place: at, Header: junk, Grant: newGrant(t, a), Quota: datastore.NoQuota, State: avid.State{Spread: true, Ready: true},
			}))
		}
	}
	must(t, seat.WaitAll(writes))
	cid := pin(t, d, encoding.Standard, payload, time.Time{}).Root

	d.down(t)
	late.up(t, "")
	eventually(t, func() error {
		if s := late.Status(); s.State != api.Ready || s.Stripes != 1 {
			return fmt.Errorf("the returning seat is %s, with %d stripes", s.State, s.Stripes)
		}
		return nil
	})
	mustRead(t, a, cid, 0, payload)

	// With the fourth seat back, the parked votes are dismissed.
	d.up(t, "")
	eventually(t, func() error {
		if trail, err := late.store.Trail(late.client.Members.Current().Active().GroupOf(cid), a.key); err != nil || len(trail.Parked) > 0 {
			return fmt.Errorf("parked: %v, %w", trail.Parked, err)
		}
		return nil
	})
}

func TestARemovedWritersUnpinsCostNoEpochExchanges(t *testing.T) {
	t.Parallel()
	const unpins = 300
	nodes := startSwarm(t, 4)
	pin(t, nodes[0], encoding.Standard, randomBytes(1, 5000), time.Time{})
	var writes []*datastore.Write
	var pins []avid.PinID
	for range unpins {
		unpin := signed(t, nodes[1], record.Tombstone{Grant: newGrant(t, nodes[1]).Body()})
		pins = append(pins, record.PinOf(unpin))
		for _, n := range nodes {
			writes = append(writes, n.store.Unpin(unpin, datastore.NoQuota))
		}
	}
	must(t, seat.WaitAll(writes))
	_, err := nodes[0].members.RemoveWriter(t.Context(), api.WriterRequest{Writer: "node2"})
	must(t, err)

	blank := nodes[3]
	blank.wipe(t)
	awaitStripes(t, nodes, 1)
	// An exchange takes more than 50 bytes.
	if sent := blank.Status().Traffic["epoch"].Sent; sent > 50*unpins {
		t.Errorf("%d bytes went on exchanging epochs", sent)
	}
	// A node that forgot them would believe a seat that replays one of their seals.
	eventually(t, func() error {
		if kept, err := blank.store.Tombstones(pins); err != nil || len(kept) != unpins {
			return fmt.Errorf("it has %d unpins: %w", len(kept), err)
		}
		return nil
	})
}

// staleSpread returns a spread whose acks are those of all seats, of which the last two have
// had their disks replaced since, one after the other.
func staleSpread(t *testing.T, nodes []*box, class encoding.Class) wire.Spread {
	encoded, err := kzgfree.Commit(codeOf(t, class, 4), kzgfree.Data, randomBytes(1, 5000))
	must(t, err)
	disperse, seats := request(nodes[0], newGrant(t, nodes[0]), encoded.Header().Bytes())
	spread := wire.Spread{Disperse: disperse}
	for seat, peer := range seats {
		reply, _, err := method.Disperse.Call(t.Context(), nodes[0].net, peer, disperse, encoded.Share(seat)...)
		must(t, err)
		spread.Acks = append(spread.Acks, *reply.Receipt)
	}
	for _, n := range nodes[2:] {
		n.wipe(t)
		awaitStripes(t, []*box{n}, 0)
	}
	return spread
}

func spreadTo(t *testing.T, from *box, spread wire.Spread, nodes []*box) {
	var group errgroup.Group
	for _, n := range nodes {
		group.Go(func() error {
			_, _, err := method.Spread.Call(t.Context(), from.net, n.key, spread)
			return err
		})
	}
	must(t, group.Wait())
}

func TestStaleAcksLeaveNoSeatRebuilding(t *testing.T) {
	for _, class := range []encoding.Class{encoding.Standard, encoding.Compact} {
		t.Run(class.String(), func(t *testing.T) {
			t.Parallel()
			nodes := startSwarm(t, 4)
			spreadTo(t, nodes[0], staleSpread(t, nodes, class), nodes)
			nodes[3].down(t)
			nodes[3].up(t, "")
			awaitStripes(t, nodes[2:], 0)
			awaitStripes(t, nodes[:2], 1)
			eventually(t, func() error {
				if s := nodes[3].Status(); s.Tolerates != 1 {
					return fmt.Errorf("the faults are %v", s.Faults)
				}
				return nil
			})
		})
	}
}

// With a liar's help, stale acks do leave a stripe that nobody can recover.
func TestAnUnrecoverableStripeShowsAndHoldsUpNoMove(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	admin, spread := nodes[0], staleSpread(t, nodes, encoding.Standard)
	var lying atomic.Bool
	lying.Store(true)
	intercept(nodes[3], method.Status, func(_ wire.Status, next func() (wire.StatusReply, *pool.Buffer, error)) (wire.StatusReply, *pool.Buffer, error) {
		reply, _, err := next()
		if lying.Load() {
			reply.Votes = slices.Repeat([]avid.Votes{avid.VoteInfoSent | avid.VoteReady | avid.VoteDone}, len(reply.Votes))
		}
		return reply, nil, err
	})
	spreadTo(t, admin, spread, nodes[:3])
	eventually(t, func() error {
		if s := nodes[2].Status(); len(s.Unrecoverable) != 1 || s.Tolerates > 0 {
			return fmt.Errorf("unrecoverable: %v, faults: %v", s.Unrecoverable, s.Faults)
		}
		return nil
	})
	lying.Store(false)

	invite, err := admin.members.Invite(t.Context(), api.InviteRequest{})
	must(t, err)
	joiner := newBox(t)
	joiner.up(t, invite.Invite)
	_, err = admin.members.Remove(t.Context(), api.RemoveRequest{Peer: "node2"})
	must(t, err)
	eventually(t, func() error {
		if _, member := admin.members.Current().Member(nodes[1].key); member {
			return errors.New("the node has not been drained")
		}
		return nil
	})
	if held := joiner.Status().Stripes; held != 1 {
		t.Errorf("the new holder has %d shares of the one that its predecessor had", held)
	}
}

func TestAnEarlyUnpinHoldsUpNoOtherEntry(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	owner, behind := nodes[0], nodes[3]
	retained := pin(t, owner, encoding.Standard, randomBytes(1, 100), time.Now().Add(10*time.Minute))
	awaitStripes(t, nodes, 1)
	behind.down(t)
	for _, n := range nodes[:3] {
		n.skew.Store(int64(20 * time.Minute))
	}
	must(t, owner.Writer.Unpin(t.Context(), retained.ID))
	var writers sync.WaitGroup
	for seed := range byte(3) {
		writers.Go(func() { pin(t, owner, encoding.Standard, randomBytes(2+seed, 100), time.Time{}) })
	}
	writers.Wait()
	behind.up(t, "")
	awaitStripes(t, []*box{behind}, 4)
}

func TestAnUnpinThatOnlyOneSeatHasTakenHoldsUpNoSeat(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	owner, taker, late := nodes[0], nodes[1], nodes[3]
	late.down(t)
	p := pin(t, owner, encoding.Standard, randomBytes(1, 100), time.Now().Add(time.Minute))
	undated := signed(t, owner, record.Tombstone{Grant: grantOf(t, owner, p)})
	for _, n := range nodes {
		n.skew.Store(int64(time.Hour))
	}
	_, _, err := method.Unpin.Call(t.Context(), owner.net, taker.key, wire.Keep{Record: undated.Bytes()})
	must(t, err)
	owner.down(t)
	late.up(t, "")
	eventually(t, func() error {
		if state := late.Status().State; state != api.Ready {
			return fmt.Errorf("the returning seat is %s", state)
		}
		return nil
	})
}

func TestADeadSuccessorKeepsNoNodeFromItsNextSeat(t *testing.T) {
	t.Parallel()
	limits := DefaultLimits
	limits.Repair.LateWait = time.Millisecond
	nodes := startNodes(t, 7, 7, limits)
	admin := nodes[0]
	const stripes = 12
	for seed := range byte(stripes) {
		pin(t, admin, encoding.Standard, randomBytes(seed, 100), time.Time{})
	}
	awaitStripes(t, nodes, stripes)

	// The joiner takes seats, but never tells their former holders that it has the shares.
	invite, err := admin.members.Invite(t.Context(), api.InviteRequest{})
	must(t, err)
	joiner := newBox(t)
	joiner.up(t, invite.Invite)
	intercept(joiner, method.Status, func(_ wire.Status, next func() (wire.StatusReply, *pool.Buffer, error)) (wire.StatusReply, *pool.Buffer, error) {
		reply, _, err := next()
		clear(reply.Votes)
		return reply, nil, err
	})
	eventually(t, func() error {
		if seats, learning := admin.members.Current().Load(); seats[joiner.key] == 0 || learning[joiner.key] > 0 {
			return errors.New("the joiner has not taken its seats")
		}
		return nil
	})
	joiner.down(t)

	seats, _ := admin.members.Current().Load()
	gone := slices.MaxFunc(nodes[1:], func(a, b *box) int { return seats[a.key] - seats[b.key] })
	gone.down(t)
	_, err = admin.members.Remove(t.Context(), api.RemoveRequest{Peer: admin.members.Current().Name(gone.key), Force: true})
	must(t, err)
	eventually(t, func() error {
		if s := admin.Status(); len(s.Faults) != 1 || s.Tolerates != 1 {
			return fmt.Errorf("only the joiner is down, and the faults are %v", s.Faults)
		}
		return nil
	})
}
