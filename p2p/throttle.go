package p2p

import (
	"net"
	"os"
	"sync"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/time/rate"
)

// throttle holds all of a host's sockets to one rate, in one direction. Sockets take short turns
// in the order that they came, so a vote on one never waits for a share on another. Above the
// sockets it looks like a slow line, for which the frames and all time limits already adapt.
// A nil throttle lets everything pass.
type throttle struct {
	limiter *rate.Limiter
	turn    int // in bytes
}

func newThrottle(bytesPerSecond int64) *throttle {
	if bytesPerSecond <= 0 {
		return nil
	}
	t := &throttle{}
	t.limiter = rate.NewLimiter(rate.Limit(bytesPerSecond), 0)
	t.turn = min(max(t.bytesIn(turnTime), minTurnBytes), maxTurnBytes)
	t.limiter.SetBurst(max(t.bytesIn(burstTime), 2*t.turn))
	return t
}

func (t *throttle) bytesIn(d time.Duration) int {
	return int(min(float64(t.limiter.Limit())*d.Seconds(), 1<<30))
}

// cut returns as much of b as one turn takes.
func (t *throttle) cut(b []byte) []byte {
	if t == nil {
		return b
	}
	return b[:min(len(b), t.turn)]
}

// wait returns when so many bytes have had their turns.
func (t *throttle) wait(bytes int) {
	for ; t != nil && bytes > 0; bytes -= t.turn {
		time.Sleep(t.limiter.ReserveN(time.Now(), min(bytes, t.turn)).Delay())
	}
}

// limitBuffer keeps the kernel from taking much more than is read. That is what slows the
// sender down, and a vote would wait behind all that the kernel has taken.
func (t *throttle) limitBuffer(socket interface{ SetReadBuffer(int) error }) {
	if t != nil {
		_ = socket.SetReadBuffer(max(t.bytesIn(bufferTime), minBufferBytes)) // else only the delay is longer
	}
}

// throttles are a host's two.
type throttles struct{ up, down *throttle }

// throttledReader pays for bytes after it has read them, since it cannot know how many will come.
type throttledReader struct {
	net.Conn
	down *throttle
}

func (r throttledReader) Read(b []byte) (int, error) {
	n, err := r.Conn.Read(r.down.cut(b))
	r.down.wait(n)
	return n, err
}

// listenUDP opens a socket for QUIC.
func (ts throttles) listenUDP(network string, addr *net.UDPAddr) (net.PacketConn, error) {
	conn, err := net.ListenUDP(network, addr)
	if err != nil {
		return nil, err
	}
	if ts == (throttles{}) {
		return conn, nil
	}
	// QUIC queues several writes, so a vote would wait behind many batches of packets. This makes it
	// send one at a time. It holds for the whole process, since the library has no other switch.
	if ts.up != nil {
		_ = os.Setenv("QUIC_GO_DISABLE_GSO", "true") // else only the delay is longer
	}
	return &throttledUDP{UDPConn: conn, throttles: ts, batches: ipv4.NewPacketConn(conn)}, nil
}

// throttledUDP has every method by which QUIC moves packets. Those that arrive too fast overflow
// the socket's buffer as they would a router's, and their sender slows down.
type throttledUDP struct {
	*net.UDPConn
	throttles
	batches *ipv4.PacketConn
	// limited waits for the first read, because QUIC enlarges the buffer before that.
	limited sync.Once
}

func (c *throttledUDP) WriteTo(b []byte, to net.Addr) (int, error) {
	c.up.wait(len(b))
	return c.UDPConn.WriteTo(b, to)
}

func (c *throttledUDP) WriteMsgUDP(b, oob []byte, to *net.UDPAddr) (n, oobn int, err error) {
	c.up.wait(len(b))
	return c.UDPConn.WriteMsgUDP(b, oob, to)
}

func (c *throttledUDP) ReadFrom(b []byte) (int, net.Addr, error) {
	c.limited.Do(func() { c.down.limitBuffer(c) })
	n, from, err := c.UDPConn.ReadFrom(b)
	c.down.wait(n)
	return n, from, err
}

func (c *throttledUDP) ReadBatch(packets []ipv4.Message, flags int) (int, error) {
	c.limited.Do(func() { c.down.limitBuffer(c) })
	if c.down != nil {
		packets = packets[:min(len(packets), 1)]
	}
	n, err := c.batches.ReadBatch(packets, flags)
	if n > 0 {
		c.down.wait(packets[0].N)
	}
	return n, err
}
