package e2e

import (
	"encoding/json"
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

func collectEvery(interval time.Duration) func(*config.Settings) {
	return func(s *config.Settings) { s.GCInterval = interval }
}

func (n *node) gc() (result api.GC) {
	n.t.Helper()
	must(n.t, json.Unmarshal([]byte(n.run("gc", "--json")), &result))
	return result
}

// settles waits for a figure to come within its bound, and returns it.
func settles(t testing.TB, measure func() float64, bound float64) (figure float64) {
	t.Helper()
	eventually(t, func() error {
		if figure = measure(); figure > bound {
			return fmt.Errorf("%.4g is over the bound of %.4g", figure, bound)
		}
		return nil
	})
	return figure
}

// unpinNineTenths stores objects, and unpins all but every tenth, so that each file
// keeps something. It returns how much of the unpinned shares is still on the
// disk of the node that has given back least.
func (c cluster) unpinNineTenths(class string, count int, size int64) (kept []object, left func() float64) {
	before := c[0].status().Stripes
	var unpinned []object
	for i := range count {
		if o := c[0].put(content{fmt.Sprint(class, i), size}, class); i%10 == 0 {
			kept = append(kept, o)
		} else {
			unpinned = append(unpinned, o)
		}
	}
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	disk, shares := map[*node]int64{}, c[0].shareBytes()
	c.each(func(n *node) { disk[n] = n.diskBytes() })
	c[0].unpin(unpinned...)
	c.awaitStripes(before + (stripes-before)/10)
	shares -= c[0].shareBytes()
	return kept, func() (worst float64) {
		worst = math.Inf(-1)
		c.each(func(n *node) { worst = max(worst, 1-float64(disk[n]-n.diskBytes())/float64(shares)) })
		return worst
	}
}

func TestUnpinningReturnsSpace(t *testing.T) {
	thorough(t)
	t.Parallel()
	run := func(t *testing.T, c cluster, reclaim func(left func() float64) float64) {
		var all []object
		// The large class comes last: beside it, the others are too little for the background job.
		for _, class := range slices.Backward(classes) {
			count, size := 10, int64(mib)
			if *full && class == "standard" {
				count, size = 200, 2*gib/200
			}
			kept, left := c.unpinNineTenths(class, count, size)
			atMost(t, class+": part of the unpinned shares that is still on disk", reclaim(left), 0.15)
			all = append(all, kept...)
		}
		c[:c.faults()].each((*node).kill)
		c[len(c)-1].read(all...)
	}
	t.Run("gc", func(t *testing.T) {
		eachSize(t, []int{4, 7}, func(t *testing.T, c cluster) {
			run(t, c, func(left func() float64) float64 {
				for _, n := range c {
					if result := n.gc(); result.FreedBytes == 0 || result.DiskBytes == 0 {
						t.Errorf("gc on %s gives %+v", n.name, result)
					}
				}
				return left()
			})
		}, collectEvery(time.Hour))
	})
	t.Run("background", func(t *testing.T) {
		eachSize(t, []int{4, 7}, func(t *testing.T, c cluster) {
			run(t, c, func(left func() float64) float64 { return settles(t, left, 0.15) })
		}, collectEvery(sized(time.Second, time.Minute)))
	})
}

func TestDiskTakenByEachClass(t *testing.T) {
	thorough(t)
	for _, c := range []struct {
		class string
		seats int
		bound float64
	}{
		{"standard", 10, 1.03 * 2 * 10 / 7},
		{"compact", 10, 1.03 * 10 / 7},
		{"regenerating", 16, 1.05 * 16 / 9},
	} {
		t.Run(c.class, func(t *testing.T) {
			swarm, size := startCluster(t, c.seats), sized[int64](96*mib, 256*mib)
			swarm[0].put(content{"disk", size}, c.class)
			swarm.awaitStripes(swarm[0].status().Stripes)
			// On a busy machine seats are late, and the elements kept for them leave dead space.
			if spread := swarm[0].status().Traffic["spread"].Sent; spread > size/100 {
				t.Logf("%d bytes were spread for late seats, so gc comes first", spread)
				swarm.each(func(n *node) { n.gc() })
			}
			taken := func() float64 { return float64(swarm.sum((*node).diskBytes)) / float64(size) }
			atMost(t, "all of data/ on all nodes, in object sizes", settles(t, taken, c.bound), c.bound)
		})
	}
}
