package node

import (
	"context"
	"fmt"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/writer"
)

// GC unpins what the node's writers have abandoned, deletes what has been unpinned, and returns
// its space to the file system. The last two need no other node.
func (n *Node) GC(ctx context.Context) (api.GC, error) {
	var tidied api.GC
	for _, w := range n.Archives.All() {
		tidy(ctx, w, &tidied)
	}
	result, err := n.repair.Reclaimer.GC(ctx)
	result.Abandoned, result.Elsewhere, result.Notes = tidied.Abandoned, tidied.Elsewhere, tidied.Notes
	return result, err
}

func tidy(ctx context.Context, w *writer.Writer, result *api.GC) {
	w.UnpinAbandoned(ctx)
	found, err := w.Tidy(ctx)
	result.Abandoned, result.Elsewhere = result.Abandoned+found.Unpinned, result.Elsewhere+found.Elsewhere
	if found.Doubtful > 0 {
		result.Notes += fmt.Sprintf(
			"uploads that look unfinished, and stay since they are older than what the seats are sure to remember: %d\n", found.Doubtful)
	}
	if err != nil {
		if note := "not all of the swarm could be searched: " + fault.Printable(err.Error()) + "\n"; !strings.HasSuffix(result.Notes, note) {
			result.Notes += note
		}
	}
}
