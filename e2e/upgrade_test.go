package e2e

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

// releasedProgram builds the release from the Git history, unless $AVIDP2P_RELEASED
// names a build of it.
func releasedProgram(t testing.TB) string {
	if path := os.Getenv("AVIDP2P_RELEASED"); path != "" {
		return path
	}
	text, err := os.ReadFile("../.ci/released")
	must(t, err)
	commit, dir := strings.TrimSpace(string(text)), t.TempDir()
	if exec.Command(program(t, "git"), "cat-file", "-e", commit+"^{commit}").Run() != nil {
		unavailable(t, "the released commit "+commit+" is not in this clone")
	}
	runIn(t, "..", "git", "archive", "-o", filepath.Join(dir, "source.tar"), commit)
	runIn(t, dir, "tar", "-xf", "source.tar")
	runIn(t, dir, "go", "build", "-buildvcs=false", "-o", "released", "./cmd/avidp2p")
	return filepath.Join(dir, "released")
}

// load keeps a client busy on each of some nodes. No call of a client may fail.
type load struct {
	t       *testing.T
	clients map[*node]*loadClient
	serial  atomic.Int64

	mu             sync.Mutex
	kept, unpinned []object
	keys           []content // in testBucket, under their seeds
}

type loadClient struct {
	rounds atomic.Int64
	stop   func()
}

// start repeats round until stop is called for the node.
func (l *load) start(n *node, round func(serial int) error) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	c := &loadClient{stop: func() { cancel(); running.Wait() }}
	l.clients[n] = c
	running.Go(func() {
		for ; ctx.Err() == nil; c.rounds.Add(1) {
			if err := round(int(l.serial.Add(1))); err != nil {
				if l.t.Context().Err() == nil {
					l.t.Errorf("through %s: %v", n.name, err)
				}
				return
			}
		}
	})
}

func (l *load) stop(n *node) {
	l.clients[n].stop()
	delete(l.clients, n)
}

func (l *load) stopAll() {
	for n := range l.clients {
		l.stop(n)
	}
}

// awaitRound waits until every client has done a whole round that began after now.
func (l *load) awaitRound() {
	goals := map[*loadClient]int64{}
	for _, c := range l.clients {
		goals[c] = c.rounds.Load() + 2
	}
	eventually(l.t, func() error {
		if l.t.Failed() {
			l.t.FailNow()
		}
		for c, goal := range goals {
			if c.rounds.Load() < goal {
				return errors.New("a client makes no progress")
			}
		}
		return nil
	})
}

// pinning pins two objects, unpins one, and reads the latest that any client has kept.
func (l *load) pinning(n *node) func(int) error {
	return func(serial int) error {
		options := client.PutOptions{Class: classes[serial%len(classes)]}
		kept, err := n.tryPut(content{fmt.Sprint("kept ", serial), int64(1+serial%4*40) * kib}, options)
		if err != nil {
			return fmt.Errorf("put: %w", err)
		}
		doomed, err := n.tryPut(content{fmt.Sprint("unpinned ", serial), kib}, options)
		if err != nil {
			return fmt.Errorf("put: %w", err)
		}
		if err := n.api.Unpin(l.t.Context(), doomed.Pin.Pin); err != nil {
			return fmt.Errorf("unpin: %w", err)
		}
		l.mu.Lock()
		l.kept, l.unpinned = append(l.kept, kept), append(l.unpinned, doomed)
		earlier := l.kept[max(0, len(l.kept)-2)]
		l.mu.Unlock()
		return n.tryRead(earlier)
	}
}

func (l *load) storing(e *endpoint) func(int) error {
	return func(serial int) error {
		c := content{fmt.Sprint("key ", serial), int64(1+serial%8/7*300) * kib}
		if err := e.tryStore(c.seed, c); err != nil {
			return err
		}
		l.mu.Lock()
		l.keys = append(l.keys, c)
		l.mu.Unlock()
		return e.holds(c.seed, c)
	}
}

// TestRollingUpgrade takes a swarm of the released program to this one, as an
// operator would, while clients use every node that is up.
func TestRollingUpgrade(t *testing.T) {
	thorough(t)
	released := releasedProgram(t)
	c := newClusterOf(t, released, 4)
	c.start()
	c.awaitReady()
	admin, gateway := c[0], c.joinS3()
	m := &manifest{Swarm: admin.status().Swarm, Files: map[string]string{}, Bucket: "released", Keys: map[string]string{}}
	m.addObjects(t, admin)
	m.addDirectory(t, admin)
	m.addBucket(t, gateway)

	l := &load{t: t, clients: map[*node]*loadClient{}}
	t.Cleanup(l.stopAll)
	c.each(func(n *node) { l.start(n, l.pinning(n)) })
	l.start(gateway.node, l.storing(gateway))

	// The admin's node is neither first nor last, so that each program leads a mixed swarm.
	for _, n := range []*node{c[1], admin, c[2], gateway.node, c[3]} {
		l.awaitRound()
		if admin.program == binary {
			checkUpgradeWaits(t, c)
		}
		l.stop(n)
		n.stop()
		l.awaitRound() // which the node must catch up on
		if n.program = binary; n == gateway.node {
			gateway = n.startS3()
			l.start(n, l.storing(gateway))
		} else {
			n.start()
			if n == c[1] { // Its data is migrated at once, while the swarm's level stays.
				checkReleaseRefusesHome(t, released, n)
			}
			l.start(n, l.pinning(n))
		}
		c.awaitReady()
		checkReleasedCommands(t, released, n, "after "+n.name)
	}
	m.checkData(t, admin, gateway)

	admin.run("swarm", "upgrade")
	append(slices.Clone(c), gateway.node).each(func(n *node) {
		n.awaitSwarm("the new level", func(s api.Swarm) bool { return s.Level > 1 && s.Upgrade == nil })
	})
	l.awaitRound()
	l.stopAll()
	checkReleasedCommands(t, released, admin, "at the new level")
	t.Logf("the clients kept %d objects and %d keys, and unpinned %d objects", len(l.kept), len(l.keys), len(l.unpinned))

	gateway.node.stop() // It may write as it stops.
	c.awaitReady()
	checkReleaseRefusesHome(t, released, c[2])
	gateway = gateway.node.startS3()
	c.awaitReady()

	// With one node off, a read needs the shares of all the others.
	c[3].stop()
	m.checkPins(t, admin)
	m.checkData(t, admin, gateway)
	c[1].read(l.kept...)
	for _, key := range l.keys {
		must(t, gateway.holds(key.seed, key))
	}
	for _, o := range l.unpinned {
		c[2].lacks(o)
	}
}

// checkUpgradeWaits is for a swarm that still has a released storage node.
func checkUpgradeWaits(t *testing.T, c cluster) {
	before := c[0].swarm()
	o := c[0].try(nil, "swarm", "upgrade")
	if after := c[0].swarm(); o.code == 0 || after.Level != 1 || after.Epoch != before.Epoch {
		t.Fatalf("too early, swarm upgrade exits with %d and leaves level %d, epoch %d (was %d)", o.code, after.Level, after.Epoch, before.Epoch)
	}
	for _, n := range c {
		if strings.Contains(o.stderr, n.name) != (n.program != binary) {
			t.Errorf("swarm upgrade is wrong about %s: %s", n.name, o.stderr)
		}
	}
}

// checkReleasedCommands uses a new daemon through the released command line.
func checkReleasedCommands(t *testing.T, released string, n *node, seed string) {
	n.program = released
	defer func() { n.program = binary }()
	source, restored := t.TempDir(), filepath.Join(t.TempDir(), "restored")
	must(t, os.WriteFile(filepath.Join(source, "file"), content{seed, 100 * kib}.bytes(), 0o644))
	cid := n.run("put", "--encrypt", source)
	n.run("get", cid, "-o", restored)
	sameFiles(t, restored, source)
	for command, want := range map[string]string{"pin ls": cid, "ls " + cid: "file", "check " + cid: "", "status": n.name, "swarm ls": n.name} {
		if got := n.run(strings.Fields(command)...); !strings.Contains(got, want) {
			t.Errorf("the released %q prints:\n%s", command, got)
		}
	}
	n.run("pin", "rm", cid)
}

// checkReleaseRefusesHome starts the release on an upgraded home, and then this program again.
func checkReleaseRefusesHome(t *testing.T, released string, n *node) {
	n.stop()
	before, logged := filesBelow(t, n.home.Dir()), len(n.log())
	n.program = released
	n.launch()
	eventually(t, func() error {
		if _, err := n.home.APIURL(); err == nil {
			t.Fatal("the release runs on an upgraded home")
		}
		select {
		case <-n.exited:
			return nil
		default:
			return errors.New("the release is still starting")
		}
	})
	if state, said := n.end(syscall.SIGKILL), n.log()[logged:]; state.Success() || !strings.Contains(said, "upgrade avidp2p") {
		t.Errorf("the release ends with %v, saying: %s", state, said)
	}
	after := filesBelow(t, n.home.Dir())
	for _, name := range slices.Concat(slices.Collect(maps.Keys(before)), slices.Collect(maps.Keys(after))) {
		// The release saves the addresses of its peers whenever it ends.
		if (!slices.Equal(before[name], after[name]) || (before[name] == nil) != (after[name] == nil)) && name != "swarm/addresses.json" {
			t.Errorf("the release changed %s", name)
		}
	}
	n.program = binary
	n.start()
}
