package node

import (
	"bytes"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var (
	keptPins    = flag.Int("kept", 1000, "BenchmarkHistory: the pins, or S3 objects, that stay")
	removedPins = flag.Int("removed", 200, "BenchmarkHistory: those that are made and removed before each")
	plantPins   = flag.Bool("plant", true, "BenchmarkHistory: write the removed native pins straight into each node's store")
)

// historyCosts are in bytes.
type historyCosts struct{ disk, catchUp, scrub, quota int64 }

// workload makes and removes so many things before each that it keeps. It calls midway once,
// while some exist that it will remove.
type workload func(t testing.TB, nodes []*box, kept, removed int, midway func())

func payloadOf(i int) []byte { return binary.BigEndian.AppendUint64(make([]byte, 92), uint64(i)) }

func inParallel(t testing.TB, count int, f func(i int) error) {
	var group errgroup.Group
	group.SetLimit(256)
	for i := range count {
		group.Go(func() error { return f(i) })
	}
	must(t, group.Wait())
}

func nativePins(plant bool) workload {
	return func(t testing.TB, nodes []*box, kept, removed int, midway func()) {
		gateway := nodes[0]
		for i := range kept {
			first := kept + i*removed
			if plant && i > 0 {
				plantRemoved(t, nodes, first, removed)
			} else {
				var doomed []stripe.Pin
				for j := range removed {
					doomed = append(doomed, pin(t, gateway, encoding.Standard, payloadOf(first+j), time.Time{}))
				}
				if i == 0 {
					midway()
				}
				inParallel(t, removed, func(j int) error { return gateway.Writer.Unpin(t.Context(), doomed[j].ID) })
			}
			pin(t, gateway, encoding.Standard, payloadOf(i), time.Time{})
			if plant && i%5 == 0 { // the gateway has not seen those unpins, and so would not merge them
				_, _ = gateway.Writer.Tidy(t.Context()) // gc does what is left
			}
		}
	}
}

// plantRemoved has the gateway number some pins. It stores their shares and seals on the node whose
// disk is measured, and then their tombstones on all. That spares the messages, which leave
// nothing behind.
func plantRemoved(t testing.TB, nodes []*box, first, count int) {
	gateway, measured, d := nodes[0], nodes[1], nodes[0].members.Current()
	begun := map[avid.PinID]bool{}
	for range count {
		u, err := gateway.Writer.Begin(t.Context(), time.Time{})
		must(t, err)
		begun[u.ID()] = true
	}
	must(t, gateway.store.CloseUpload(avid.PinID{}).Wait()) // which comes after their notes
	grants, err := gateway.store.Uploads()
	must(t, err)
	var puts, unpins []*datastore.Write
	grants = slices.DeleteFunc(grants, func(g record.Signed[record.Grant]) bool { return !begun[record.PinOf(g)] })
	for i, grant := range grants {
		encoded, err := kzgfree.Commit(codeOf(t, encoding.Standard, len(nodes)), kzgfree.Data, payloadOf(first+i))
		must(t, err)
		header := encoded.Header()
		seal := signed(t, gateway, record.Seal{Grant: grant.Body(), Root: header.CID()})
		at := measured.store.Seatings()[d.Active().GroupOf(header.CID())].Place
		lines, err := header.VerifyShare(at.Seat, bytes.Join(encoded.Share(at.Seat), nil))
		must(t, err)
		puts = append(puts, measured.store.Seal(measured.store.Seatings()[d.Active().GroupOf(grant.Writer())].Place, seal, datastore.NoQuota),
			measured.store.Save(datastore.Update{Place: at, Header: header, Grant: grant, Quota: datastore.NoQuota, Lines: lines}))
		encoded.Release()
	}
	must(t, seat.WaitAll(puts))
	for _, grant := range grants {
		unpin := signed(t, gateway, record.Tombstone{Grant: grant.Body()})
		gateway.store.CloseUpload(record.PinOf(grant))
		for _, n := range nodes {
			unpins = append(unpins, n.store.Unpin(unpin, datastore.NoQuota))
		}
	}
	must(t, seat.WaitAll(unpins))
}

// s3Objects goes through the catalog, as up to 256 S3 clients do.
func s3Objects(t testing.TB, nodes []*box, kept, removed int, midway func()) {
	objects, err := object.New(nodes[0].Writer, object.Options{Spool: t.TempDir()})
	must(t, err)
	c := catalog.Open(catalog.Options{
		Store: nodes[0].Writer, Objects: objects, Secret: []byte("secret"), Class: encoding.Standard, Encrypt: true, Log: slog.New(slog.DiscardHandler),
	})
	defer c.Close()
	eventually(t, c.Err)
	put := func(i int) error {
		data, release, err := c.Write(t.Context(), bytes.NewReader(payloadOf(i)), int64(len(payloadOf(i))))
		if err != nil {
			return err
		}
		defer release()
		return c.Update(func(txn *catalog.Txn) error { txn.Put(fmt.Sprint("key", i), []byte("meta"), data); return nil })
	}
	for i := range kept {
		first := kept + i*removed
		if inParallel(t, removed, func(j int) error { return put(first + j) }); i == 0 {
			midway()
		}
		must(t, put(i))
		inParallel(t, removed, func(j int) error {
			return c.Update(func(txn *catalog.Txn) error { txn.Delete(fmt.Sprint("key", first+j)); return nil })
		})
	}
	must(t, c.Collect(t.Context()))
}

// awaitJournals waits until a node has read all that its peers' journals hold.
func awaitJournals(t testing.TB, n *box, nodes []*box) {
	for _, peer := range slices.DeleteFunc(slices.Clone(nodes), func(peer *box) bool { return peer == n }) {
		groups := []datastore.GroupID{wire.TombstoneLog}
		for g := range peer.store.Seatings() {
			groups = append(groups, g)
		}
		for _, g := range groups {
			eventually(t, func() error {
				trail, err := n.store.Trail(g, peer.key)
				unread, readErr := peer.store.Journal([]wire.Cursor{trail.At}, 1)
				if len(unread.Entries) > 0 {
					return fmt.Errorf("the journal of group %d is not read", g)
				}
				return errors.Join(err, readErr)
			})
		}
	}
}

func received(n *box) (bytes int64) {
	for _, traffic := range n.net.Traffic() {
		bytes += traffic.Received
	}
	return bytes
}

// tidied merges until every node has the same records, and returns the size of the second's data after gc.
func tidied(t testing.TB, nodes []*box) (disk int64) {
	for _, n := range nodes {
		awaitJournals(t, n, nodes)
	}
	eventually(t, func() error {
		_, err := nodes[0].Writer.Tidy(t.Context())
		for _, n := range nodes {
			if have, want := n.store.Totals(), nodes[0].store.Totals(); err == nil && have != want {
				err = fmt.Errorf("one node holds %+v, and another %+v", have, want)
			}
		}
		return err
	})
	result, err := nodes[1].GC(t.Context())
	must(t, err)
	return result.DiskBytes
}

// snapshot copies a node's data, and returns a function that puts the copy back.
func snapshot(t testing.TB, n *box) (restore func()) {
	backup := t.TempDir()
	n.down(t)
	must(t, os.CopyFS(backup, os.DirFS(n.home.DataDir())))
	n.up(t, "")
	return func() {
		n.down(t)
		must(t, errors.Join(os.RemoveAll(n.home.DataDir()), os.CopyFS(n.home.DataDir(), os.DirFS(backup))))
		n.up(t, "")
	}
}

func measureHistory(t testing.TB, work workload, kept, removed int) (costs historyCosts) {
	nodes := startSwarm(t, 4)
	var restore func()
	work(t, nodes, kept, removed, func() {
		restore = snapshot(t, nodes[2])
		eventually(t, nodes[2].Ready)
	})
	costs.disk = tidied(t, nodes)
	want := nodes[0].store.Totals()
	eventually(t, func() error {
		use := nodes[0].Use(t.Context())
		if costs.quota = use.Own.Used; !use.Known || costs.quota != want.Charged {
			return fmt.Errorf("the use is %+v, and a node charges %d", use, want.Charged)
		}
		return nil
	})

	awaitJournals(t, nodes[1], nodes)
	before := received(nodes[1])
	_, err := nodes[1].Scrub(t.Context())
	must(t, err)
	awaitJournals(t, nodes[1], nodes)
	costs.scrub = received(nodes[1]) - before

	nodes[3].wipe(t)
	awaitJournals(t, nodes[3], nodes)
	awaitStripes(t, nodes, want.Stripes)
	costs.catchUp = received(nodes[3])

	restore()
	for _, n := range nodes {
		awaitJournals(t, n, nodes)
	}
	awaitStripes(t, nodes, want.Stripes)
	for _, n := range nodes {
		if have := n.store.Totals(); have.Charged != want.Charged {
			t.Errorf("after one node was restored from an old copy, a node holds %+v in place of %+v", have, want)
		}
	}
	for _, n := range nodes {
		n.down(t)
	}
	return costs
}

// compareHistory fails if what was removed costs more than what stays does, plus the slack.
func compareHistory(t testing.TB, work workload, kept, removed int, slack historyCosts) {
	alone, with := measureHistory(t, work, kept, 0), measureHistory(t, work, kept, removed)
	t.Logf("%d alone: %+v; with %d removed: %+v", kept, alone, kept*removed, with)
	if with.disk > 2*alone.disk+slack.disk || with.catchUp > 2*alone.catchUp+slack.catchUp ||
		with.scrub > 2*alone.scrub+slack.scrub || with.quota > 2*alone.quota+slack.quota {
		t.Error("history costs more than the live data does")
	}
}

func BenchmarkHistory(b *testing.B) {
	for name, work := range map[string]workload{"native": nativePins(*plantPins), "s3": s3Objects} {
		b.Run(name, func(b *testing.B) { compareHistory(b, work, *keptPins, *removedPins, historyCosts{1e6, 1e6, 1e6, 1e6}) })
	}
}

func TestHistoryCostsNoMoreThanTheLiveData(t *testing.T) {
	if os.Getenv("CI") != "true" {
		t.Skip("needs CI=true")
	}
	// Without runs, each would be over by more than this slack, but for the disk.
	slack := historyCosts{disk: 1e6, catchUp: 50_000, scrub: 50_000, quota: 10_000}
	t.Run("native", func(t *testing.T) { compareHistory(t, nativePins(false), 20, 20, slack) })
	t.Run("s3", func(t *testing.T) { compareHistory(t, s3Objects, 100, 2, slack) })
}
