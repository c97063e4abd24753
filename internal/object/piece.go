package object

import (
	"context"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// piece is part of one stripe on its way to a reader. If it lies unread while
// others wait for memory, it is cut short and the reader fetches the rest again.
type piece struct {
	length  int
	cancel  context.CancelFunc
	asked   chan struct{} // closed when it has its header, and goes on to its bytes
	arrived chan struct{}
	err     error // set before arrived closes

	mu     sync.Mutex
	lease  *lease
	buf    *pool.Buffer
	unread []byte
	timer  *time.Timer
	// due means that the reader has come to this piece. It then keeps a little
	// when it is cut, so that the slowest reader still advances.
	due     bool
	dropped bool
}

// startPiece asks for the bytes after the previous piece has, so that on a slow line
// they arrive in the order that they are read.
func startPiece(ctx context.Context, b *blob, at leaf, offset, length int, l *lease, due bool, previous *piece) *piece {
	ctx, cancel := context.WithCancel(ctx)
	p := &piece{length: length, cancel: cancel, asked: make(chan struct{}), arrived: make(chan struct{}), due: due}
	go func() {
		defer close(p.arrived)
		defer cancel()
		var buf *pool.Buffer
		err := b.findHeader(ctx, &at)
		if previous != nil {
			<-previous.asked
		}
		if close(p.asked); err == nil {
			buf, err = b.fetch(ctx, at, offset, length, int(l.bytes))
		}
		p.mu.Lock()
		defer p.mu.Unlock()
		p.lease, p.buf, p.unread, p.err = l, buf, buf.Bytes(), err
		switch {
		case err != nil || p.dropped:
			p.keep(0)
		case p.due && length <= allowanceBytes:
			l.release()
		default:
			l.shrink(length)
			p.timer = time.AfterFunc(holdTime, p.yield)
		}
	}()
	return p
}

func (p *piece) yield() {
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case p.dropped:
	case !p.lease.wanted():
		p.timer.Reset(holdTime)
	case p.due:
		p.keep(min(len(p.unread), allowanceBytes))
	default:
		p.keep(0)
	}
}

// keep gives back all memory, after copying so many unread bytes out of it.
func (p *piece) keep(bytes int) {
	kept := clone(p.unread[:bytes])
	p.buf.Release()
	p.lease.release()
	p.buf, p.unread = kept, kept.B
}

// await returns once the piece has arrived, and whether it had to wait.
func (p *piece) await(ctx context.Context) (waited bool, err error) {
	p.mu.Lock()
	p.due = true
	p.mu.Unlock()
	select {
	case <-p.arrived:
		return false, p.err
	default:
	}
	select {
	case <-p.arrived:
		return true, p.err
	case <-ctx.Done():
		return true, context.Cause(ctx)
	}
}

// take copies bytes out of a piece that has arrived, and reports if more are left.
func (p *piece) take(dst []byte) (n int, more bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n = copy(dst, p.unread)
	p.unread = p.unread[n:]
	return n, len(p.unread) > 0
}

func (p *piece) drop() {
	p.cancel()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.dropped = true
	if p.timer != nil {
		p.timer.Stop()
	}
	p.keep(0)
}
