//go:build linux

package e2e

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/config"
)

// mountSmallDisk gives a node that has not started a file system of its own for data/.
func (n *node) mountSmallDisk() {
	dir := n.home.DataDir()
	must(n.t, os.MkdirAll(dir, 0o700))
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=72m"); err != nil {
		unavailable(n.t, "cannot mount a tmpfs: "+err.Error())
	}
	n.t.Cleanup(func() {
		n.kill()
		must(n.t, syscall.Unmount(dir, syscall.MNT_DETACH))
	})
	n.configure(func(s *config.Settings) { s.Reserve = 0 }) // the least that a node keeps
}

func (n *node) fillerFile() string { return filepath.Join(n.home.DataDir(), "filler") }

// fillDisk takes every free byte, as another program might.
func (n *node) fillDisk() {
	file, err := os.Create(n.fillerFile())
	must(n.t, err)
	defer file.Close()
	for block := make([]byte, mib); err == nil; {
		_, err = file.Write(block)
	}
	if !errors.Is(err, syscall.ENOSPC) {
		n.t.Fatal(err)
	}
}

// TestFullDisk restarts no node with a small disk, and fails if one ends.
func TestFullDisk(t *testing.T) {
	long(t)
	for _, seats := range []int{4, 7} {
		t.Run(fmt.Sprint("n=", seats), func(t *testing.T) {
			c := newCluster(t, seats)
			small := c[:c.faults()+1]
			small.each((*node).mountSmallDisk)
			c.each(func(n *node) { n.configure(collectEvery(time.Second)) })
			c.start()
			c.awaitReady()
			kept := filledByAnotherProgram(t, c, small[1:])
			filledByShares(t, c, small, kept)
		})
	}
}

func filledByAnotherProgram(t *testing.T, c, full cluster) (kept []object) {
	writer := c[len(c)-1]
	kept = writer.putEach("before", mib)
	doomed := writer.put(content{"doomed", mib}, "")
	stripes := writer.status().Stripes
	c.awaitStripes(stripes)
	full.each((*node).fillDisk)

	kept = append(kept, writer.putEach("while full", mib)...)
	missed := writer.status().Stripes - stripes
	writer.unpin(doomed)
	for _, n := range full {
		n.await("short of the new shares, and rid of the unpinned one", func(s api.Status) bool {
			return s.Stripes < stripes+missed-1 && s.Missing > 0 && s.Stripes+s.Missing == stripes+missed-1
		})
		n.read(kept...)
	}
	// Without t others, a read of the older objects needs every full node.
	others := c[len(c)-c.faults():]
	others.each((*node).kill)
	c[0].read(kept[:len(kept)/2]...)
	others.start()

	full.each(func(n *node) { must(t, os.Remove(n.fillerFile())) })
	c.awaitStripes(stripes + missed - 1)
	c.awaitReady()
	return kept
}

func filledByShares(t *testing.T, c, small cluster, kept []object) {
	writer := small[0] // whose own disk fills up too
	var bulk []object
	var err error
	for err == nil && len(bulk) < 100 {
		var o object
		if o, err = writer.tryPut(content{fmt.Sprint("bulk ", len(bulk)), 4 * mib}, client.PutOptions{}); err == nil {
			bulk = append(bulk, o)
		}
	}
	if refusal, ok := errors.AsType[*client.Error](err); !ok || refusal.Status != http.StatusInsufficientStorage || len(bulk) < 5 {
		t.Fatalf("after %d objects: %v", len(bulk), err)
	}
	large := content{"large", 16 * mib}
	if o := c[len(c)-1].try(large.reader(), "put", "-"); o.code != 6 || !strings.Contains(o.stderr, "no space left") {
		t.Errorf("put ends with %d: %s", o.code, o.stderr)
	}
	writer.read(bulk[len(bulk)-1])

	writer.unpin(bulk...)
	for _, n := range small {
		n.await("with room again", func(s api.Status) bool { return s.FreeBytes > large.size && s.Missing == 0 })
	}
	kept = append(kept, writer.put(large, ""))
	c.awaitReady()
	c[len(c)-c.faults():].each((*node).kill)
	writer.read(kept...)
}
