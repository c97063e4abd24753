package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

// freshNode returns a node whose home does not exist yet.
func freshNode(t testing.TB, name string) *node { return newNode(t, filepath.Join(t.TempDir(), name)) }

// found creates a swarm on loopback and starts its first node.
func found(t testing.TB, args ...string) *node {
	t.Helper()
	first := freshNode(t, "node1")
	first.run(slices.Concat([]string{"swarm", "create", "--name", first.name}, onLoopback, args)...)
	first.start()
	return first
}

// grownTo returns the swarm with further storage nodes, invited by its first.
func (c cluster) grownTo(size int) cluster {
	for len(c) < size {
		c = append(c, c[0].join(fmt.Sprint("node", len(c)+1), api.RoleStorage))
	}
	return c
}

func (n *node) swarm() api.Swarm {
	n.t.Helper()
	overview, err := n.api.Swarm(n.t.Context())
	must(n.t, err)
	return overview
}

// awaitSwarm waits until check accepts what `swarm ls` would show.
func (n *node) awaitSwarm(what string, check func(api.Swarm) bool) {
	n.t.Helper()
	eventually(n.t, func() error {
		if s := n.swarm(); !check(s) {
			return fmt.Errorf("%s does not see %s: %+v", n.name, what, s)
		}
		return nil
	})
}

// awaitEveryone waits until each node has an answer from each other, and no more.
func (c cluster) awaitEveryone() {
	c.each(func(n *node) {
		n.awaitSwarm("everyone up", func(s api.Swarm) bool {
			return len(s.Members) == len(c) && !slices.ContainsFunc(s.Members, func(m api.Member) bool { return !m.Up })
		})
	})
}

// wantFailure runs a command that must end with the exit code and say the words.
func (n *node) wantFailure(code int, words string, args ...string) {
	n.t.Helper()
	if o := n.try(strings.NewReader("some bytes"), args...); o.code != code || o.stdout != "" || !strings.Contains(o.stderr, words) {
		n.t.Fatalf("%s: avidp2p %.60s: got %+v, want exit code %d and %q", n.name, strings.Join(args, " "), o, code, words)
	}
}

func TestFreshHomesFormASwarm(t *testing.T) {
	t.Parallel()
	c := cluster{found(t, "--seats", "4")}.grownTo(3)
	c.each(func(n *node) {
		if state := n.status().State; state != api.Forming {
			t.Errorf("with three of four nodes, %s is %s", n.name, state)
		}
	})
	c[0].wantFailure(4, "forming", "put", "-")
	c = c.grownTo(4)
	c.awaitReady()

	writer, reader := c[0].join("writer", api.RoleWriter), c[0].join("reader", api.RoleReader)
	objects := []object{c[3].put(content{"by a seat", 300 * kib}, ""), writer.put(content{"by the writer", 300 * kib}, "")}
	reader.read(objects...)
	reader.wantFailure(6, "may not write", "put", "-")
	c.awaitStripes(2)
	cluster{writer, reader}.awaitStripes(0)

	t.Log("the admin's node is off")
	c[0].stop()
	objects = append(objects, writer.put(content{"without the admin", 300 * kib}, ""))
	reader.read(objects...)
	c[1].wantFailure(6, "not the admin", "swarm", "invite")

	t.Log("every node has a new port, has forgotten the others, and is given one address")
	all := append(slices.Clone(c), writer, reader)
	all.each((*node).stop)
	var peer []string
	for _, n := range slices.Backward(all) {
		must(t, os.Remove(filepath.Join(n.home.SwarmDir(), "addresses.json")))
		n.start(peer...)
		peer = []string{"--peer", n.status().Addresses[0]}
	}
	all.awaitEveryone()
	c.awaitStripes(3)

	t.Log("two nodes move at once, so that neither can tell the other")
	c[1:3].each((*node).stop)
	c[1:3].start()
	all.awaitEveryone()
	c[0].kill()
	c[1].read(append(objects, c[2].put(content{"after the move", 300 * kib}, ""))...)
}

// The node that is wiped heals with nobody to issue an epoch.
func TestHealingNeedsNoAdmin(t *testing.T) {
	long(t)
	t.Parallel()
	admin := found(t, "--psk")
	c := cluster{admin}.grownTo(5)[1:]
	admin.run("swarm", "remove", admin.name)
	admin.awaitSwarm("itself without seats", func(s api.Swarm) bool { return s.Settled && s.Members[0].Role == api.RoleWriter })
	saved := filepath.Join(t.TempDir(), "keys")
	must(t, os.Rename(admin.home.KeysDir(), saved))
	admin.destroy()

	objects := c[0].putEach("without the admin", 300*kib)
	c[1].wipe()
	c[1].start()
	c.awaitStripes(int64(len(objects)))
	c[2].kill()
	c[1].read(objects...)

	t.Log("the saved keys and one address bring the admin back")
	must(t, os.Mkdir(admin.home.Dir(), 0o700))
	must(t, os.Rename(saved, admin.home.KeysDir()))
	admin.start(append([]string{"--peer", c[3].status().Addresses[0]}, onLoopback...)...)
	admin.join("reader", api.RoleReader).read(objects...)
}

func TestGuestOfAPublicSwarmReadsWritesAndStores(t *testing.T) {
	long(t)
	t.Parallel()
	c := cluster{found(t, "--public")}.grownTo(4)
	c.awaitReady()
	admin, objects := c[0], c[0].putEach("published", 300*kib)
	guest := c[1].join("guest", api.RoleReader)
	guest.read(objects...)
	guest.wantFailure(6, "may not write", "put", "-")

	admin.run("swarm", "writer", "open", "--quota", "1MiB", "--cap", "1GiB")
	epoch := admin.status().Epoch
	guest.await("at the admin's epoch", func(s api.Status) bool { return s.Epoch >= epoch })
	objects = append(objects, guest.put(content{"within the quota", 300 * kib}, ""))
	if o := guest.try(content{"over the quota", 2 * mib}.reader(), "put", "-"); o.code != 6 || !strings.Contains(o.stderr, "quota") {
		t.Errorf("a write over the quota gave %+v", o)
	}

	guest.run("swarm", "offer")
	admin.run("swarm", "admit", guest.name)
	admin.awaitSwarm("the guest seated", func(s api.Swarm) bool { return s.Settled && s.Margin == 1 && s.Members[4].Seats > 0 })
	admin.kill()
	guest.read(objects...)
}
