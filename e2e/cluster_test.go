package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/encoding"
)

// cluster is some of a swarm's nodes. A part of one is one too.
type cluster []*node

// newCluster makes the homes of a swarm with a seat for each node, and starts none.
func newCluster(t testing.TB, seats int) cluster {
	t.Helper()
	return newClusterOf(t, binary, seats)
}

// newClusterOf is newCluster for nodes that run a given program, with further arguments for devnet.
func newClusterOf(t testing.TB, program string, nodes int, args ...string) (c cluster) {
	t.Helper()
	dir := t.TempDir()
	output, err := exec.Command(program, append([]string{"devnet", "--init-only", "--port", "0", "--nodes", fmt.Sprint(nodes), "--dir", dir}, args...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for i := range nodes {
		c = append(c, newNode(t, filepath.Join(dir, fmt.Sprint("node", i+1))))
		c[i].program = program
	}
	return c
}

// startCluster returns a swarm that is ready, with the changes made to every node's settings.
func startCluster(t testing.TB, seats int, changes ...func(*config.Settings)) cluster {
	t.Helper()
	c := newCluster(t, seats)
	for _, change := range changes {
		c.each(func(n *node) { n.configure(change) })
	}
	c.start()
	c.awaitReady()
	return c
}

// eachSize runs a test on a new swarm of each size.
func eachSize(t *testing.T, sizes []int, test func(t *testing.T, c cluster), changes ...func(*config.Settings)) {
	for _, seats := range sizes {
		t.Run(fmt.Sprint("n=", seats), func(t *testing.T) {
			if seats > 4 {
				thorough(t)
			}
			test(t, startCluster(t, seats, changes...))
		})
	}
}

// join adds a node that has a role, storage, writer or reader, by the admin's invite.
func (n *node) join(name, role string, args ...string) *node {
	n.t.Helper()
	joiner := newNode(n.t, filepath.Join(n.t.TempDir(), name))
	joiner.program = n.program
	joiner.start(slices.Concat([]string{"--join", n.run("swarm", "invite", "--role", role), "--name", name}, onLoopback, args)...)
	return joiner
}

// onLoopback is the arguments that keep a new home off the network.
var onLoopback = []string{"--listen", "/ip4/127.0.0.1/tcp/0", "--api-listen", "127.0.0.1:0"}

// faults is t, for a cluster that is a whole group.
func (c cluster) faults() int { return encoding.Faults(len(c)) }

func (c cluster) each(f func(*node)) {
	for _, n := range c {
		f(n)
	}
}

func (c cluster) where(condition func(*node) bool) cluster {
	return slices.DeleteFunc(slices.Clone(c), func(n *node) bool { return !condition(n) })
}

func (c cluster) start() {
	c.each(func(n *node) { n.launch() })
	c.each((*node).connect)
}

// awaitReady waits until the nodes that are up are ready, and reach each other.
func (c cluster) awaitReady() {
	up := c.where((*node).up)
	up.each(func(n *node) {
		n.t.Helper()
		n.await("ready", func(s api.Status) bool {
			return s.State == api.Ready && !slices.ContainsFunc(up, func(peer *node) bool { return slices.Contains(s.Unreachable, peer.name) })
		})
	})
}

// awaitStripes waits until each node that is up holds so many shares, and keeps
// no element for another.
func (c cluster) awaitStripes(stripes int64) {
	c.where((*node).up).each(func(n *node) {
		n.t.Helper()
		n.await(fmt.Sprintf("ready with %d stripes", stripes), func(s api.Status) bool {
			return s.State == api.Ready && s.Stripes == stripes && s.ExtraBytes == 0
		})
	})
}

// sum adds up a figure of the nodes.
func (c cluster) sum(figure func(*node) int64) (total int64) {
	c.each(func(n *node) { total += figure(n) })
	return total
}

// sent counts all bytes that the daemon has sent to other nodes.
func (n *node) sent() (total int64) {
	for _, traffic := range n.status().Traffic {
		total += traffic.Sent
	}
	return total
}

// received counts all bytes that the daemon has received from other nodes.
func (n *node) received() (total int64) {
	for _, traffic := range n.status().Traffic {
		total += traffic.Received
	}
	return total
}
