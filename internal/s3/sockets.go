package s3

import (
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"
)

// sockets tracks listeners and connections, so that Close can end them all.
type sockets struct {
	sent, received prometheus.Counter

	mu        sync.Mutex
	closed    bool
	listeners []net.Listener
	conns     map[*conn]struct{}
	served    sync.WaitGroup
}

func (s *sockets) watch(l net.Listener) (net.Listener, bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.listeners = append(s.listeners, l)
	return listener{l, s}, !s.closed
}

func (s *sockets) stopListening() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for _, l := range s.listeners {
		l.Close()
	}
}

// hangUp breaks every connection, and waits until the server has let go of it.
func (s *sockets) hangUp() {
	s.mu.Lock()
	for c := range s.conns {
		c.socket().Close()
	}
	s.mu.Unlock()
	s.served.Wait()
}

type listener struct {
	net.Listener
	sockets *sockets
}

func (l listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	// The server would give up for good, where clients need only hang up.
	for isShortage(err) {
		time.Sleep(acceptPause)
		accepted, err = l.Listener.Accept()
	}
	if err != nil {
		return nil, err
	}
	s := l.sockets
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		accepted.Close()
		return nil, net.ErrClosed
	}
	if s.conns == nil {
		s.conns = map[*conn]struct{}{}
	}
	c := &conn{Conn: accepted, sockets: s}
	s.conns[c] = struct{}{}
	s.served.Add(1)
	return c, nil
}

// isShortage reports whether the process or the system is out of files or buffers.
func isShortage(err error) bool {
	errno, _ := errors.AsType[syscall.Errno](err)
	return errno == syscall.EMFILE || errno == syscall.ENFILE || errno == syscall.ENOBUFS || errno == syscall.ENOMEM
}

type conn struct {
	net.Conn
	sockets *sockets
	asked   bool
}

func overTLS(c net.Conn) bool {
	watched, ok := c.(*conn)
	return ok && watched.socket() != watched.Conn
}

// socket returns what lies under any TLS. Closing that never waits for the client.
func (c *conn) socket() net.Conn {
	if secure, ok := c.Conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return c.Conn
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.asked = c.asked || n > 0
	c.sockets.received.Add(float64(n))
	return n, err
}

// Write limits each step of a response, where the server could only limit the whole.
func (c *conn) Write(p []byte) (int, error) {
	if !c.asked {
		// A client that opened a spare connection would take the notice of its timeout
		// for the answer to its next request.
		return 0, net.ErrClosed
	}
	if err := c.SetWriteDeadline(time.Now().Add(stallTimeout)); err != nil {
		return 0, err
	}
	n, err := c.Conn.Write(p)
	c.sockets.sent.Add(float64(n))
	return n, err
}

func (c *conn) Close() error {
	err := c.Conn.Close() // outside the lock, since TLS first says farewell
	s := c.sockets
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, open := s.conns[c]; open {
		delete(s.conns, c)
		s.served.Done()
	}
	return err
}
