package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

func TestPins(t *testing.T) {
	long(t)
	t.Parallel()
	eachSize(t, []int{4, 7}, func(t *testing.T, c cluster) {
		for _, class := range classes {
			removedWhileDownStaysRemoved(t, c, class)
			separateLifetimes(t, c, class)
			pinRacesUnpin(t, c, class)
		}
		sameNameTwice(t, c)
		othersCannotUnpin(t, c)
		retention(t, c)
		listedAfterLosingData(t, c)
	})
}

func (n *node) unpin(objects ...object) {
	n.t.Helper()
	for _, o := range objects {
		must(n.t, n.api.Unpin(n.t.Context(), o.Pin.Pin))
	}
}

func (n *node) lacks(o object) {
	n.t.Helper()
	if err := n.tryRead(o); !errors.Is(err, client.ErrNotFound) {
		n.t.Fatalf("reading the unpinned %s through %s: %v", o.content.seed, n.name, err)
	}
}

func removedWhileDownStaysRemoved(t *testing.T, c cluster, class string) {
	o := c[0].put(content{"removed " + class, 9 * mib}, class)
	c.awaitStripes(c[0].status().Stripes)
	c[1].kill()
	c[0].unpin(o)
	c[1].start()
	c.awaitStripes(0)
	c[1].lacks(o)
	if pins := c[0].pins(); len(pins) != 0 {
		t.Fatalf("the writer still lists %+v", pins)
	}
}

func separateLifetimes(t *testing.T, c cluster, class string) {
	what := content{"shared " + class, 9 * mib}
	first := c[0].put(what, class)
	c.awaitStripes(c[0].status().Stripes)
	carriers := func(n *node) int64 {
		traffic := n.status().Traffic
		return traffic["disperse"].Sent + traffic["retrieve"].Sent + traffic["recover"].Sent
	}
	before := c.sum(carriers)
	second, err := c[0].tryPut(what, client.PutOptions{Name: "another name", Class: class})
	must(t, err)
	third := c[1].put(what, class)
	c[2].run("pin", "add", first.CID)
	// The smallest share, but for the index's, has a fifth of a MiB.
	atMost(t, "calls that can carry shares, for three more pins, in KiB", float64(c.sum(carriers)-before)/kib, 128)
	c[0].unpin(first)
	c[3].read(second)
	c[0].unpin(second)
	c[1].unpin(third)
	c[3].run("gc")
	c[3].read(first)
	c[2].run("pin", "rm", first.CID)
	c.awaitStripes(0)
	c[3].lacks(first)
}

func pinRacesUnpin(t *testing.T, c cluster, class string) {
	what := content{"race " + class, 200 * kib}
	o := c[0].put(what, class)
	for round := range 8 {
		var racers sync.WaitGroup
		var unpinErr error
		old := o
		racers.Go(func() { unpinErr = c[round%2].api.Unpin(t.Context(), old.Pin.Pin) })
		next, err := c[(round+1)%2].tryPut(what, client.PutOptions{Class: class})
		racers.Wait()
		must(t, errors.Join(err, unpinErr))
		o = next
		c.awaitStripes(1)
		c[2].read(o)
	}
	c[0].unpin(o)
	c.awaitStripes(0)
}

func sameNameTwice(t *testing.T, c cluster) {
	c[0].put(content{"twice", 1000}, "")
	o := c[0].put(content{"twice", 1000}, "")
	if pins := c[0].pins(); len(pins) != 1 || pins[0].Pin != o.Pin.Pin {
		t.Fatalf("pinning twice under one name leaves %+v", pins)
	}
	c[0].unpin(o)
	c.awaitStripes(0)
}

func othersCannotUnpin(t *testing.T, c cluster) {
	o := c[0].put(content{"not yours", 1000}, "")
	for _, ref := range []string{o.CID, o.Pin.Pin} {
		if got := c[1].try(nil, "pin", "rm", ref); got.code != 3 {
			t.Errorf("another writer's pin rm: %+v", got)
		}
	}
	c[2].read(o)
	c[0].unpin(o)
}

func retention(t *testing.T, c cluster) {
	o, err := c[0].tryPut(content{"retained", 9 * mib}, client.PutOptions{RetainUntil: time.Now().AddDate(1, 0, 0)})
	must(t, err)
	// The gateway does not judge retention, so the nodes that the error names did.
	r, err := c[0].request(http.MethodDelete, "/v1/pins/"+o.Pin.Pin, nil)
	must(t, err)
	refusing := c.where(func(n *node) bool { return strings.Contains(string(r.body), n.name) })
	if r.status != http.StatusConflict || len(refusing) <= c.faults() {
		t.Errorf("unpinning a retained pin: %d %s", r.status, r.body)
	}
	if got := c[0].try(nil, "pin", "rm", o.CID); got.code != 6 {
		t.Errorf("pin rm of a retained pin: %+v", got)
	}
	c[1].run("gc")
	c[1].read(o)

	brief, err := c[0].tryPut(content{"briefly retained", 1000}, client.PutOptions{RetainUntil: time.Now().Add(3 * time.Second)})
	must(t, err)
	eventually(t, func() error { return c[0].api.Unpin(t.Context(), brief.Pin.Pin) })
	if time.Now().Before(brief.RetainUntil) {
		t.Errorf("a pin retained until %v was removed before", brief.RetainUntil)
	}
}

func listedAfterLosingData(t *testing.T, c cluster) {
	for i := range 3 {
		c[0].put(content{fmt.Sprint("listed ", i), 1000}, "")
	}
	before := c[0].pins()
	c[0].wipe()
	c[0].start()
	if after := c[0].pins(); len(before) < 3 || !slices.EqualFunc(before, after, func(a, b api.Pin) bool { return a.Pin == b.Pin && a.Name == b.Name }) {
		t.Fatalf("the pins were %+v, and are %+v", before, after)
	}
}

func TestQuota(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	c[0].run("swarm", "writer", "quota", c[1].name, "3MiB")
	epoch := c[0].status().Epoch
	c.each(func(n *node) { n.await("in the new epoch", func(s api.Status) bool { return s.Epoch >= epoch }) })
	first := c[1].put(content{"within", 2 * mib}, "")
	if _, err := c[1].tryPut(content{"beyond", 2 * mib}, client.PutOptions{}); !errors.Is(err, client.ErrRefused) || !strings.Contains(err.Error(), "quota") {
		t.Fatalf("a write beyond the quota: %v", err)
	}
	c[2].put(content{"another writer", 4 * mib}, "")
	c[1].unpin(first)
	c.awaitStripes(1)
	c[3].read(c[1].put(content{"beyond", 2 * mib}, ""))
}
