package p2p

import (
	"bufio"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"sync"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/core/sec"
	libp2pyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	libp2ptls "github.com/libp2p/go-libp2p/p2p/security/tls"
)

const (
	tlsRecordBytes  = 16 << 10
	readBufferBytes = 64 << 10
)

var batchBuffers = sync.Pool{New: func() any { return new([muxFrameBytes + tlsRecordBytes]byte) }}

// tlsTransport is libp2p's TLS, unchanged on the wire. It differs in two ways. It
// ignores the dates of certificates. And it makes fewer system calls: crypto/tls
// alone makes a write and a read for every record.
type tlsTransport struct {
	self      peer.ID
	identity  *libp2ptls.Identity
	throttles throttles
}

func (h *Host) newTLSTransport(_ protocol.ID, key crypto.PrivKey) (*tlsTransport, error) {
	self, err := peer.IDFromPrivateKey(key)
	if err != nil {
		return nil, err
	}
	identity, err := libp2ptls.NewIdentity(key, undatedCertificate())
	return &tlsTransport{self, identity, h.throttles}, err
}

func (*tlsTransport) ID() protocol.ID { return libp2ptls.ID }

func (t *tlsTransport) SecureInbound(ctx context.Context, raw net.Conn, id peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, raw, id, tls.Server)
}

func (t *tlsTransport) SecureOutbound(ctx context.Context, raw net.Conn, id peer.ID) (sec.SecureConn, error) {
	return t.secure(ctx, raw, id, tls.Client)
}

// secure accepts any peer if expected is empty.
func (t *tlsTransport) secure(ctx context.Context, raw net.Conn, expected peer.ID, side func(net.Conn, *tls.Config) *tls.Conn) (sec.SecureConn, error) {
	c := &batchedConn{socket: newBatchedSocket(raw, t.throttles), local: t.self}
	config, _ := t.identity.ConfigForPeer(expected)
	config.NextProtos = append([]string{libp2pyamux.ID}, config.NextProtos...)
	config.VerifyPeerCertificate = func(chain [][]byte, _ [][]*x509.Certificate) (err error) {
		if c.remoteKey, err = provenKey(chain); err != nil {
			return err
		}
		if c.remote, err = peer.IDFromPublicKey(c.remoteKey); err == nil && expected != "" && c.remote != expected {
			return sec.ErrPeerIDMismatch{Expected: expected, Actual: c.remote}
		}
		return err
	}
	conn := side(c.socket, config)
	if err := conn.HandshakeContext(ctx); err != nil {
		_ = raw.Close()
		return nil, err
	}
	if conn.ConnectionState().NegotiatedProtocol == libp2pyamux.ID {
		c.state = network.ConnectionState{StreamMultiplexer: libp2pyamux.ID, UsedEarlyMuxerNegotiation: true}
	}
	c.Conn, c.socket.reader = conn, bufio.NewReaderSize(c.socket.Conn, readBufferBytes)
	return c, nil
}

// provenKey makes all of libp2p's checks on a peer's certificate but that of its dates.
func provenKey(chain [][]byte) (crypto.PubKey, error) {
	if len(chain) != 1 {
		return nil, fmt.Errorf("it sent %d certificates, not one", len(chain))
	}
	cert, err := x509.ParseCertificate(chain[0])
	if err != nil {
		return nil, err
	}
	cert.NotBefore, cert.NotAfter = validFrom, validUntil
	return libp2ptls.PubKeyFromCertChain([]*x509.Certificate{cert})
}

// batchedConn lies above TLS, and marks where a batch of records starts and ends.
type batchedConn struct {
	net.Conn
	socket        *batchedSocket
	local, remote peer.ID
	remoteKey     crypto.PubKey
	state         network.ConnectionState
}

func (c *batchedConn) LocalPeer() peer.ID                 { return c.local }
func (c *batchedConn) RemotePeer() peer.ID                { return c.remote }
func (c *batchedConn) RemotePublicKey() crypto.PubKey     { return c.remoteKey }
func (c *batchedConn) ConnState() network.ConnectionState { return c.state }

func (c *batchedConn) Write(b []byte) (int, error) {
	if len(b) <= tlsRecordBytes {
		return c.Conn.Write(b)
	}
	buffer := batchBuffers.Get().(*[muxFrameBytes + tlsRecordBytes]byte)
	defer batchBuffers.Put(buffer)
	c.socket.hold(buffer[:0])
	n, err := c.Conn.Write(b)
	if flushErr := c.socket.flush(); flushErr != nil {
		return 0, flushErr
	}
	return n, err
}

// Close skips TLS's closing alert, which would wait for a frozen peer. The
// frames above reveal any truncation.
func (c *batchedConn) Close() error { return c.socket.Close() }
