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

func (c *conn) Write(p []byte) (written int, err error) {
	for {
		_ = c.SetWriteDeadline(time.Now().Add(c.from.stall)) // fails only once closed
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

// resetOnClose makes the close an error for the client, not an end of file.
func (c *conn) resetOnClose() {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0) // fails only once closed
	}
}

func (c *conn) Close() error {
	c.closed.Do(func() { c.from.open.Add(-1) })
	return c.Conn.Close()
}
