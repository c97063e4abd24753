package node

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func TestDispersalEndsWithoutGossip(t *testing.T) {
	nodes := startSwarm(t, 4, func(s *config.Settings) { s.Gossip = false })
	payload := randomBytes(1, 100_000)
	mustRead(t, nodes[1], pin(t, nodes[0], encoding.Standard, payload, time.Time{}).Root, 0, payload)
	awaitStripes(t, nodes, 1)
	for _, n := range nodes {
		if votes := n.Status().Votes; votes["gossip"] > 0 {
			t.Errorf("votes came by %v", votes)
		}
	}
}

func TestVotesArriveByGossip(t *testing.T) {
	nodes := startSwarm(t, 4)
	seed := byte(0)
	eventually(t, func() error { // what is published before the topics have formed is lost
		seed++
		pin(t, nodes[0], encoding.Standard, randomBytes(seed, 1000), time.Time{})
		for _, n := range nodes {
			if votes := n.Status().Votes; votes["gossip"] <= 9*votes["status"] {
				return fmt.Errorf("votes came by %v", votes)
			}
		}
		return nil
	})
}

func TestAnonymousVotesCountOnlyIfTheSeatOwnsThem(t *testing.T) {
	nodes := startSwarm(t, 4)
	var asked atomic.Int64
	var owns atomic.Bool
	id := avid.Instance{CID: kzgfree.CID{1}}
	intercept(nodes[1], method.Status, func(req wire.Status, next func() (wire.StatusReply, *pool.Buffer, error)) (wire.StatusReply, *pool.Buffer, error) {
		reply, data, err := next()
		if i := slices.Index(req.Instances, id); i >= 0 && err == nil {
			if asked.Add(1); owns.Load() {
				reply.Votes[i] = avid.VoteReady
			}
		}
		return reply, data, err
	})
	message := codec.Marshal(wire.Gossip{Version: wire.GossipVersion, Votes: []wire.Vote{{Instance: id, Votes: avid.VoteReady}}})
	passOnUntil := func(done func() bool) {
		eventually(t, func() error {
			for _, hear := range nodes[0].net.anonymous.Range {
				hear.(func(sign.PublicKey, []byte))(nodes[1].key, message)
			}
			if !done() {
				return fmt.Errorf("after %d questions, votes came by %v", asked.Load(), nodes[0].Status().Votes)
			}
			return nil
		})
	}
	passOnUntil(func() bool { return asked.Load() >= 2 }) // so the first answer has been dealt with
	if votes := nodes[0].Status().Votes; votes["gossip"]+votes["status"] > 0 {
		t.Fatalf("a vote that the seat only passed on was counted: %v", votes)
	}
	owns.Store(true)
	passOnUntil(func() bool { return nodes[0].Status().Votes["status"] == 1 })
}

func TestUnknownStripeIsNotFound(t *testing.T) {
	nodes := startSwarm(t, 4)
	if _, err := nodes[0].Writer.Header(t.Context(), kzgfree.CID{1}); !fault.NotFound.Is(err) {
		t.Fatal(err)
	}
}

func TestPinsArePaged(t *testing.T) {
	nodes := startSwarm(t, 4)
	var want, got []avid.PinID
	for seed := range byte(7) {
		want = append(want, pin(t, nodes[0], encoding.Compact, randomBytes(seed, 10), time.Time{}).ID)
	}
	must(t, nodes[0].Writer.Unpin(t.Context(), want[0]))
	if err := nodes[0].Writer.Unpin(t.Context(), want[0]); !fault.NotFound.Is(err) {
		t.Errorf("a second unpin: %v", err)
	}
	for q := (stripe.Query{Limit: 2}); ; {
		page, err := nodes[0].Writer.Pins(t.Context(), q)
		must(t, err)
		if len(page.Pins) > q.Limit {
			t.Fatalf("a page of %d", len(page.Pins))
		}
		for _, p := range page.Pins {
			got = append(got, p.ID)
		}
		if q.After = page.Next; q.After == "" {
			break
		}
	}
	if len(got) != 6 || slices.ContainsFunc(want[1:], func(id avid.PinID) bool { return !slices.Contains(got, id) }) {
		t.Fatalf("listed %v of %v", got, want[1:])
	}
	if page, err := nodes[1].Writer.Pins(t.Context(), stripe.Query{}); err != nil || len(page.Pins) > 0 {
		t.Fatalf("another writer lists %+v, %v", page, err)
	}
}

func TestTakingOverAHead(t *testing.T) {
	n := startSwarm(t, 4)[0]
	first, err := n.Writer.Claim(t.Context(), "head")
	must(t, err)
	if _, ok := first.Head(); ok {
		t.Fatal("a new head has a value")
	}
	must(t, first.Commit(t.Context(), kzgfree.CID{1}))
	must(t, first.Commit(t.Context(), kzgfree.CID{2}))
	must(t, first.Confirm(t.Context()))

	second, err := n.Writer.Claim(t.Context(), "head")
	must(t, err)
	if value, _ := second.Head(); value != (kzgfree.CID{2}) {
		t.Fatalf("the next term starts from %v", value)
	}
	if err := first.Commit(t.Context(), kzgfree.CID{3}); !fault.Conflict.Is(err) {
		t.Fatalf("a commit in the old term: %v", err)
	}
	must(t, second.Commit(t.Context(), kzgfree.CID{4}))
	third, err := n.Writer.Claim(t.Context(), "head")
	must(t, err)
	if value, _ := third.Head(); value != (kzgfree.CID{4}) {
		t.Fatalf("the third term starts from %v", value)
	}
	if err := second.Confirm(t.Context()); !fault.Conflict.Is(err) {
		t.Fatalf("confirming a lost term: %v", err)
	}
}

func TestInstancesLeaveMemory(t *testing.T) {
	nodes := startSwarm(t, 4)
	var writers sync.WaitGroup
	for i, n := range nodes {
		writers.Go(func() {
			for seed := range byte(5) {
				pin(t, n, encoding.Standard, randomBytes(seed, 1000+i), time.Time{})
			}
		})
	}
	writers.Wait()
	awaitStripes(t, nodes, 20)
	for _, n := range nodes {
		eventually(t, func() error {
			if left, totals := n.seat.Instances.Lingering(), n.store.Totals(); left > 0 || totals.Unfinished > 0 {
				return fmt.Errorf("%d instances in memory, and on disk %+v", left, totals)
			}
			return nil
		})
	}
}

func TestOnePeerCannotFillTheTable(t *testing.T) {
	limits := DefaultLimits
	limits.Seat.InstancesPerPeer = 8
	nodes := startNodes(t, 4, 4, limits)
	n, flooder := nodes[0], nodes[1]
	for seed := range byte(2 * limits.Seat.InstancesPerPeer) {
		encoded, err := kzgfree.Commit(codeOf(t, encoding.Standard, 4), kzgfree.Data, randomBytes(seed, 10))
		must(t, err)
		disperse, _ := request(flooder, newGrant(t, flooder), encoded.Header().Bytes())
		_, _, err = method.Spread.Call(t.Context(), flooder.net, n.key, wire.Spread{Disperse: disperse})
		if full := int(seed) >= limits.Seat.InstancesPerPeer; fault.Unavailable.Is(err) != full {
			t.Fatalf("spread %d: %v", seed, err)
		}
	}
	payload := randomBytes(1, 1000)
	mustRead(t, n, pin(t, nodes[2], encoding.Standard, payload, time.Time{}).Root, 0, payload)
	awaitStripes(t, nodes, 1)
}

func TestANodeThatWasRemovedWhileOffIsToldSo(t *testing.T) {
	t.Parallel()
	nodes := startNodes(t, 5, 4, DefaultLimits)
	gone := nodes[4]
	gone.down(t)
	_, err := nodes[0].members.Remove(t.Context(), api.RemoveRequest{Peer: "node5", Force: true})
	must(t, err)
	gone.up(t, "")
	eventually(t, func() error {
		if s := gone.Status(); len(s.RefusedBy) != 4 {
			return fmt.Errorf("it is refused by %v", s.RefusedBy)
		}
		return nil
	})
	if _, err := gone.Writer.Header(stripe.WithoutRetry(t.Context()), kzgfree.CID{1}); err == nil || !strings.Contains(err.Error(), "new invite") {
		t.Errorf("a read ends with: %v", err)
	}
}
