package p2p

import (
	"sync"
	"time"
)

// pacer sizes a connection's frames, and with them its queues, by the rate at which it
// drains. A queue that suits a fast line holds a minute's worth on a slow one, and every
// vote, ping and small call would wait behind it.
//
// Frames start small, and double whenever several leave quickly. They shrink again when
// the connection is slow or idle, since the line may have changed meanwhile.
type pacer struct {
	mu    sync.Mutex
	frame int
	since time.Time
	sent  int // since then
}

// frameSize returns the largest frame to send now, header included.
func (p *pacer) frameSize() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	if elapsed := time.Since(p.since); elapsed > pacerPeriod {
		fitting := int(int64(p.sent) * int64(frameTime) / int64(elapsed))
		p.frame, p.since, p.sent = min(max(fitting, minMuxFrameBytes), muxFrameBytes), time.Now(), 0
	}
	return p.frame
}

// wrote notes bytes that the socket has taken.
func (p *pacer) wrote(bytes int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	// The socket takes its own queue's worth at once, so only more than that shows a rate.
	if p.sent += bytes; p.sent < 4*queuedFrames*p.frame {
		return
	}
	if time.Since(p.since) < 2*frameTime {
		p.frame = min(2*p.frame, muxFrameBytes)
	}
	p.since, p.sent = time.Now(), 0
}
