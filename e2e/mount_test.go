//go:build linux

package e2e

import (
	"os"
	"syscall"
	"testing"

	"github.com/avidp2p/avidp2p/api"
)

// With three of four nodes so, no rebuild could hide a database that was harmed.
func TestDisksMountedAfterTheirNodesStart(t *testing.T) {
	long(t)
	c := startCluster(t, 4)
	objects := c[0].putEach("mounted late", mib)
	stripes := c[0].status().Stripes
	c.awaitStripes(stripes)
	late := c[1:]
	late.each((*node).kill)
	for _, n := range late {
		must(t, os.Rename(n.home.DataDir(), n.home.DataDir()+".disk"))
		must(t, os.Mkdir(n.home.DataDir(), 0o700))
	}
	late.start()
	for _, n := range late {
		dir := n.home.DataDir()
		if err := syscall.Mount(dir+".disk", dir, "", syscall.MS_BIND, ""); err != nil {
			unavailable(t, "cannot mount: "+err.Error())
		}
		t.Cleanup(func() {
			n.kill()
			must(t, syscall.Unmount(dir, syscall.MNT_DETACH))
		})
	}
	for _, n := range late {
		n.await("on its own disk again", func(s api.Status) bool { return s.State == api.Ready && s.Stripes == stripes })
		if aside := n.dataFiles("damaged-*"); len(aside) > 0 {
			t.Errorf("%s has set aside %v", n.name, aside)
		}
	}
	c[0].kill()
	c[1].read(objects...)
}
