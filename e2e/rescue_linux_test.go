package e2e

import (
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
)

func (n *node) salvage(dir string) api.Salvage {
	n.t.Helper()
	before := describeTree(n.t, dir)
	result, code := runJSON[api.Salvage](n, "salvage", dir)
	if code != 0 || !maps.Equal(before, describeTree(n.t, dir)) {
		n.t.Fatalf("salvage has failed, or has changed its folder: %+v", result)
	}
	return result
}

func TestSalvageOfEverySeat(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	gone := c[1].put(content{"unpinned", mib}, "")
	objects := append(c[1].putEach("large", mib), c[1].put(content{"small", 100}, ""))
	c[1].run("pin", "rm", gone.CID)
	pins, stripes := c[1].pins(), int64(len(objects))
	c.awaitStripes(stripes)

	c.each((*node).stop)
	c[0].spoil("MANIFEST", truncateToHalf)
	c[1].spoil("*.sst", flipBytes)
	c[2].spoil("*.sst", func(file *os.File, data []byte) error { return file.Truncate(int64(len(data) - 50)) })
	c[3].spoil("MANIFEST", flipBytes)
	c[3].spoil("*.vlog", flipBytes) // every large share
	c.start()
	c.awaitReady()
	if left := c[1].pins(); len(left) > 0 {
		t.Fatal("the damage has left", left)
	}
	for _, n := range c {
		t.Logf("%s: %+v", n.name, n.salvage(n.dataFiles("damaged-*")[0]))
	}
	c.awaitStripes(stripes)
	c[0].kill()
	c[2].read(objects...)
	if now := c[1].pins(); !reflect.DeepEqual(now, pins) {
		t.Errorf("the pins are %v, and were %v", now, pins)
	}
	if again := c[1].salvage(c[1].dataFiles("damaged-*")[0]); again.Given+again.Pins > 0 {
		t.Errorf("a second salvage gives %+v", again)
	}
}

func TestLostStripesAreListedWrittenOffAndSalvaged(t *testing.T) {
	thorough(t)
	c := startCluster(t, 4)
	folder := filepath.Join(t.TempDir(), "Photos")
	must(t, os.Mkdir(folder, 0o700))
	write := func(name string, size int64) {
		must(t, os.WriteFile(filepath.Join(folder, name), content{name, size}.bytes(), 0o600))
	}
	// This file's share comes first in each value log.
	write("old", 2*mib)
	old := c[1].put(content{"old", 2 * mib}, "")
	write("new", 2*mib)
	write("small", 100)
	root := c[1].run("put", folder)
	c.awaitStripes(c[1].status().Stripes)

	spare := t.TempDir()
	c[2:].each((*node).stop)
	for _, n := range c[2:] {
		must(t, os.CopyFS(filepath.Join(spare, n.name), os.DirFS(n.home.DataDir())))
		n.spoil("*.vlog", func(file *os.File, data []byte) error {
			_, err := file.WriteAt(make([]byte, 1300*kib), 0) // the first share, of 2/3 of the file
			return err
		})
	}
	c[2:].start()
	c[2:].each(func(n *node) { n.try(nil, "scrub") })
	var lost api.Lost
	eventually(t, func() error {
		if lost, _ = runJSON[api.Lost](c[1], "lost"); len(lost.Stripes) == 0 {
			return os.ErrNotExist
		}
		return nil
	})
	i := slices.IndexFunc(lost.Pins, func(p api.LostPin) bool { return p.Pin != nil && p.Pin.CID == root })
	if len(lost.Stripes) != 1 || lost.Stripes[0].CID != old.CID || len(lost.Pins) != 2 || i < 0 || !slices.Equal(lost.Pins[i].Files, []string{"old"}) {
		t.Fatalf("lost gives %+v", lost)
	}
	if text := c[3].run("lost"); !strings.Contains(text, lost.Pins[i].Writer) || strings.Contains(text, "Photos") {
		t.Error("another writer sees:", text)
	}
	for n, args := range map[*node][]string{c[1]: {"--all", "--yes"}, c[0]: {root, "--yes"}} {
		if o := n.try(nil, append([]string{"swarm", "write-off"}, args...)...); o.code == 0 {
			t.Errorf("%s wrote off %v", n.name, args)
		}
	}
	c[0].run("swarm", "write-off", "--all", "--yes")
	c.awaitReady()
	c[1].run("get", root+"/new", "-o", filepath.Join(t.TempDir(), "new"))

	c[0].salvage(filepath.Join(spare, c[2].name))
	c[1].getsTree(root, describeTree(t, folder))
	c.awaitStripes(c[1].status().Stripes)
}

func TestDataDirWaitsForItsDisk(t *testing.T) {
	thorough(t)
	disk, point := t.TempDir(), t.TempDir()
	mount := func() {
		if err := syscall.Mount(disk, point, "", syscall.MS_BIND, ""); err != nil {
			unavailable(t, "cannot mount: "+err.Error())
		}
	}
	mount()
	t.Cleanup(func() { must(t, syscall.Unmount(point, syscall.MNT_DETACH)) })
	c := newCluster(t, 4)
	n := c[3]
	n.configure(func(s *config.Settings) { s.DataDir = filepath.Join(point, "shares") })
	c.start()
	c.awaitReady()
	c[0].put(content{"kept", mib}, "")
	c.awaitStripes(1)
	n.stop()

	must(t, syscall.Unmount(point, 0))
	n.start()
	n.await("waiting for its disk", func(s api.Status) bool { return s.State == api.Failing })
	if made, _ := os.ReadDir(point); len(made)+len(n.dataFiles("*")) > 0 {
		t.Errorf("it has written %v to the bare mount point, or %v to its home", made, n.dataFiles("*"))
	}
	mount()
	n.await("on its disk again", func(s api.Status) bool { return s.State == api.Ready && s.Stripes == 1 && s.Rebuilt == 0 })
}
