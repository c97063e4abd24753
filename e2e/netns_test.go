package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/testing/netlab"
)

// startOn runs a new node on a host of a lab, with the default addresses. It joins
// by the invite or, without one, creates a swarm of so many seats.
func startOn(t testing.TB, host *netlab.Host, name, invite string, seats int, args ...string) *node {
	t.Helper()
	n := freshNode(t, name)
	n.command, n.dial = host.Command, host.DialContext
	if invite == "" {
		n.run("swarm", "create", "--seats", fmt.Sprint(seats), "--name", name)
		n.start(args...)
	} else {
		n.start(append([]string{"--join", invite, "--name", name}, args...)...)
	}
	n.reachInside()
	return n
}

// reachInside leads to the API of a node that has just started, which is on its host's own loopback.
func (n *node) reachInside() {
	t := n.t
	t.Helper()
	inside, err := url.Parse(n.url)
	must(t, err)
	door := httptest.NewServer(&httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.SetURL(inside) },
		Transport: &http.Transport{DialContext: n.dial, DisableKeepAlives: true},
	})
	t.Cleanup(door.Close)
	n.url = door.URL
	n.api, err = client.New(n.url, n.token)
	must(t, err)
}

// formOn returns a swarm with a seat on each host.
func formOn(t testing.TB, hosts ...*netlab.Host) cluster {
	t.Helper()
	c := cluster{startOn(t, hosts[0], "node1", "", len(hosts))}
	for i, host := range hosts[1:] {
		c = append(c, startOn(t, host, fmt.Sprint("node", i+2), c[0].run("swarm", "invite"), 0))
	}
	c.awaitReady()
	return c
}

func labOf(t testing.TB, size int) (lab *netlab.Lab, hosts []*netlab.Host) {
	lab = netlab.New(t)
	for range size {
		hosts = append(hosts, lab.Host())
	}
	return lab, hosts
}

func TestPacketLoss(t *testing.T) {
	thorough(t)
	t.Parallel()
	lab, hosts := labOf(t, 7)
	lab.SetLoss(5)
	c := formOn(t, hosts...)
	objects := append(c[1].putEach("lossy", 300*kib), c[2].put(content{"large", 4 * mib}, ""))
	c[6].read(objects...)
	c.awaitStripes(int64(len(objects)))
}

func TestPartition(t *testing.T) {
	thorough(t)
	t.Parallel()
	lab, hosts := labOf(t, 7)
	c := formOn(t, hosts...)
	small, large := c[:2], c[2:]
	objects := small[1].putEach("whole", 300*kib)
	c.awaitStripes(int64(len(objects)))

	lab.Partition(hosts[:2]...)
	var refusals [2]error
	var refusing sync.WaitGroup
	refusing.Go(func() { _, refusals[0] = small[0].tryPut(content{"refused", 300 * kib}, client.PutOptions{}) })
	old := objects[1]
	refusing.Go(func() { refusals[1] = small[1].tryRead(old) })
	t.Cleanup(refusing.Wait)
	objects = append(objects, large[0].putEach("divided", 300*kib)...)
	large[4].read(objects...)
	large[1].run("pin", "rm", large[1].put(content{"unpinned", kib}, "").CID)
	refusing.Wait()
	for _, err := range refusals {
		if !errors.Is(err, client.ErrUnavailable) || !strings.Contains(err.Error(), large[0].name) {
			t.Errorf("the smaller side gave %v, want unavailable with the names of the missing", err)
		}
	}

	lab.Heal()
	c.awaitReady()
	c.awaitStripes(int64(len(objects)))
	if pins := small[0].pins(); len(pins) != 0 {
		t.Errorf("the refused write left %v", pins)
	}
	large[:2].each((*node).kill)
	small[0].read(append(objects, small[1].put(content{"healed", 300 * kib}, ""))...)
}

func TestBehindNAT(t *testing.T) {
	thorough(t)
	t.Parallel()
	// No hole can be punched between two NATs of the second kind.
	for name, mapping := range map[string]netlab.Mapping{"ports kept": netlab.KeepPorts, "relayed": netlab.RandomPorts} {
		t.Run(name, func(t *testing.T) {
			lab, hosts := labOf(t, 3)
			c := formOn(t, append(hosts, lab.NAT(mapping).Host())...)
			hidden := c[3]
			writer := startOn(t, lab.NAT(mapping).Host(), "writer", c[0].run("swarm", "invite", "--role", api.RoleWriter), 0)
			append(slices.Clone(c), writer).awaitEveryone()

			// From here on nothing works without the hidden seat.
			c[1].kill()
			objects := []object{writer.put(content{"from behind a NAT", 7 * mib}, ""), hidden.put(content{"by the hidden seat", mib}, "")}
			writer.read(objects...)
			c[2].read(objects...)
			if got := hidden.status().Traffic["disperse"].Received; got < 7*mib/2 {
				t.Errorf("the hidden seat got only %d bytes of shares from the writer", got)
			}
		})
	}
}
