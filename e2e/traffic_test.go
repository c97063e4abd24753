package e2e

import (
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
)

// moved returns the bytes that the nodes that are up send while f runs.
func (c cluster) moved(f func()) float64 {
	before := c.where((*node).up).sum((*node).sent)
	f()
	return float64(c.where((*node).up).sum((*node).sent) - before)
}

func TestHealthyTraffic(t *testing.T) {
	long(t)
	c := startCluster(t, 10)
	size := sized[int64](64*mib, 256*mib)
	var o object
	written := c.moved(func() {
		o = c[0].put(content{"traffic", size}, "standard")
		c.awaitStripes(c[0].status().Stripes)
	})
	atMost(t, "dispersal, in object sizes", written/float64(size), 1.03*2*10/float64(encoding.Quorum(10)))
	atMost(t, "read, in object sizes", c.moved(func() { c[1].read(o) })/float64(size), 1.05)
}

func TestTrafficWithLateSeats(t *testing.T) {
	long(t)
	eachSize(t, []int{4, 7}, func(t *testing.T, c cluster) {
		const size = 40 * mib
		late := c[len(c)-c.faults():]
		late.each((*node).stop)
		moved := c.moved(func() {
			c[0].put(content{"late", size}, "standard")
			if c[1].status().ExtraBytes == 0 {
				t.Error("a seat keeps no elements for the late ones")
			}
			late.start()
			c.awaitStripes(c[0].status().Stripes)
		})
		atMost(t, "dispersal and catch-up, in object sizes", moved/size, 3.6)
	})
}

func TestRegeneratingRebuildTraffic(t *testing.T) {
	thorough(t)
	c := startCluster(t, 16)
	size := sized[int64](3, 30) * int64(codeOf(t, "regenerating", 16).StripeSize())
	o := c[0].put(content{"clay", size}, "regenerating")
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	c[5].wipe()
	c[5].start()
	c.awaitStripes(stripes)
	atMost(t, "rebuild, in object sizes", float64(c[5].received())/float64(size), 1.1*11/27)
	c[len(c)-c.faults():].each((*node).kill)
	c[5].read(o)
}
