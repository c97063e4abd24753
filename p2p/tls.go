package p2p

import (
	"bufio"
	"context"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	"github.com/libp2p/go-libp2p/p2p/net/upgrader"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

const (
	tlsRecordBytes  = 16 << 10
	readBufferBytes = 64 << 10
)

var batchBuffers = sync.Pool{New: func() any { return new([muxFrameBytes + tlsRecordBytes]byte) }}

// batchedTLS is libp2p's TLS, unchanged on the wire, with fewer system calls:
// crypto/tls alone makes a write and a read for every record.
type batchedTLS struct{ *libp2ptls.Transport }

func newBatchedTLS(id protocol.ID, key crypto.PrivKey, muxers []upgrader.StreamMuxer) (*batchedTLS, error) {
	t, err := libp2ptls.New(id, key, muxers)
	return &batchedTLS{t}, err
}

func (t *batchedTLS) SecureInbound(ctx context.Context, raw net.Conn, id peer.ID) (sec.SecureConn, error) {
	return secure(ctx, raw, id, t.Transport.SecureInbound)
}

func (t *batchedTLS) SecureOutbound(ctx context.Context, raw net.Conn, id peer.ID) (sec.SecureConn, error) {
	return secure(ctx, raw, id, t.Transport.SecureOutbound)
}

func secure(ctx context.Context, raw net.Conn, id peer.ID, handshake func(context.Context, net.Conn, peer.ID) (sec.SecureConn, error)) (sec.SecureConn, error) {
	socket := &batchedSocket{Conn: raw}
	conn, err := handshake(ctx, socket, id)
	if err != nil {
		return nil, err
	}
	socket.reader = bufio.NewReaderSize(raw, readBufferBytes)
	return &batchedConn{conn, socket}, nil
}

// batchedConn lies above TLS, and marks where a batch of records starts and ends.
type batchedConn struct {
	sec.SecureConn
	socket *batchedSocket
}

func (c *batchedConn) Write(b []byte) (int, error) {
	if len(b) <= tlsRecordBytes {
		return c.SecureConn.Write(b)
	}
	buffer := batchBuffers.Get().(*[muxFrameBytes + tlsRecordBytes]byte)
	defer batchBuffers.Put(buffer)
	c.socket.hold(buffer[:0])
	n, err := c.SecureConn.Write(b)
	if flushErr := c.socket.flush(); flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// Close skips TLS's closing alert, which would wait for a frozen peer. The
// frames above reveal any truncation.
func (c *batchedConn) Close() error { return c.socket.Close() }

// batchedSocket lies beneath TLS.
type batchedSocket struct {
	net.Conn
	reader *bufio.Reader // nil during the handshake, which anyone may start

	mu    sync.Mutex // TLS also writes while it reads
	batch []byte     // nil unless writes are being held
}

func (s *batchedSocket) Read(b []byte) (int, error) {
	if s.reader == nil {
		return s.Conn.Read(b)
	}
	return s.reader.Read(b)
}

func (s *batchedSocket) Write(b []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.batch == nil {
		return s.Conn.Write(b)
	}
	s.batch = append(s.batch, b...)
	return len(b), nil
}

func (s *batchedSocket) hold(buffer []byte) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.batch = buffer
}

func (s *batchedSocket) flush() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, err := s.Conn.Write(s.batch)
	s.batch = nil
	return err
}
