package gateway

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"time"
)

// listener counts connections and makes each of them notice a stall.
type listener struct {
	net.Listener
	limit int64
	stall time.Duration
	open  atomic.Int64
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		open := l.open.Add(1)
		c := &conn{Conn: accepted, from: l, excess: open > l.limit}
		if open <= 2*l.limit {
			return c, nil
		}
		c.Close()
	}
}

// conn fails a transfer that stops moving. It works below net/http because one
// read or write of a body there may span megabytes, and so hide slow progress.
type conn struct {
	net.Conn
	from *listener
	// excess marks a connection over the limit, kept only to be told so.
	excess bool
	closed sync.Once
	// stalled is set once a body has stopped coming.
	stalled atomic.Bool
	// hurried is set while a deadline from above applies to writes.
	hurried atomic.Bool

	mu       sync.Mutex
	awaiting bool
}

type connKey struct{}

// awaitBody says whether the client owes bytes. At other times net/http reads
// only to notice a hang-up, and that read must not time out.
func (c *conn) awaitBody(awaiting bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.awaiting && !awaiting {
		_ = c.SetReadDeadline(time.Time{}) // fails only once closed
	}
	c.awaiting = awaiting
}

func (c *conn) Read(p []byte) (int, error) {
	c.mu.Lock()
	awaiting := c.awaiting
	if awaiting {
		_ = c.SetReadDeadline(time.Now().Add(c.from.stall)) // fails only once closed
	}
	c.mu.Unlock()
	n, err := c.Conn.Read(p)
	if awaiting && errors.Is(err, os.ErrDeadlineExceeded) {
		c.stalled.Store(true)
	}
	return n, err
}

// SetWriteDeadline is called only for TLS, whose handshake and goodbye must not
// wait as long as a transfer may.
func (c *conn) SetWriteDeadline(t time.Time) error {
	c.hurried.Store(!t.IsZero())
	return c.Conn.SetWriteDeadline(t)
}

func (c *conn) Write(p []byte) (written int, err error) {
	if c.hurried.Load() {
		return c.Conn.Write(p)
	}
	for {
		_ = c.Conn.SetWriteDeadline(time.Now().Add(c.from.stall)) // fails only once closed
		n, err := c.Conn.Write(p[written:])
		written += n
		if n == 0 || !errors.Is(err, os.ErrDeadlineExceeded) {
			return written, err
		}
	}
}

// CloseWrite lets net/http end a reply without a reset that could overtake it.
func (c *conn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

// reset closes so that the client sees an error, and no end of file. That must
// come before TLS, above, can say an orderly goodbye.
func (c *conn) reset() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // fails only once closed
	}
	c.Close()
}

func (c *conn) Close() error {
	c.closed.Do(func() { c.from.open.Add(-1) })
	return c.Conn.Close()
}
