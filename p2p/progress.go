package p2p

import (
	"encoding/binary"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/quic-go/quic-go"
)

// Moved returns the bytes that a node has got from this host, and this host from it, on
// their open connections. Unlike Traffic, it grows while a body is under way, and leaves
// out what only lies in a queue. It drops when a connection closes.
func (h *Host) Moved(key PublicKey) (total Traffic) {
	for _, conn := range h.network.ConnsToPeer(PeerID(key)) {
		moved := movedOn(conn)
		total.Sent, total.Received = total.Sent+moved.Sent, total.Received+moved.Received
	}
	return total
}

func movedOn(conn network.Conn) Traffic {
	var socket *batchedSocket
	var overQUIC *quic.Conn
	switch {
	case conn.As(&socket):
		return socket.moved()
	case conn.As(&overQUIC):
		stats := overQUIC.ConnectionStats()
		return Traffic{Sent: int64(stats.BytesSent), Received: int64(stats.BytesReceived)}
	}
	return Traffic{}
}

// keepAlive closes a connection on which nothing moves. It replaces yamux's, which
// insists on a prompt answer to its ping however many bytes arrive meanwhile.
//
// It counts ticks, not time, so that a host that was itself frozen blames nobody.
func (s *muxSocket) keepAlive() {
	ticker := time.NewTicker(keepAliveTick)
	defer ticker.Stop()
	var before Traffic
	for silent := time.Duration(0); ; {
		select {
		case <-s.closed:
			return
		case <-ticker.C:
		}
		now := s.raw.moved()
		receiving := now.Received-before.Received >= minMuxFrameBytes
		// The kernel of a frozen peer still takes pings, so those do not count.
		if silent += keepAliveTick; now.Received > before.Received || now.Sent-before.Sent >= minMuxFrameBytes {
			silent = 0
		}
		before = now
		switch {
		case silent >= keepAliveInterval+keepAliveTimeout:
			_ = s.Close()
		case silent == keepAliveInterval, receiving:
			// A sender of the first release hangs up unless it hears something.
			s.ping()
		}
	}
}

// ping goes round yamux, which allows one at a time. yamux ignores the answer.
func (s *muxSocket) ping() {
	if s.pinging.Swap(true) {
		return
	}
	go func() {
		defer s.pinging.Store(false)
		header := muxHeader{1: muxPing, 3: muxSYN}
		binary.BigEndian.PutUint32(header[8:], ^uint32(0))
		if _, err := s.Write(header[:]); err != nil {
			_ = s.Close()
		}
	}()
}

type countedReader struct {
	from  io.Reader
	total *atomic.Int64
}

func (r *countedReader) Read(b []byte) (int, error) {
	n, err := r.from.Read(b)
	r.total.Add(int64(n))
	return n, err
}

// stallTimer gives up on a chunk that does not move. Streams share a line, so one may wait
// its turn for a while: to read while the peer's bodies arrive, and to write while the
// connection drains.
type stallTimer struct {
	period time.Duration // half of the limit
	moved  func() int64
	giveUp func()

	mu     sync.Mutex
	timer  *time.Timer
	armed  bool
	checks int
	before int64
}

func (t *stallTimer) start() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.armed, t.checks = true, 0
	if t.timer == nil {
		t.timer = time.AfterFunc(t.period, t.check)
	} else {
		t.timer.Reset(t.period)
	}
}

func (t *stallTimer) stop() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.armed {
		t.armed = false
		t.timer.Stop()
	}
}

func (t *stallTimer) check() {
	now := t.moved()
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.armed {
		return
	}
	// The first check only takes the reading, which would cost every chunk a system call.
	if t.checks++; t.checks > 1 && now-t.before < minProgressBytes || t.checks >= 2*maxStallFactor {
		t.giveUp()
		return
	}
	t.before = now
	t.timer.Reset(t.period)
}
