package object

import (
	"context"
	"io"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
)

// cursor reads one range of a blob in order, and fetches ahead within it.
type cursor struct {
	ctx  context.Context
	blob *blob
	// Bytes before pos are read, and those before next are in the queue.
	pos, next, end int64
	queue          []*piece
	taken          int       // from the first piece
	since          time.Time // when the reader came to the first piece; zero before

	// window bounds a piece. It shrinks when one is cut, and grows back when the
	// reader keeps up or nobody else wants memory.
	window int
	// depth bounds the queue. It grows only when the reader has to wait, so a slow
	// reader fetches little that it may have to give up.
	depth, maxDepth int
	begun           bool
	err             error
}

func (b *blob) cursor(ctx context.Context, offset, end int64, pace pace) *cursor {
	return &cursor{
		ctx: ctx, blob: b, pos: offset, next: offset, end: end,
		window: encoding.MaxStripeSize, depth: 2, maxDepth: pace.depth, begun: pace.begun,
	}
}

// pace is how a reader uses the budget.
type pace struct {
	depth int
	// begun says that its transfer is under way.
	begun bool
	// requested says that a client chose the range, and may go on to the next.
	requested bool
}

// Read never returns io.ErrUnexpectedEOF, nor io.EOF before the range's end.
func (c *cursor) Read(p []byte) (int, error) {
	for len(p) > 0 {
		if c.pos == c.end {
			return 0, io.EOF
		}
		if err := c.await(); err != nil {
			return 0, err
		}
		n, more := c.queue[0].take(p)
		c.pos += int64(n)
		c.taken += n
		if !more {
			c.advance()
		}
		if n > 0 {
			return n, nil
		}
	}
	return 0, nil
}

// await returns once the next byte has arrived. After an error it holds nothing.
func (c *cursor) await() error {
	if c.err != nil || !c.since.IsZero() || c.pos == c.end {
		return c.err
	}
	if len(c.queue) == 0 {
		_, c.err = c.request(true)
	}
	if c.err == nil {
		c.readAhead()
		var waited bool
		if waited, c.err = c.queue[0].await(c.ctx); waited && c.begun {
			c.depth *= 2
		}
		if c.depth = min(c.depth, c.maxDepth); c.blob.s.store.Congested() {
			c.depth = min(c.depth, 2) // the rest would only hold memory
		}
	}
	if c.err != nil {
		c.close()
		return c.err
	}
	c.begun, c.since = true, time.Now()
	return nil
}

func (c *cursor) readAhead() {
	for c.next < c.end && len(c.queue) < c.depth {
		// An error comes again when the reader gets that far.
		if ok, _ := c.request(false); !ok {
			return
		}
	}
}

// request queues the next piece. Unless it is due, it takes only spare memory.
func (c *cursor) request(due bool) (bool, error) {
	at, err := c.blob.leafAt(c.ctx, c.next)
	if err != nil {
		return false, err
	}
	offset := int(c.next - at.start)
	length := int(min(at.Length-int64(offset), c.end-c.next, int64(c.window)))
	cost, budget := c.blob.cost(at, offset, length), c.blob.s.budget
	var l *lease
	if due {
		l, err = budget.borrow(c.ctx, cost, moving, c.begun)
	} else {
		l = budget.spare(cost, moving)
	}
	if l == nil {
		return false, err
	}
	var previous *piece
	if len(c.queue) > 0 {
		previous = c.queue[len(c.queue)-1]
	}
	c.queue = append(c.queue, startPiece(c.ctx, c.blob, at, offset, length, l, due, previous))
	c.next += int64(length)
	return true, nil
}

// advance leaves the first piece, which has no more to give.
func (c *cursor) advance() {
	first := c.queue[0]
	if c.taken < first.length {
		c.close()
		c.next, c.depth = c.pos, 1
		if c.taken > 0 {
			c.window = max(c.taken/2, allowanceBytes)
		}
	} else {
		if time.Since(c.since) < holdTime/2 || c.blob.s.budget.bulk.Load().waiting.Load() == 0 {
			c.window = min(2*c.window, encoding.MaxStripeSize)
		}
		first.drop()
		c.queue = c.queue[1:]
	}
	c.taken, c.since = 0, time.Time{}
}

func (c *cursor) close() {
	for _, p := range c.queue {
		p.drop()
	}
	c.queue = nil
}
