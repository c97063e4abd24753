package p2p

import (
	"bufio"
	"net"
	"reflect"
	"sync"
	"sync/atomic"
	"syscall"
)

// batchedSocket lies beneath TLS. It gathers records into one write, and counts bytes.
type batchedSocket struct {
	net.Conn
	kernel syscall.RawConn // nil for a relayed connection
	up     *throttle
	reader *bufio.Reader // nil during the handshake, which anyone may start

	written, acknowledged, received atomic.Int64

	mu    sync.Mutex // TLS also writes while it reads
	batch []byte     // nil unless writes are being held
}

// newBatchedSocket throttles no relayed connection, since the one that carries it is.
func newBatchedSocket(conn net.Conn, limits throttles) *batchedSocket {
	socket := kernelSocket(conn)
	if socket == nil {
		return &batchedSocket{Conn: conn}
	}
	if limits.down != nil {
		limits.down.limitBuffer(socket)
		conn = throttledReader{conn, limits.down}
	}
	kernel, _ := socket.SyscallConn()
	return &batchedSocket{Conn: conn, kernel: kernel, up: limits.up}
}

type tcpSocket interface {
	syscall.Conn
	SetReadBuffer(bytes int) error
}

// kernelSocket looks for the socket under libp2p's wrappers. That of a pre-shared key
// has no method that leads to it, but embeds it as Conn.
func kernelSocket(conn net.Conn) tcpSocket {
	for conn != nil {
		if socket, ok := conn.(tcpSocket); ok {
			return socket
		}
		wrapper := reflect.Indirect(reflect.ValueOf(conn))
		if wrapper.Kind() != reflect.Struct || !wrapper.FieldByName("Conn").IsValid() {
			break
		}
		conn, _ = reflect.TypeAssert[net.Conn](wrapper.FieldByName("Conn"))
	}
	return nil
}

func (s *batchedSocket) Read(b []byte) (n int, err error) {
	if s.reader == nil {
		n, err = s.Conn.Read(b)
	} else {
		n, err = s.reader.Read(b)
	}
	s.received.Add(int64(n))
	return n, err
}

func (s *batchedSocket) Write(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.batch == nil {
		return s.write(b)
	}
	s.batch = append(s.batch, b...)
	return len(b), nil
}

func (s *batchedSocket) write(b []byte) (written int, err error) {
	for written < len(b) && err == nil {
		part := s.up.cut(b[written:])
		s.up.wait(len(part))
		var n int
		n, err = s.Conn.Write(part)
		s.written.Add(int64(n))
		written += n
	}
	return written, err
}

func (s *batchedSocket) hold(buffer []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batch = buffer
}

func (s *batchedSocket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.write(s.batch)
	s.batch = nil
	return err
}

// moved counts as sent what the other end has acknowledged, where the kernel tells.
func (s *batchedSocket) moved() Traffic {
	sent := s.written.Load()
	s.control(func(fd uintptr) { sent -= int64(unacknowledged(fd)) })
	// The kernel may hold part of a write that written lacks, and the total must not drop.
	for {
		if before := s.acknowledged.Load(); sent <= before || s.acknowledged.CompareAndSwap(before, sent) {
			return Traffic{Sent: max(sent, before), Received: s.received.Load()}
		}
	}
}

// limitUnsent bounds what the kernel queues beyond the bytes that are in flight.
func (s *batchedSocket) limitUnsent(bytes int) {
	s.control(func(fd uintptr) { setUnsentLimit(fd, bytes) })
}

func (s *batchedSocket) control(f func(fd uintptr)) {
	if s.kernel != nil {
		_ = s.kernel.Control(f) // fails only once the socket is closed
	}
}
