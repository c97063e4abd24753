package p2p

import (
	"sync"
	"sync/atomic"
)

// Traffic counts bytes exchanged with other nodes, frames included.
type Traffic struct{ Sent, Received int64 }

// Traffic returns the totals by Method.Name, and for "gossip".
func (h *Host) Traffic() map[string]Traffic {
	h.traffic.mu.Lock()
	defer h.traffic.mu.Unlock()
	totals := make(map[string]Traffic, len(h.traffic.byName))
	for name, c := range h.traffic.byName {
		totals[name] = Traffic{c.sent.Load(), c.received.Load()}
	}
	return totals
}

type counter struct{ sent, received atomic.Int64 }

type counters struct {
	mu     sync.Mutex
	byName map[string]*counter
}

func (c *counters) of(name string) *counter {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.byName[name] == nil {
		c.byName[name] = new(counter)
	}
	return c.byName[name]
}

// wireBytes is the length of the frame with all that follows it.
func (f frame) wireBytes() int64 { return int64(frameBytes + f.head + f.following()) }
