package node

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func awaitTombstones(t testing.TB, nodes []*box, count int) {
	t.Helper()
	eventually(t, func() error {
		_, err := nodes[0].Writer.Tidy(t.Context())
		for _, n := range nodes {
			if log, _ := n.store.Journal([]wire.Cursor{{Group: wire.TombstoneLog}}, wire.MaxBatch); len(log.Entries) != count {
				return errors.Join(fmt.Errorf("a node has %d tombstones, not %d", len(log.Entries), count), err)
			}
		}
		return nil
	})
}

func tellAll(t testing.TB, nodes []*box, unpin record.Tombstone) {
	t.Helper()
	for _, n := range nodes {
		_, _, err := method.Unpin.Call(t.Context(), nodes[0].net, n.key, wire.Keep{Record: signed(t, nodes[0], unpin).Bytes()})
		must(t, err)
	}
}

// startUpload leaves a stripe under a pin that is not sealed.
func startUpload(t testing.TB, n *box, payload []byte) (stripe.Upload, stripe.Label) {
	u, err := n.Writer.Begin(t.Context(), time.Time{})
	must(t, err)
	cid, err := u.Put(t.Context(), codeOf(t, encoding.Standard, 4), kzgfree.Data, payload)
	must(t, err)
	return u, stripe.Label{Root: cid, Class: encoding.Standard, Kind: kzgfree.Data}
}

func TestASeriesOutlivesRestartsButNotAnOldCopy(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	gateway, made := nodes[0], 0
	churn := func() record.Series {
		made++
		p := pin(t, gateway, encoding.Standard, payloadOf(made), time.Time{})
		must(t, gateway.Writer.Unpin(t.Context(), p.ID))
		series, _ := record.Position(p.ID)
		return series
	}
	first := churn()
	unused, err := gateway.Writer.Begin(t.Context(), time.Time{})
	must(t, err)
	unused.Abort()
	restore := snapshot(t, gateway)
	if churn() != first {
		t.Error("a restart began a new series")
	}
	awaitTombstones(t, nodes, 1)

	live := pin(t, gateway, encoding.Standard, payloadOf(0), time.Time{})
	restore()
	if churn() == first {
		t.Error("an old copy went on with its series")
	}
	awaitTombstones(t, nodes, 2)
	awaitStripes(t, nodes, 1)
	mustRead(t, nodes[1], live.Root, 0, payloadOf(0))
}

func TestTwoPinsWithOneNumberLoseNothing(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	gateway := nodes[0]
	var pins []stripe.Pin
	for i := range 3 {
		pins = append(pins, pin(t, gateway, encoding.Standard, payloadOf(i), time.Time{}))
	}
	// A copy of the gateway gives up its own upload under the middle number.
	tellAll(t, nodes, rules.Fence(grantOf(t, gateway, pins[1])))
	must(t, gateway.Writer.Unpin(t.Context(), pins[0].ID))
	must(t, gateway.Writer.Unpin(t.Context(), pins[2].ID))
	awaitTombstones(t, nodes, 3)
	_, err := gateway.Writer.Pin(t.Context(), pins[1].ID)
	must(t, err)

	// If it does so first, a run may be on its way, and the seal must not be acknowledged.
	u, label := startUpload(t, gateway, payloadOf(3))
	twin := grantOf(t, gateway, pins[1])
	_, twin.Number = record.Position(u.ID())
	tellAll(t, nodes, record.Tombstone{Grant: twin})
	if _, err := u.Seal(t.Context(), label); !fault.Conflict.Is(err) {
		t.Fatalf("sealing gives %v", err)
	}
	u.Abort()
	old, _ := record.Position(u.ID())
	if series, _ := record.Position(pin(t, gateway, encoding.Standard, payloadOf(4), time.Time{}).ID); series == old {
		t.Error("the gateway goes on with a series that another uses")
	}
}

func TestNoRunEndsOrHidesARetainedPin(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	gateway := nodes[0]
	plain := pin(t, gateway, encoding.Standard, payloadOf(0), time.Time{})
	locked := pin(t, gateway, encoding.Standard, payloadOf(1), time.Now().Add(24*time.Hour))
	g, now := grantOf(t, gateway, locked), time.Now().Unix()
	run := record.Tombstone{Grant: record.Grant{Node: g.Node, Series: g.Series, Number: 1, RetainUntil: g.RetainUntil}, Last: record.MaxNumber, Issued: g.RetainUntil}
	if _, _, err := method.Unpin.Call(t.Context(), gateway.net, nodes[1].key, wire.Keep{Record: signed(t, gateway, run).Bytes()}); !fault.Retained.Is(err) {
		t.Fatalf("a run that is dated ahead gives %v", err)
	}
	run.Grant.RetainUntil, run.Issued = now, now
	tellAll(t, nodes, run)
	nodes[3].wipe(t)
	awaitStripes(t, nodes, 1)
	grantOf(t, nodes[3], locked)
	page, err := gateway.Writer.Pins(t.Context(), stripe.Query{})
	if must(t, err); len(page.Pins) != 1 || page.Pins[0].ID != locked.ID {
		t.Fatalf("of the plain pin %v and the retained %v, these are listed: %+v", plain.ID, locked.ID, page.Pins)
	}
}

func TestAGatewayThatLosesItsDiskGetsItsQuotaBack(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	gateway := nodes[0]
	pin(t, gateway, encoding.Standard, randomBytes(1, 10_000), time.Time{})
	startUpload(t, gateway, randomBytes(2, 50_000))
	// To the seats, this one is older than their disks, as every pin is once they have lost theirs.
	gateway.skew.Store(int64(-time.Hour))
	startUpload(t, gateway, randomBytes(3, 20_000))
	gateway.skew.Store(0)
	awaitStripes(t, nodes, 3)

	gateway.wipe(t)
	underWay, label := startUpload(t, gateway, randomBytes(4, 30_000))
	var result api.GC
	eventually(t, func() (err error) {
		result, err = gateway.GC(t.Context())
		// What stays is three stripes, a seal, and one run for the stray and its fence.
		if use := gateway.Use(t.Context()); !use.Known || use.Own.Used != 60_000+2*512 {
			return errors.Join(fmt.Errorf("after %+v, the use is %+v", result, use), err)
		}
		return err
	})
	if strings.Count(result.Notes, "\n") != 1 {
		t.Errorf("gc does not tell of the upload that it is in doubt about: %+v", result)
	}
	_, err := underWay.Seal(t.Context(), label)
	must(t, err)
	awaitStripes(t, nodes, 3)
}

func TestTombstonesOfLevel1HoldUpNeitherAScrubNorARebuild(t *testing.T) {
	t.Parallel()
	nodes := startSwarm(t, 4)
	pin(t, nodes[0], encoding.Standard, payloadOf(0), time.Time{})
	const count = 1500
	var writes []*datastore.Write
	for range count {
		unpin := signed(t, nodes[0], record.Tombstone{Grant: newGrant(t, nodes[0]).Body()})
		for _, n := range nodes {
			writes = append(writes, n.store.Unpin(unpin, datastore.NoQuota))
		}
	}
	must(t, seat.WaitAll(writes))
	for _, n := range nodes {
		awaitJournals(t, n, nodes)
	}

	// The peers count the tombstones that they send, or never come to the end of them.
	var sent atomic.Int64
	var endless atomic.Bool
	for _, n := range nodes[:3] {
		intercept(n, method.Journal, func(_ wire.Journal, next func() (wire.JournalReply, *pool.Buffer, error)) (wire.JournalReply, *pool.Buffer, error) {
			reply, body, err := next()
			for _, entry := range reply.Entries {
				if entry.Tombstone != nil {
					sent.Add(1)
				}
			}
			if reply.More = reply.More || endless.Load(); endless.Load() {
				reply.Entries = slices.DeleteFunc(reply.Entries, func(entry wire.Entry) bool { return entry.Group == wire.TombstoneLog })
			}
			return reply, body, err
		})
	}
	eventually(t, func() error { // a digest may lag behind for a moment
		sent.Store(0)
		_, err := nodes[3].Scrub(t.Context())
		if awaitJournals(t, nodes[3], nodes); sent.Load() > 0 {
			return fmt.Errorf("a scrub fetches %d tombstones that the node has", sent.Load())
		}
		return err
	})
	endless.Store(true)
	nodes[3].wipe(t)
	eventually(t, func() error {
		if totals := nodes[3].store.Totals(); totals.Stripes != 1 {
			return fmt.Errorf("the blank node holds %+v", totals)
		}
		return nil
	})
}
