package catalog

import (
	"os"
	"path/filepath"

	"github.com/avidp2p/avidp2p/internal/durable"
)

// A swarm that has lost more than t disks can truly say that a writer has no head and no pins,
// until those disks are salvaged. A gateway that began an empty catalog meanwhile would then take
// every old pin for an orphan. So it remembers on its own disk that there has been one.

func (l *localCopy) servedFile() string { return filepath.Join(l.tables.Dir, "served") }

func (l *localCopy) hasServedBefore() bool {
	_, err := os.Stat(l.servedFile())
	return l.tables.Dir != "" && err == nil
}

func (l *localCopy) noteServing() {
	if l.tables.Dir == "" || l.hasServedBefore() {
		return
	}
	err := durable.MkdirAll(l.tables.Dir)
	if err == nil {
		err = durable.Replace(l.servedFile(), nil)
	}
	if err != nil {
		l.log.Warn("could not note that this gateway has served buckets", "error", err)
	}
}
