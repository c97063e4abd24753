package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

// Only t+1 seats that took the write are left for the t that missed it: too few to
// decode from, but for the right-half elements that they kept on disk.
func TestLateSeatsGetTheirSharesFromTooFewToDecode(t *testing.T) {
	long(t)
	t.Parallel()
	for _, seats := range []int{4, 7} {
		for _, writerSurvives := range []bool{true, false} {
			t.Run(fmt.Sprintf("n=%d/writerSurvives=%t", seats, writerSurvives), func(t *testing.T) {
				c := startCluster(t, seats)
				faults := c.faults()
				late, doomed, survivors := c[:faults], c[faults:2*faults], c[2*faults:]
				writer := doomed[0]
				if writerSurvives {
					writer = survivors[0]
				}
				late.each((*node).kill)
				objects := writer.putEach("missed", 9*mib)
				stripes := writer.status().Stripes

				c[faults:].each((*node).kill)
				c[faults:].start()
				doomed.each((*node).destroy)
				late.start()
				late.awaitStripes(stripes)
				late[0].read(objects...)
				survivors[1].read(objects...)
			})
		}
	}
}

func TestWipedNodesRebuild(t *testing.T) {
	thorough(t)
	c := startCluster(t, 10)
	objects := []object{c[0].put(content{"large", sized[int64](48*mib, gib)}, "standard")}
	for i := range 5 {
		objects = append(objects, c[0].put(content{fmt.Sprint("small ", i), 50 * kib}, "standard"))
	}
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	lost := float64(c[0].status().ShareBytes)
	// With t others gone, a read needs the share of every node that was rebuilt.
	readsWithout := func(others cluster, reader *node) {
		others.each((*node).kill)
		reader.read(objects...)
		others.start()
		c.awaitReady()
	}

	for _, wiped := range []cluster{c[1:2], c[2 : 2+c.faults()]} {
		wiped.each((*node).wipe)
		wiped.start()
		c.awaitStripes(stripes)
		for _, n := range wiped {
			atMost(t, fmt.Sprintf("%s of %d wiped: received over lost", n.name, len(wiped)), float64(n.received())/lost, 1.1)
			if !strings.Contains(n.log(), "rebuilding") {
				t.Errorf("%s did not say that it is rebuilding", n.name)
			}
		}
		readsWithout(c[7:], wiped[0])
	}

	n := c[5]
	n.wipe()
	n.configure(func(s *config.Settings) { s.RebuildRate = int64(lost / 8) })
	n.start()
	n.await("partly rebuilt", func(s api.Status) bool { return float64(s.ShareBytes) > lost/4 })
	before := n.received()
	n.kill()
	n.configure(func(s *config.Settings) { s.RebuildRate = 0 })
	n.start()
	c.awaitStripes(stripes)
	if n.status().Rebuilt == 0 {
		t.Fatal("the rate limit did not leave the rebuild unfinished")
	}
	atMost(t, "interrupted by kill -9: received over lost", float64(before+n.received())/lost, 1.1)
	readsWithout(c[7:], n)
}

func TestWipingEveryNodeInTurn(t *testing.T) {
	thorough(t)
	t.Parallel()
	eachSize(t, []int{10}, func(t *testing.T, c cluster) {
		objects := c[0].putEach("kept", 9*mib)
		stripes := c[0].status().Stripes
		c.awaitStripes(stripes)
		for _, n := range c {
			n.wipe()
			n.start()
			n.await("ready", func(s api.Status) bool { return s.State == api.Ready })
			if got := n.status().Stripes; got != stripes {
				t.Fatalf("%s is ready with %d of %d stripes", n.name, got, stripes)
			}
		}
		c[:c.faults()].each((*node).kill)
		c[len(c)-1].read(objects...)
		c[:c.faults()].start()
		if pins := c[0].pins(); len(pins) != len(objects) {
			t.Fatalf("the writer lists %d of its %d pins", len(pins), len(objects))
		}
	})
}

func TestUnrecoverableStripeBlocksNoOther(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	lost := c[0].put(content{"lost", mib}, "compact")
	c.awaitStripes(1)
	c[2:].each((*node).wipe) // one more than the swarm tolerates
	c[2:].start()
	for _, n := range c[2:] {
		n.await("reporting the stripe", func(s api.Status) bool {
			return len(s.Unrecoverable) == 1 && s.Unrecoverable[0] == lost.CID && s.State == api.Rebuilding
		})
	}
	c[3].kill()
	later := c[0].put(content{"later", mib}, "")
	c[3].start()
	c[3].await("holding the other stripe", func(s api.Status) bool { return s.Stripes == 1 && s.Missing == 1 })
	c[3].read(later)
	c[0].run("pin", "rm", lost.CID)
	c.awaitStripes(1)
}
