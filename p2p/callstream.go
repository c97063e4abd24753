package p2p

import (
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// Segments smaller than this are gathered, since each write costs a system call.
const gatherBytes = 32 << 10

var (
	errStalled    = errors.New("the transfer stalled")
	errOutOfOrder = errors.New("a frame came out of order")

	gatherBuffers = sync.Pool{New: func() any { return new([muxFrameBytes / 2]byte) }}
)

// callStream carries frames on one stream, for one call at a time. One goroutine may
// read while another writes.
type callStream struct {
	stream network.Stream
	rw     io.ReadWriter // stream, or a protocol negotiation wrapped around it
	bodies countedReader // rw, for reading bodies

	readTimer, writeTimer stallTimer
	stalled               atomic.Bool
	header                [frameBytes]byte
	idleSince             time.Time // while pooled
}

// newCallStream adds the bytes of the bodies that it reads to bodyBytes, which all of a
// peer's streams share. Only those excuse a slow read: pings, gossip and heads do not.
func newCallStream(s network.Stream, rw io.ReadWriter, stall time.Duration, bodyBytes *atomic.Int64) *callStream {
	w := &callStream{stream: s, rw: rw, bodies: countedReader{rw, bodyBytes}}
	giveUp := func() {
		w.stalled.Store(true)
		w.abort()
	}
	w.readTimer = stallTimer{period: stall / 2, giveUp: giveUp, moved: bodyBytes.Load}
	w.writeTimer = stallTimer{period: stall / 2, giveUp: giveUp, moved: func() int64 { return movedOn(s.Conn()).Sent }}
	return w
}

// abort fails every read and write, now and later. It never blocks, although a
// reset does when the peer is frozen and the connection's queue is full.
func (w *callStream) abort() {
	_ = w.stream.SetDeadline(time.Unix(1, 0))
	go func() { _ = w.stream.Reset() }()
}

func (w *callStream) explain(err error) error {
	if err != nil && w.stalled.Load() {
		return errStalled
	}
	return err
}

// readFrame waits for as long as it takes.
func (w *callStream) readFrame() (frame, error) {
	if _, err := io.ReadFull(w.rw, w.header[:]); err != nil {
		return frame{}, w.explain(err)
	}
	return parseFrame(w.header)
}

func (w *callStream) read(from io.Reader, b []byte) error {
	defer w.readTimer.stop()
	for len(b) > 0 {
		w.readTimer.start()
		n, err := io.ReadFull(from, b[:min(len(b), chunkBytes)])
		if err != nil {
			return w.explain(err)
		}
		b = b[n:]
	}
	return nil
}

func (w *callStream) readHead(size int) ([]byte, error) {
	head := make([]byte, size)
	return head, w.read(w.rw, head)
}

func (w *callStream) readBody(size int) (*Buffer, error) {
	body := pool.Get(size)
	if err := w.read(&w.bodies, body.B); err != nil {
		body.Release()
		return nil, err
	}
	return body, nil
}

// discard drops what follows a frame that was refused.
func (w *callStream) discard(size int) error { return w.skip(w.rw, size) }

// discardBody drops a body that came too early. It takes up the line like any other.
func (w *callStream) discardBody(size int) error { return w.skip(&w.bodies, size) }

func (w *callStream) skip(from io.Reader, size int) error {
	defer w.readTimer.stop()
	for ; size > 0; size -= chunkBytes {
		w.readTimer.start()
		if _, err := io.CopyN(io.Discard, from, int64(min(size, chunkBytes))); err != nil {
			return w.explain(err)
		}
	}
	return nil
}

// send writes a frame, its head and its body. A small call takes one write.
func (w *callStream) send(f frame, head []byte, body ...[]byte) error {
	defer w.writeTimer.stop()
	scratch := gatherBuffers.Get().(*[muxFrameBytes / 2]byte)
	defer gatherBuffers.Put(scratch)
	gathered := f.append(scratch[:0])
	for i := -1; i < len(body); i++ {
		segment := head
		if i >= 0 {
			segment = body[i]
		}
		large := len(segment) >= gatherBytes
		if large || len(gathered)+len(segment) > cap(gathered) {
			if err := w.write(gathered); err != nil {
				return err
			}
			gathered = gathered[:0]
		}
		if !large {
			gathered = append(gathered, segment...)
		} else if err := w.write(segment); err != nil {
			return err
		}
	}
	return w.write(gathered)
}

func (w *callStream) write(b []byte) error {
	for len(b) > 0 {
		w.writeTimer.start()
		n, err := w.rw.Write(b[:min(len(b), chunkBytes)])
		if err != nil {
			return w.explain(err)
		}
		b = b[n:]
	}
	return nil
}
