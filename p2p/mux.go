package p2p

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	libp2pyamux "github.com/libp2p/go-libp2p/p2p/muxer/yamux"
	"github.com/libp2p/go-yamux/v5"

	"github.com/avidp2p/avidp2p/internal/wake"
)

// The parts of the yamux specification that muxSocket reads.
const (
	muxHeaderBytes   = 12
	muxPayloadBytes  = muxFrameBytes - muxHeaderBytes
	muxData          = 0
	muxWindowUpdate  = 1
	muxPing          = 2
	muxSYN, muxReset = 1, 8
)

type muxHeader [muxHeaderBytes]byte

func (h *muxHeader) has(flag byte) bool {
	return (h[1] == muxData || h[1] == muxWindowUpdate) && h[3]&flag != 0
}

func (h *muxHeader) stream() uint32 { return binary.BigEndian.Uint32(h[4:]) }

func (h *muxHeader) payload() int64 {
	if h[1] != muxData {
		return 0
	}
	return int64(binary.BigEndian.Uint32(h[8:]))
}

// muxer is yamux with windows that hold a whole share. yamux bounds memory only
// by the window of each stream, so muxer watches the frames go by and bounds
// the bytes that are really queued, in each direction.
type muxer struct{ host *Host }

func (m muxer) NewConn(conn net.Conn, isServer bool, _ network.PeerScope) (network.MuxedConn, error) {
	secured, ok := conn.(*batchedConn)
	if !ok {
		return nil, errors.New("the connection is not authenticated")
	}
	config := *libp2pyamux.DefaultTransport.Config()
	config.InitialStreamWindowSize, config.MaxStreamWindowSize = windowBytes, windowBytes
	if m.host.throttles != (throttles{}) {
		config.InitialStreamWindowSize = throttledWindowBytes
	}
	config.MaxMessageSize = muxFrameBytes
	config.EnableKeepAlive, config.ConnectionWriteTimeout = false, 2*memberLimits.stall
	config.MaxIncomingStreams = uint32(2 * memberLimits.streams)

	id := secured.RemotePeer()
	socket := &muxSocket{Conn: conn, raw: secured.socket, sent: wake.New(), closed: make(chan struct{})}
	socket.ledger = newLedger(func() *meter { return &m.host.tierOf(id).unread }, func() { _ = socket.Close() })
	start := yamux.Client
	if isServer {
		start = yamux.Server
	}
	session, err := start(socket, &config, nil)
	if err != nil {
		socket.ledger.close()
		return nil, err
	}
	go socket.keepAlive()
	return &muxConn{libp2pyamux.NewMuxedConn(session), session, socket}, nil
}

// muxSocket lies beneath yamux.
type muxSocket struct {
	net.Conn
	raw    *batchedSocket
	ledger *ledger

	header muxHeader // being read
	filled int       // bytes of header
	left   int64     // of the payload being read

	pacer       pacer
	pinging     atomic.Bool
	writing     sync.Mutex // keeps a ping out of a frame
	unsentLimit int        // as the kernel has it

	queued    atomic.Int64 // payload bytes that yamux has yet to write
	sent      wake.Signal
	closed    chan struct{}
	closeOnce sync.Once
}

func (s *muxSocket) Read(b []byte) (int, error) {
	if s.left > 0 {
		n, err := s.Conn.Read(b[:min(int64(len(b)), s.left)])
		s.left -= int64(n)
		return n, err
	}
	n, err := s.Conn.Read(b[:min(len(b), muxHeaderBytes-s.filled)])
	if s.filled += copy(s.header[s.filled:], b[:n]); s.filled < muxHeaderBytes {
		return n, err
	}
	s.filled, s.left = 0, s.header.payload()
	if s.header.has(muxSYN) {
		s.ledger.open(s.header.stream())
	}
	// An error must come without bytes, or a full read would ignore it.
	if s.left > muxFrameBytes {
		return 0, errors.New("a multiplexer frame is over the limit")
	}
	if s.left > 0 && !s.ledger.charge(s.header.stream(), s.left) {
		return 0, net.ErrClosed
	}
	return n, err
}

// Write is given one whole frame at a time.
func (s *muxSocket) Write(b []byte) (int, error) {
	if len(b) < muxHeaderBytes {
		return 0, io.ErrShortWrite
	}
	header := (*muxHeader)(b)
	if header.has(muxReset) { // covers the streams that yamux refuses by itself
		s.ledger.drop(header.stream())
	}
	s.writing.Lock()
	defer s.writing.Unlock()
	limit := queuedFrames * s.pacer.frameSize()
	if limit != s.unsentLimit {
		s.unsentLimit = limit
		s.raw.limitUnsent(limit)
	}
	n, err := s.Conn.Write(b)
	s.pacer.wrote(n)
	if s.queued.Add(-header.payload()) < int64(limit) {
		s.sent.Send()
	}
	return n, err
}

func (s *muxSocket) full() bool { return s.queued.Load() >= int64(queuedFrames*s.pacer.frameSize()) }

func (s *muxSocket) Close() error {
	s.closeOnce.Do(func() {
		close(s.closed)
		s.ledger.close()
	})
	return s.Conn.Close()
}

// muxConn and muxStream lie above yamux.
type muxConn struct {
	network.MuxedConn
	session *yamux.Session
	socket  *muxSocket
}

// As lets movedOn reach the socket through libp2p's layers.
func (c *muxConn) As(target any) bool {
	if socket, ok := target.(**batchedSocket); ok {
		*socket = c.socket.raw
		return true
	}
	return c.MuxedConn.As(target)
}

func (c *muxConn) OpenStream(ctx context.Context) (network.MuxedStream, error) {
	s, err := c.session.OpenStream(ctx)
	if err != nil {
		return nil, muxError(err)
	}
	c.socket.ledger.open(s.StreamID())
	return &muxStream{Stream: s, socket: c.socket, ended: make(chan struct{})}, nil
}

func (c *muxConn) AcceptStream() (network.MuxedStream, error) {
	s, err := c.session.AcceptStream()
	if err != nil {
		return nil, muxError(err)
	}
	return &muxStream{Stream: s, socket: c.socket, ended: make(chan struct{})}, nil
}

type muxStream struct {
	*yamux.Stream
	socket  *muxSocket
	ended   chan struct{}
	endOnce sync.Once
}

func (s *muxStream) Read(b []byte) (int, error) {
	n, err := s.Stream.Read(b)
	if n > 0 {
		s.socket.ledger.refund(s.StreamID(), int64(n))
	}
	return n, muxError(err)
}

// Write lets small messages pass the bulk data that waits for the socket.
func (s *muxStream) Write(b []byte) (written int, err error) {
	for written < len(b) && err == nil {
		if len(b) > min(callBytes, s.socket.pacer.frameSize()) && s.socket.full() {
			s.awaitRoom()
		}
		n := len(b) - written
		if len(b) > callBytes {
			n = min(n, s.socket.pacer.frameSize()-muxHeaderBytes)
		}
		n, err = s.Stream.Write(b[written : written+n])
		s.socket.queued.Add(int64(n))
		written += n
	}
	return written, muxError(err)
}

// awaitRoom returns early when the next write is sure to fail.
func (s *muxStream) awaitRoom() {
	defer s.socket.sent.Send() // this writer may yet block on its window
	for s.socket.full() {
		select {
		case <-s.socket.sent:
		case <-s.ended:
			return
		case <-s.socket.closed:
			return
		}
	}
}

func (s *muxStream) end() {
	s.endOnce.Do(func() {
		_ = s.SetWriteDeadline(time.Unix(1, 0))
		close(s.ended)
		s.socket.ledger.drop(s.StreamID())
	})
}

func (s *muxStream) Close() error {
	s.end()
	return s.Stream.Close()
}

func (s *muxStream) Reset() error { return s.ResetWithError(network.StreamNoError) }

func (s *muxStream) ResetWithError(code network.StreamErrorCode) error {
	s.end()
	return s.Stream.ResetWithError(uint32(code))
}

// muxError gives yamux's errors the types that the rest of libp2p looks for.
func muxError(err error) error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*yamux.StreamError](err); ok {
		return &network.StreamError{Remote: e.Remote, ErrorCode: network.StreamErrorCode(e.ErrorCode)}
	}
	if e, ok := errors.AsType[*yamux.GoAwayError](err); ok {
		return &network.ConnError{Remote: e.Remote, ErrorCode: network.ConnErrorCode(e.ErrorCode)}
	}
	if errors.Is(err, yamux.ErrStreamReset) {
		return fmt.Errorf("%w: the connection was lost", network.ErrReset)
	}
	return err
}
