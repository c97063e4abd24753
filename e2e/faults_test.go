package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

// outages is the ways for a node to go away and come back.
var outages = []struct {
	name       string
	begin, end func(*node)
}{
	{"killed", (*node).kill, func(n *node) { n.start() }},
	{"frozen", (*node).freeze, (*node).thaw},
}

func TestWithSeatsGone(t *testing.T) {
	long(t)
	for _, outage := range outages {
		t.Run(outage.name, func(t *testing.T) {
			t.Parallel() // it mostly waits for the gateway to give up
			eachSize(t, []int{4, 10}, func(t *testing.T, c cluster) {
				away, last := c[len(c)-c.faults():], c[len(c)-c.faults()-1]
				before, unread := c[0].put(content{"before", 10 * mib}, ""), c[0].put(content{"unread", 10 * mib}, "")
				away.each(outage.begin)
				during := c[0].put(content{"during", 10 * mib}, "")
				c[1].read(before, during)

				outage.begin(last)
				c[1].refuses(unread, c[len(c)-c.faults()-1:])

				outage.end(last)
				c.awaitReady()
				c[1].read(unread, c[0].put(content{"after", mib}, ""))
			})
		})
	}
}

// refuses checks that a write and a read each get a 503 that names the missing nodes.
func (n *node) refuses(o object, missing cluster) {
	var requests sync.WaitGroup
	for path, method := range map[string]string{"/v1/blobs": http.MethodPut, "/v1/blobs/" + o.CID: http.MethodGet} {
		requests.Go(func() {
			var body io.Reader
			if method == http.MethodPut {
				body = content{"refused", mib}.reader()
			}
			start := time.Now()
			r, err := n.request(method, path, body)
			if err != nil || r.status != http.StatusServiceUnavailable || r.header.Get("Retry-After") == "" {
				n.t.Errorf("%s: status %d, error %v: %.300s", method, r.status, err, r.body)
			}
			for _, gone := range missing {
				if !strings.Contains(string(r.body), gone.name) {
					n.t.Errorf("%s does not name %s: %s", method, gone.name, r.body)
				}
			}
			n.t.Logf("%s after %.1f s: %s", method, time.Since(start).Seconds(), r.body)
		})
	}
	requests.Wait()
}

func TestKillingEveryNodeLosesNothing(t *testing.T) {
	long(t)
	t.Parallel()
	eachSize(t, []int{4, 10}, func(t *testing.T, c cluster) {
		var objects []object
		for round, size := range []int64{100, 20 * mib} {
			objects = append(objects, c[round].put(content{fmt.Sprint("round ", round), size}, ""))
			c.each(func(n *node) { must(t, n.daemon.Process.Kill()) })
			c.each((*node).kill)
			c.start()
			c.awaitReady()
			c[round+2].read(objects...)
			if pins := c[round].pins(); len(pins) != 1 || pins[0].Pin != objects[round].Pin.Pin {
				t.Fatalf("the writer lists %+v", pins)
			}
		}
	})
}

func TestUploadCutShortPinsNothing(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	stored := func(s api.Status) bool { return s.Stripes >= 2 }
	for _, cut := range []string{"by the client", "by a crash of the gateway"} {
		rest, cutOff := io.Pipe()
		failed := make(chan error, 1)
		go func(gateway *client.Client) {
			_, err := gateway.Put(t.Context(), io.MultiReader(content{cut, 30 * mib}.reader(), rest, iotest.ErrReader(io.ErrUnexpectedEOF)), client.PutOptions{})
			failed <- err
		}(c[0].api)
		c[1].await("holding the first stripes", stored)
		if cut != "by the client" {
			c[0].kill()
			c[0].start()
		}
		cutOff.CloseWithError(errors.New("cut short"))
		if err := <-failed; err == nil {
			t.Fatalf("an upload cut short %s succeeded", cut)
		}
		c.awaitStripes(0)
		if pins := c[0].pins(); len(pins) != 0 {
			t.Fatalf("an upload cut short %s left %+v", cut, pins)
		}
	}
}
