package catalog

import (
	"os"
	"path/filepath"

	"github.com/avidp2p/avidp2p/internal/durable"
)

// A swarm that has lost more than t disks can truly say that a writer has no head and no pins,
// until those disks are salvaged. A gateway that began an empty catalog meanwhile would then take
// every old pin for an orphan. So it remembers on its own disk that there has been one.

func (c *Catalog) servedFile() string { return filepath.Join(c.opts.CacheDir, "served") }

func (c *Catalog) hasServedBefore() bool {
	_, err := os.Stat(c.servedFile())
	return c.opts.CacheDir != "" && err == nil
}

func (c *Catalog) noteServing() {
	if c.opts.CacheDir == "" || c.hasServedBefore() {
		return
	}
	err := durable.MkdirAll(c.opts.CacheDir)
	if err == nil {
		err = durable.Replace(c.servedFile(), nil)
	}
	c.warn("could not note that this gateway has served buckets", err)
}
