package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
)

const passphrase = "four words at random"

// runKeys runs a keys command with the passphrase.
func (n *node) runKeys(args ...string) string {
	n.t.Helper()
	defer func(plain func(context.Context, string, ...string) *exec.Cmd) { n.command = plain }(n.command)
	n.command = func(ctx context.Context, name string, args ...string) *exec.Cmd {
		return exec.CommandContext(ctx, "env", slices.Concat([]string{"AVIDP2P_PASSPHRASE=" + passphrase, name}, args)...)
	}
	return n.run(append([]string{"keys"}, args...)...)
}

func (n *node) putNamed(name string) content {
	n.t.Helper()
	c := content{n.name + name, 100 * kib}
	_, err := n.tryPut(c, client.PutOptions{Name: name, Encrypt: true})
	must(n.t, err)
	return c
}

func (n *node) readNamed(name string, want content) {
	n.t.Helper()
	r, err := n.api.Get(n.t.Context(), name)
	must(n.t, err)
	defer r.Close()
	must(n.t, want.matches(r))
}

func (n *node) wantReminder(want bool) {
	n.t.Helper()
	n.await(fmt.Sprint("reminding: ", want), func(s api.Status) bool { return *s.KeysExported != want })
	if got := n.run("status"); strings.Contains(got, "keys export") != want {
		n.t.Errorf("status says:\n%s", got)
	}
}

// The machine that wrote is gone, and has been removed, so its key may no longer write.
func TestBlankMachineRestoresFromTheExport(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	lost, file, value := c.joinS3(), filepath.Join(t.TempDir(), "archive.keys"), content{"value", 300 * kib}
	lost.node.wantReminder(true)
	lost.node.runKeys("export", "-o", file)
	lost.node.wantReminder(false)
	if o := lost.node.try(nil, "put", "--encrypt", file); o.code != 6 {
		t.Errorf("put of the export exits with %d: %s", o.code, o.stderr)
	}
	photos := lost.node.putNamed("Photos")
	must(t, lost.tryStore("key", value))
	pins := lost.node.pins()

	restores := func(t *testing.T, e *endpoint) {
		if got := e.node.pins(); !slices.Equal(got, pins) {
			t.Errorf("the pins are %v, want %v", got, pins)
		}
		e.node.readNamed("Photos", photos)
		must(t, e.holds("key", value))
		must(t, e.tryStore("another", value))
		e.node.wantReminder(false)
	}
	lose := func(n *node) {
		n.destroy()
		c[0].run("swarm", "remove", n.name, "--force")
	}

	lose(lost.node)
	after := c[0].join("after", "writer", withS3...).awaitS3(0).node
	after.stop()
	after.runKeys("import", file)
	restores(t, after.startS3())

	if inCI() || *full {
		lose(after)
		before := newNode(t, filepath.Join(t.TempDir(), "before"))
		before.runKeys("import", file)
		restores(t, before.startS3(slices.Concat(onLoopback, []string{"--join", c[0].run("swarm", "invite", "--role", "writer")})...))
	}
}

func TestImportLosesNothing(t *testing.T) {
	thorough(t)
	c := startCluster(t, 4)
	laptop, server := c[0].join("laptop", "writer"), c.joinS3()
	file, value, n := filepath.Join(t.TempDir(), "archive.keys"), content{"value", 300 * kib}, server.node
	shared, own, oldWriter := laptop.putNamed("shared"), n.putNamed("own"), n.status().Writer
	n.putNamed("Photos")
	n.putNamed("spare")
	must(t, server.tryStore("key", value))
	laptop.runKeys("export", "-o", file, "--api", laptop.url, "--home", laptop.home.Dir())
	laptop.wantReminder(false)

	n.stop()
	n.runKeys("import", file)
	server2 := n.startS3()
	n.readNamed("shared", shared)
	n.readNamed("own", own)
	n.wantReminder(true)
	n.run("pin", "rm", "spare")
	if !strings.Contains(n.run("s3", "credentials", "--writer", oldWriter), server.keys.Secret) {
		t.Error("the former S3 keys are not shown")
	}
	withOldKeys := func(e *endpoint) *endpoint {
		old := *e
		old.Client = s3.New(e.Options(), func(o *s3.Options) {
			o.Credentials = credentials.NewStaticCredentialsProvider(server.keys.Access, server.keys.Secret, "")
		})
		eventually(t, func() error { return old.holds("key", value) })
		return &old
	}
	must(t, withOldKeys(server2).tryStore("more", value))

	// Both write at once, and both see it all.
	var writes errgroup.Group
	for i, through := range []*node{n, laptop, n, laptop} {
		writes.Go(func() error {
			_, err := through.tryPut(content{fmt.Sprint(i), kib}, client.PutOptions{Name: "Photos", Encrypt: true})
			return err
		})
	}
	must(t, writes.Wait())
	current := slices.DeleteFunc(n.pins(), func(p api.Pin) bool { return p.Former })
	if seen := laptop.pins(); len(seen) != 5 || !slices.Equal(seen, current) {
		t.Errorf("one machine has %v, the other %v", seen, current)
	}
	latest := laptop.putNamed("Photos")
	if pruned, err := n.api.Prune(t.Context(), "Photos", client.PruneOptions{KeepLast: 1}); err != nil || len(pruned.Removed) != 5 {
		t.Errorf("pruned %+v: %v", pruned, err)
	}
	n.readNamed("Photos", latest)

	// A new export holds both archives.
	must(t, os.Remove(file))
	n.runKeys("export", "-o", file)
	n.wantReminder(false)
	n.destroy()
	blank := newNode(t, filepath.Join(t.TempDir(), "blank"))
	blank.runKeys("import", file)
	restored := blank.startS3(slices.Concat(onLoopback, []string{"--join", c[0].run("swarm", "invite", "--role", "writer")})...)
	blank.readNamed("own", own)
	must(t, withOldKeys(restored).holds("more", value))

	// The pins of a former key stay readable and removable when that key may no longer write.
	c[0].run("swarm", "remove", n.name, "--force")
	blank.readNamed("own", own)
	blank.run("pin", "rm", "own")
	if o := blank.try(nil, "get", "own"); o.code != 3 {
		t.Errorf("get exits with %d after the unpin", o.code)
	}
}

func TestReleaseRefusesAHomeWithFormerKeys(t *testing.T) {
	thorough(t)
	released := releasedProgram(t)
	c, file := newClusterOf(t, released, 4), filepath.Join(t.TempDir(), "archive.keys")
	c[0].program, c[1].program = binary, binary
	c[0].runKeys("export", "-o", file)
	c[1].runKeys("import", file)
	checkReleaseRefusesHome(t, released, c[1])
}
