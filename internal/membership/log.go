package membership

import (
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// logChanges logs what an epoch means for whoever runs this node.
func (e *epochs) logChanges(prev, next *swarm.Descriptor) {
	e.log.Debug("new epoch", "epoch", next.Epoch())
	if prev == nil {
		return
	}
	was, wasMember := prev.Member(e.self)
	is, isMember := next.Member(e.self)
	switch {
	case wasMember && !isMember:
		e.log.Warn("this node has been removed from the swarm, and is safe to switch off")
	case is.Leaving && !was.Leaving:
		e.log.Info("this node is handing over its seats; keep it on until it has been removed")
	case prev.Forming() && !next.Forming():
		e.log.Info("the swarm has formed", "seats", next.Seats())
	}
}
