package node

import (
	"context"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// GC deletes what has been unpinned, and returns its space to the file system.
func (n *Node) GC(ctx context.Context) (api.GC, error) {
	n.unpinAbandoned(ctx)
	n.releaseKept(ctx)
	if err := n.store.Reap(); err != nil {
		return api.GC{}, err
	}
	before, after, err := n.store.Reclaim(ctx, true)
	n.healer.wake.Send()
	return api.GC{FreedBytes: max(before-after, 0), DiskBytes: after}, err
}

func (n *Node) reapLoop() {
	for more := true; more; more = n.unpinned.Wait(n.ctx, wake.Forever) {
		n.warn("could not delete unpinned shares", n.store.Reap())
	}
}

func (n *Node) reclaimLoop() {
	for wake.Sleep(n.ctx, n.settings.GCInterval) {
		if n.unpinned.Send(); n.store.WorthReclaiming() {
			_, _, err := n.store.Reclaim(n.ctx, false)
			n.healer.wake.Send()
			n.warn("could not return unused space", err)
		}
	}
}
