package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"
)

// cpuMilliseconds returns the time that the daemon has run on any core.
func (n *node) cpuMilliseconds() int64 { return cpuMillisecondsOf(n.t, n.daemon.Process.Pid) }

func cpuMillisecondsOf(t testing.TB, pid int) (total int64) {
	t.Helper()
	text, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	if err != nil {
		unavailable(t, "no /proc to read processor time from")
	}
	const userField, millisecondsPerTick = 11, 10 // fields counted after the name
	_, rest, _ := strings.Cut(string(text), ") ")
	for _, field := range strings.Fields(rest)[userField : userField+2] {
		ticks, err := strconv.ParseInt(field, 10, 64)
		must(t, err)
		total += ticks * millisecondsPerTick
	}
	return total
}

func TestThirtyOneNodes(t *testing.T) {
	onlyFull(t)
	const size = 256 * mib
	start := time.Now()
	c := startCluster(t, 31)
	t.Logf("ready after %.1f s", time.Since(start).Seconds())
	measure := func(what string, f func()) {
		up := c.where((*node).up)
		start, sent, cpu := time.Now(), up.sum((*node).sent), up.sum((*node).cpuMilliseconds)
		f()
		t.Logf("%s: %.1f s, %.1f s of processor time, %.3f times the object's size sent", what, time.Since(start).Seconds(),
			float64(up.sum((*node).cpuMilliseconds)-cpu)/1000, float64(up.sum((*node).sent)-sent)/size)
	}

	var o object
	measure("pin", func() {
		o = c[0].put(content{"wide", size}, "")
		c.awaitStripes(c[0].status().Stripes)
	})
	t.Logf("shares: %.3f times the object's size", float64(c.sum((*node).shareBytes))/size)
	measure("read", func() { c[1].read(o) })

	wiped, held := c[30], c[30].status()
	wiped.wipe()
	measure("rebuild one node", func() {
		wiped.start()
		cluster{wiped}.awaitStripes(held.Stripes)
	})
	atMost(t, "bytes received over bytes lost", float64(wiped.received())/float64(held.ShareBytes), 1.1)

	const idle = 30 * time.Second
	time.Sleep(idle) // for buffers to be returned
	cpu := c.sum((*node).cpuMilliseconds)
	time.Sleep(idle)
	t.Logf("an idle node: %.2f%% of a core, %d MiB of anonymous memory",
		100*float64(c.sum((*node).cpuMilliseconds)-cpu)/float64(idle.Milliseconds())/31, c.sum((*node).anonymousBytes)/31/mib)

	c[:c.faults()].each((*node).kill)
	measure("read with t nodes down", func() { wiped.read(o) })
}

// Each stripe here is an object too, so the figure includes a pin's seal.
func TestMetadataOfAStripe(t *testing.T) {
	onlyFull(t)
	const stripes = 200
	c := startCluster(t, 16)
	seat := c[1]
	seat.stop() // which leaves no log to replay
	empty := seat.diskBytes()
	seat.start()
	c.awaitReady()
	c[0].putMany(stripes, kib)
	c.awaitStripes(stripes)
	shares := seat.shareBytes()
	seat.stop()
	atMost(t, "bytes on one disk for each stripe, besides its share", float64(seat.diskBytes()-empty-shares)/stripes, 16_000)
}
