package e2e

import (
	"bytes"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// plant puts small stripes, each under a pin of its own, straight into the stores
// of stopped nodes. They are what a dispersal leaves, without its messages and syncs.
func (c cluster) plant(t testing.TB, from, to int) {
	keys := c[0].keys()
	raw, err := os.ReadFile(filepath.Join(c[0].home.SwarmDir(), "descriptors"))
	must(t, err)
	file, err := codec.Unmarshal[struct {
		Lineage [][]byte `cbor:"lineage"`
	}](raw, len(raw))
	must(t, err)
	d, err := swarm.VerifyLineage(keys.Swarm, file.Lineage)
	must(t, err)

	stores, last := make([]*datastore.Store, len(c)), make([]*datastore.Write, len(c))
	for i, n := range c {
		stores[i], err = datastore.Open(datastore.Options{Dir: n.home.DataDir(), Swarm: keys.Swarm, Node: n.key(), Seats: len(c), Log: slog.Default()})
		must(t, err)
	}
	code, body := codeOf(t, "standard", len(c)), record.Grant{Node: c[0].key()}
	for number := from; number < to; number++ {
		copy(body.Nonce[:], fmt.Sprint(number))
		grant, err := record.Sign(keys.Writer, keys.Swarm, body)
		must(t, err)
		stripe, err := kzgfree.Commit(code, kzgfree.Data, fmt.Appendf(nil, "%0100d", number))
		must(t, err)
		header := stripe.Header()
		for i, store := range stores {
			place := store.Seatings()[d.Active().GroupOf(header.CID())].Place
			lines, err := header.VerifyShare(place.Seat, bytes.Join(stripe.Share(place.Seat), nil))
			must(t, err)
			last[i] = store.Save(datastore.Update{
				Place: place, Header: header, Grant: grant, Quota: datastore.NoQuota, Lines: lines, Ack: true,
				State: avid.State{Spread: true, Ready: true, Done: true}, Lazy: number%256 > 0,
			})
		}
		for i := 0; i < len(c) && number%1024 == 0; i++ {
			must(t, last[i].Wait())
		}
	}
	for _, store := range stores {
		must(t, store.Close())
	}
}

// cost is what one node has spent.
type cost struct{ cpuMilliseconds, bytes int64 }

// spent counts, since the daemon started, its processor time and the bytes of the
// calls by which it keeps up.
func (n *node) spent() (c cost) {
	traffic := n.status().Traffic
	for _, call := range []string{"journal", "status", "describe", "recover"} {
		c.bytes += traffic[call].Sent + traffic[call].Received
	}
	c.cpuMilliseconds = n.cpuMilliseconds()
	return c
}

var manyEvents = []string{"a restart", "a restart after kill -9", "idling", "catching up on 10 stripes"}

// costsWith returns the costs of manyEvents for one node.
func (c cluster) costsWith(t *testing.T, stripes int64) (costs []cost) {
	n := c[1]
	restart := func(end, meanwhile func()) {
		end()
		meanwhile()
		n.start()
		c.awaitStripes(stripes)
		costs = append(costs, n.spent())
	}
	// The first start reads the journals of what was planted.
	c.start()
	c.awaitStripes(stripes)
	c.each((*node).stop)
	c.start()
	c.awaitStripes(stripes)

	restart(n.stop, func() {})
	restart(n.kill, func() {})
	before := n.spent()
	time.Sleep(sized(2*time.Second, time.Minute)) // the time is what is measured
	after := n.spent()
	costs = append(costs, cost{after.cpuMilliseconds - before.cpuMilliseconds, after.bytes - before.bytes})
	t.Logf("%d stripes: %d MiB of anonymous memory, %d MiB on disk", stripes, n.anonymousBytes()/mib, n.diskBytes()/mib)
	restart(n.stop, func() {
		for range 10 {
			stripes++
			c[0].put(content{fmt.Sprint("missed ", stripes), kib}, "")
		}
	})
	c.each((*node).stop)
	return costs
}

func TestCostsDoNotGrowWithWhatIsStored(t *testing.T) {
	thorough(t)
	few, many := sized(500, 10_000), sized(5_000, 100_000)
	eachSize(t, sized([]int{4}, []int{4, 7}), func(t *testing.T, c cluster) {
		c.each((*node).stop)
		c.plant(t, 0, few)
		small := c.costsWith(t, int64(few))
		c.plant(t, few+10, many)
		large := c.costsWith(t, int64(many))
		for i, event := range manyEvents {
			t.Logf("%s: %+v with %d stripes, %+v with %d", event, small[i], few, large[i], many)
			// Reading just one peer's journal again would take 80 bytes a stripe.
			atMost(t, event+": further bytes for each further stripe", float64(large[i].bytes-small[i].bytes)/float64(many-few), sized(20.0, 1))
		}
	})
}
