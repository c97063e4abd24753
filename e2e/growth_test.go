package e2e

import (
	"context"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

// putMany pins objects of one size, several at a time.
func (n *node) putMany(count int, size int64) []object {
	n.t.Helper()
	objects := make([]object, count)
	inParallel(n.t, count, func(i int) (err error) {
		objects[i], err = n.tryPut(content{fmt.Sprint("object ", i), size}, client.PutOptions{})
		return err
	})
	return objects
}

func (n *node) readMany(objects []object) {
	n.t.Helper()
	inParallel(n.t, len(objects), func(i int) error { return n.tryRead(objects[i]) })
}

func inParallel(t testing.TB, count int, f func(i int) error) {
	t.Helper()
	var group errgroup.Group
	group.SetLimit(16)
	for i := range count {
		group.Go(func() error { return f(i) })
	}
	must(t, group.Wait())
}

// keepBusy writes through one node and reads through another until stop is called,
// which returns what was written. Any request that fails, fails the test.
func keepBusy(writer, reader *node, seed string, old []object) (stop func() []object) {
	t := writer.t
	ctx, cancel := context.WithCancel(t.Context())
	var written []object
	var running sync.WaitGroup
	running.Go(func() {
		pace := time.NewTicker(100 * time.Millisecond)
		defer pace.Stop()
		for i := 0; ctx.Err() == nil; i++ {
			o, err := writer.tryPut(content{fmt.Sprint(seed, i), 2 * kib}, client.PutOptions{Class: classes[i%len(classes)]})
			if err == nil {
				written = append(written, o)
				err = reader.tryRead(o)
			}
			if err == nil {
				err = reader.tryRead(old[rand.N(len(old))])
			}
			if err != nil {
				t.Errorf("round %d of %q: %v", i, seed, err)
				return
			}
			<-pace.C
		}
	})
	stop = func() []object {
		cancel()
		running.Wait()
		return written
	}
	t.Cleanup(func() { stop() })
	return stop
}

// caughtUpBytes counts all that the daemon has received other than for users' requests.
func (n *node) caughtUpBytes() (total int64) {
	for operation, traffic := range n.status().Traffic {
		if !slices.Contains([]string{"disperse", "spread", "gossip", "seal", "retrieve"}, operation) {
			total += traffic.Received
		}
	}
	return total
}

func (n *node) shareBytes() int64 { return n.status().ShareBytes }

// awaitSeated waits until no seat moves, and just these nodes hold them.
func (c cluster) awaitSeated() {
	c[0].awaitSwarm("the seats settled", func(s api.Swarm) bool {
		holders := slices.DeleteFunc(s.Members, func(m api.Member) bool { return m.Seats == 0 })
		return s.Settled && s.Margin == s.Tolerates && len(holders) == len(c)
	})
}

// awaitShares waits until the nodes together hold so many shares, and no more.
func (c cluster) awaitShares(want int) {
	eventually(c[0].t, func() error {
		if got := c.sum(func(n *node) int64 { return n.status().Stripes }); got != int64(want) {
			return fmt.Errorf("the nodes hold %d shares, want %d", got, want)
		}
		return nil
	})
}

func TestGrowToEightAndShrinkToFour(t *testing.T) {
	thorough(t)
	t.Parallel()
	const seats = 4
	c := startCluster(t, seats)
	admin := c[0]
	// Stripes fall into groups by chance, so fair shares take many.
	objects := admin.putMany(sized(600, 4000), sized[int64](96*kib, 512*kib))
	former := admin.join("former", api.RoleWriter)
	objects = append(objects, former.put(content{"by a writer that then leaves", kib}, ""))
	admin.run("swarm", "remove", former.name)
	former.stop()
	c.awaitShares(seats * len(objects))

	// The bounds leave out what is written meanwhile, though some of that moves too.
	least, before := c.sum((*node).shareBytes)/2, c.sum((*node).caughtUpBytes)
	stop := keepBusy(admin, c[1], "while growing ", objects)
	c = c.grownTo(8)
	c.awaitSeated()
	objects = append(objects, stop()...)
	c.awaitShares(seats * len(objects))
	atMost(t, "bytes moved to grow, over the least possible", float64(c.sum((*node).caughtUpBytes)-before)/float64(least), 1.25)
	fair, worst := float64(c.sum((*node).shareBytes))/8, 0.0
	c.each(func(n *node) { worst = max(worst, math.Abs(float64(n.shareBytes())/fair-1)) })
	atMost(t, "furthest from a fair share", worst, 0.15)

	// The first four leave, so that in the end every share has moved.
	leaving, staying := c[:seats], c[seats:]
	least, before = leaving.sum((*node).shareBytes), staying.sum((*node).caughtUpBytes)
	stop = keepBusy(staying[0], admin, "while shrinking ", objects)
	leaving.each(func(n *node) { admin.run("swarm", "remove", n.name) })
	staying.awaitSeated()
	objects = append(objects, stop()...)
	leaving[1:].each((*node).destroy)
	staying.awaitStripes(int64(len(objects)))
	atMost(t, "bytes moved to shrink, over the least possible", float64(staying.sum((*node).caughtUpBytes)-before)/float64(least), 1.25)
	t.Logf("%d objects in the end", len(objects))

	staying[3].kill()
	staying[1].readMany(objects)
	if again := staying[2].put(objects[0].content, ""); again.CID != objects[0].CID {
		t.Errorf("the same bytes were %s, and are now %s", objects[0].CID, again.CID)
	}
	former.start("--join", admin.run("swarm", "invite", "--role", api.RoleWriter))
	if pins := former.pins(); len(pins) != 1 {
		t.Errorf("the writer that left and returned lists %v, want its one pin", pins)
	}
}

func TestDestroyedNodeIsReplaced(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	admin, lost := c[0], c[3]
	objects := append(admin.putMany(40, 20*kib), admin.putEach("before", 300*kib)...)
	admin.wantFailure(6, "first add another with `avidp2p swarm invite`", "swarm", "remove", lost.name)
	lost.destroy()
	admin.wantFailure(6, "first add another with `avidp2p swarm invite`", "swarm", "remove", lost.name)
	objects = append(objects, admin.putEach("one short", 300*kib)...)

	c[3] = admin.join("successor", api.RoleStorage)
	if said := admin.run("swarm", "remove", lost.name); !strings.Contains(said, "rebuilding") {
		t.Errorf("removing a dead node said %q", said)
	}
	c.awaitSeated()
	c.awaitStripes(int64(len(objects)))
	c[1].kill()
	c[3].readMany(objects)
	if pins := admin.pins(); len(pins) != len(objects) {
		t.Errorf("%d pins are listed, want %d", len(pins), len(objects))
	}

	t.Log("several epochs pass, under a new admin key, before that node returns")
	admin.run("swarm", "rotate-key")
	writer := admin.join("writer", api.RoleWriter)
	objects = append(objects, writer.putEach("by a writer it has not heard of", 300*kib)...)
	epoch := admin.status().Epoch
	admin.stop()
	c[1].start()
	c.awaitStripes(int64(len(objects)))
	if got := c[1].status().Epoch; got != epoch {
		t.Errorf("it is ready at epoch %d, want %d", got, epoch)
	}
	writer.readMany(objects)
}

// A dead node's seats go to the spare nodes, also those that were on their way elsewhere.
func TestNodeDiesWhileSeatsMove(t *testing.T) {
	thorough(t)
	t.Parallel()
	c := startCluster(t, 4)
	admin := c[0]
	objects := admin.putMany(100, 20*kib)
	c = c.grownTo(6)
	stop := keepBusy(admin, c[1], "meanwhile ", objects)
	admin.awaitSwarm("seats on their way", func(s api.Swarm) bool { return len(s.Moves) > 0 || s.Members[5].Seats > 0 })
	c[2].destroy()
	admin.run("swarm", "remove", c[2].name)
	c = c.where((*node).up)
	c.awaitSeated()
	objects = append(objects, stop()...)
	c.awaitShares(4 * len(objects))
	c[1].kill()
	c[4].readMany(objects)
}
