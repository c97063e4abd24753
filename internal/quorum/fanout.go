package quorum

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// FanOut bounds how many of one transfer's bodies move at once. TCP sends a few packets
// at a time however slow the line is, so many connections overflow a home router's
// queue, and some then get nothing through for so long that their seats seem dead.
type FanOut struct {
	client *Client
	way    Direction

	mu               sync.Mutex
	moving, waiting  int
	latestAdmittedAt time.Time
}

// FanOut returns the bound for a new transfer.
func (c *Client) FanOut(way Direction) *FanOut { return &FanOut{client: c, way: way} }

// Move runs a call that moves so many bytes with a peer, once the line can take another.
// If ctx ends first it runs the call all the same, which then fails.
func (f *FanOut) Move(ctx context.Context, peer sign.PublicKey, bytes int, call func()) {
	if bytes >= fanOutBytes && peer != f.client.Self() {
		f.add(0, 1)
		admitted := f.admit()
		for wait := readGap; !admitted && wake.Sleep(ctx, wait); wait = min(2*wait, TickTime) {
			admitted = f.admit()
		}
		if f.add(0, -1); admitted {
			defer f.add(-1, 0)
		}
	}
	call()
}

// Waiting reports whether some body has yet to start.
func (f *FanOut) Waiting() bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.waiting > 0
}

func (f *FanOut) add(moving, waiting int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.moving, f.waiting = f.moving+moving, f.waiting+waiting
}

func (f *FanOut) admit() bool {
	_, lastSecond := f.client.line.recent(time.Second)
	f.mu.Lock()
	defer f.mu.Unlock()
	stuck := lastSecond[f.way] < stuckBytes && time.Since(f.latestAdmittedAt) > time.Second
	if f.moving >= max(minFanOut, int(lastSecond[f.way]/connectionRate)) && !stuck {
		return false
	}
	f.moving, f.latestAdmittedAt = f.moving+1, time.Now()
	return true
}
