package client

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/url"
	"sync"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// A cut costs the pieces that are on their way. They are therefore at most this part of the
	// upload, or of what has been read of one whose size is unknown.
	windowShare = 8
	// That much keeps a link with 50 ms round trips busy.
	maxWindowBytes = 64 << 20
	// A piece is read in steps of this, so that progress shows.
	readBytes = 1 << 20
)

// sender sends the pieces of one run. Its methods are for the goroutine that reads the source.
type sender struct {
	t      *transfer
	upload api.Upload
	// ctx ends with the first piece that fails for good.
	ctx    context.Context
	cancel context.CancelCauseFunc
	stamp  func(path string) string

	// A plain upload has a code and stripes, and an encrypted one blobs.
	code    encoding.Code
	stripes map[string]bool
	blobs   *blobIndex

	// expected is the upload's size if known, and started what has been read of it.
	expected, started int64
	flights           []flight
	flying            int64
}

type flight struct {
	bytes  int64
	landed chan struct{}
}

func newSender(t *transfer, upload api.Upload, o PutOptions, stamp func(string) string) (*sender, error) {
	s := &sender{t: t, upload: upload, stamp: stamp, stripes: map[string]bool{}, expected: o.Size}
	class, err := encoding.ParseClass(upload.Class)
	if err == nil {
		s.code, err = encoding.NewCode(class, upload.Seats, upload.Needed)
	}
	if err != nil || min(upload.PieceBytes, upload.PackPieceBytes) < 1 || max(upload.PieceBytes, upload.PackPieceBytes) > s.code.StripeSize() {
		return nil, newError(fault.Other, "%s stores in a way that this client does not know; upgrade it", t.client.Load().base)
	}
	for _, cid := range upload.Stripes {
		s.stripes[cid] = true
	}
	if o.Encrypt {
		s.blobs = newBlobIndex(upload.Blobs)
	}
	s.upload.Stripes, s.upload.Blobs = nil, nil
	s.ctx, s.cancel = context.WithCancelCause(t.ctx)
	return s, nil
}

// start does the work for a piece in the background, once the window has room for it.
func (s *sender) start(bytes int, work func() error) error {
	s.started += int64(bytes)
	window := min(max(max(s.expected, s.started)/windowShare, int64(s.upload.PieceBytes)), maxWindowBytes)
	if err := s.awaitRoom(window - int64(bytes)); err != nil {
		return err
	}
	f := flight{int64(bytes), make(chan struct{})}
	s.flights, s.flying = append(s.flights, f), s.flying+f.bytes
	go func() {
		defer close(f.landed)
		if err := work(); err != nil {
			s.cancel(err)
		} else {
			s.t.advance()
		}
	}()
	return nil
}

func (s *sender) awaitRoom(most int64) error {
	for len(s.flights) > 0 && s.flying > most {
		<-s.flights[0].landed
		s.flights, s.flying = s.flights[1:], s.flying-s.flights[0].bytes
	}
	return context.Cause(s.ctx)
}

// drain waits until every piece is stored.
func (s *sender) drain() error { return s.awaitRoom(0) }

// put stores a piece, and takes over data, which is nil for a copy.
func (s *sender) put(query url.Values, data *pool.Buffer) (piece api.Piece, _ error) {
	lent := &lentBuffer{buffer: data}
	defer lent.release()
	err := s.t.retry(s.ctx, func(c *Client) error {
		request, err := c.request(s.ctx, http.MethodPut, uploadPath(s.upload), query, nil)
		if err != nil {
			return err
		}
		if data != nil {
			request.ContentLength, request.Body = int64(len(data.B)), io.NopCloser(&lentReader{lent, bytes.NewReader(data.B), s.t})
		}
		piece, err = decode[api.Piece](c, request)
		return err
	})
	return piece, err
}

// lentBuffer guards a buffer that net/http may go on reading after a request has failed.
type lentBuffer struct {
	mu       sync.RWMutex
	buffer   *pool.Buffer
	released bool
}

func (b *lentBuffer) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.buffer.Release()
	b.released = true
}

type lentReader struct {
	from *lentBuffer
	r    io.Reader
	t    *transfer
}

func (r *lentReader) Read(p []byte) (int, error) {
	r.from.mu.RLock()
	defer r.from.mu.RUnlock()
	if r.from.released {
		return 0, io.ErrClosedPipe
	}
	r.t.moves.Add(1)
	return r.r.Read(p)
}

// sendPlain takes over data. Only its CID shows that the swarm has these very bytes, and to work
// that out takes as long as to encode them. So it is not done if there is nothing to find.
func (s *sender) sendPlain(item *api.Item, data *pool.Buffer) error {
	return s.start(len(data.B), func() error {
		if len(s.stripes) > 0 {
			encoded, err := kzgfree.Commit(s.code, kzgfree.Data, data.B)
			if err != nil {
				return err
			}
			item.CID = encoded.Header().CID().String()
			if encoded.Release(); s.stripes[item.CID] {
				data.Release()
				return nil
			}
		}
		piece, err := s.put(nil, data)
		item.CID = piece.CID
		return err
	})
}

// content cuts a large file, a pack or a whole object into pieces.
type content struct {
	s    *sender
	path string
	pack bool
	// expected is its size if known, and else 0.
	expected, size int64
	// buffer is the piece that is being filled. A full one waits until it is known whether it is the last.
	buffer *pool.Buffer
	used   int
	pieces []*api.Item
	// matcher is set if it is encrypted.
	matcher *matcher
}

func (s *sender) content(path string, size int64, pack bool) *content {
	c := &content{s: s, path: path, pack: pack, expected: max(size, 0)}
	if s.blobs != nil {
		c.matcher = &matcher{s: s, content: c, stamp: sync.OnceValue(func() string { return s.stamp(path) })}
	}
	return c
}

func (c *content) readAll(r io.Reader) error {
	if err := c.read(r); err != nil {
		return err
	}
	return c.finish()
}

// read adds all of r.
func (c *content) read(r io.Reader) error {
	for next := make([]byte, 1); ; {
		var n int
		var err error
		if room := c.buffer.Bytes()[c.used:]; len(room) > 0 {
			n, err = r.Read(room[:min(len(room), readBytes)])
		} else if n, err = r.Read(next); n > 0 {
			if err := c.nextBuffer(); err != nil {
				return err
			}
			c.buffer.B[0] = next[0]
		}
		c.used, c.size = c.used+n, c.size+int64(n)
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func (c *content) nextBuffer() error {
	if err := c.flush(false); err != nil {
		return err
	}
	size := c.s.upload.PieceBytes
	if c.pack {
		size = c.s.upload.PackPieceBytes
	} else if c.expected > c.size {
		size = int(min(int64(size), c.expected-c.size))
	}
	c.buffer = pool.Get(size)
	return nil
}

func (c *content) finish() error { return c.flush(true) }

func (c *content) flush(last bool) error {
	if c.buffer == nil {
		return context.Cause(c.s.ctx)
	}
	data, item := c.buffer, &api.Item{Type: api.ItemPiece}
	data.B = data.B[:c.used]
	c.buffer, c.used, c.pieces = nil, 0, append(c.pieces, item)
	if c.matcher == nil {
		return c.s.sendPlain(item, data)
	}
	err := c.matcher.send(data, last)
	if last {
		c.matcher = nil
	}
	return err
}
