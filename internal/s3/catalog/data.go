package catalog

import (
	"bytes"
	"context"
	"crypto/cipher"
	"crypto/sha256"
	"errors"
	"io"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// Class returns the class of what is written without one.
func (c *Catalog) Class() encoding.Class { return c.opts.Class }

// Write reads r, which must end after size bytes, for an Update to refer to.
// Unless one has done so, the data is dropped when release is called.
func (c *Catalog) Write(ctx context.Context, r io.Reader, size int64) (data Data, release func(), err error) {
	return c.WriteIn(ctx, c.opts.Class, r, size)
}

// WriteIn is Write with a class. Data that travels in the log has the log's class.
func (c *Catalog) WriteIn(ctx context.Context, class encoding.Class, r io.Reader, size int64) (data Data, release func(), err error) {
	if err := c.Err(); err != nil {
		return nil, nil, err
	}
	if size <= c.tuning.inlineBytes {
		data, err := readLoose(r, size)
		return data, func() {}, err
	}
	var salt []byte
	if c.opts.Encrypt {
		salt = newSalt()
	}
	b, err := c.writeBlobIn(ctx, class, r, size, dataPin, salt)
	if err != nil {
		return nil, nil, c.explain(err)
	}
	return Data{{b, 0, size}}, c.releaser(b), nil
}

// readLoose asks for one byte too many, so that r gets to say how it ends.
func readLoose(r io.Reader, size int64) (Data, error) {
	buffer, filled := make([]byte, size+1), 0
	var err error
	for err == nil && filled < len(buffer) {
		var n int
		n, err = r.Read(buffer[filled:])
		filled += n
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	if int64(filled) != size {
		return nil, fault.Malformed.Errorf("the data is not the %d bytes announced", size)
	}
	return Data{{&blob{loose: buffer}, 0, size}}.Slice(0, size), nil
}

// writeBlob stores r under a pin of its own; size is 0 if unknown. The caller
// gets the first reference.
func (c *Catalog) writeBlob(ctx context.Context, r io.Reader, size int64, name string, salt []byte) (*blob, error) {
	return c.writeBlobIn(ctx, c.opts.Class, r, size, name, salt)
}

func (c *Catalog) writeBlobIn(ctx context.Context, class encoding.Class, r io.Reader, size int64, name string, salt []byte) (*blob, error) {
	generation := c.opts.Store.Generation()
	upload, err := c.opts.Store.Begin(ctx, time.Time{})
	if err != nil {
		return nil, err
	}
	defer upload.Abort()
	label, err := c.opts.Objects.Write(ctx, upload, cipher.StreamReader{S: c.keys.stream(salt, 0), R: r}, c.writeOptions(class, size))
	if err != nil {
		return nil, err
	}
	b := &blob{place: place{Pin: upload.ID(), Root: label.Root, Size: label.Size, Salt: salt, Generation: generation}}
	return b, c.seal(ctx, upload, b, name, label.Class, label.Kind)
}

// writeChecked is writeBlob for the copy of something that is to go. It reads the copy back.
func (c *Catalog) writeChecked(ctx context.Context, r io.Reader, size int64, name string, salt []byte) (*blob, error) {
	written, read := sha256.New(), sha256.New()
	b, err := c.writeBlob(ctx, io.TeeReader(r, written), size, name, salt)
	if err != nil {
		return nil, err
	}
	reader, err := c.Read(ctx, Data{{b, 0, b.Size}})
	if err == nil {
		_, err = reader.WriteTo(read)
		reader.Close()
	}
	if err == nil && !bytes.Equal(written.Sum(nil), read.Sum(nil)) {
		err = errors.New("it differs; test this machine's memory")
	}
	if err != nil {
		c.releaser(b)()
		return nil, fault.Unavailable.Errorf("the copy %s could not be read back, so the original stays: %w", b.Root, err)
	}
	return b, nil
}

// readWhole returns held data that is small enough for memory.
func (c *Catalog) readWhole(ctx context.Context, data Data) ([]byte, error) {
	reader, err := c.Read(ctx, data)
	if err != nil {
		return nil, err
	}
	defer reader.Close()
	whole := make([]byte, data.Size())
	_, err = io.ReadFull(reader, whole)
	return whole, err
}

// Reader reads data in order. The parts of a multipart object are often single
// stripes, so it opens the next extents ahead of time.
type Reader struct {
	catalog *Catalog
	ctx     context.Context
	cancel  context.CancelFunc
	// open starts with the extent being read, and unopened follows it.
	open     []*opening
	unopened Data
}

// opening is an extent whose reader or err is set once done is closed.
type opening struct {
	done   chan struct{}
	reader *object.Reader
	err    error
	stream cipher.Stream
	left   int64
}

// Read returns once the first byte is at hand. The data must be stored and held
// until the reader is closed.
func (c *Catalog) Read(ctx context.Context, data Data) (*Reader, error) {
	r := &Reader{catalog: c, unopened: data}
	r.ctx, r.cancel = context.WithCancel(stripe.WithOwnData(ctx))
	if _, err := r.front(); err != nil && len(data) > 0 {
		r.Close()
		return nil, err
	}
	return r, nil
}

// front returns the extent to read from, or io.EOF.
func (r *Reader) front() (*opening, error) {
	var ahead int64
	for _, o := range r.open {
		ahead += o.left
	}
	for len(r.unopened) > 0 && len(r.open) < aheadExtents && ahead <= aheadBytes {
		e := r.unopened[0]
		o := &opening{done: make(chan struct{}), stream: r.catalog.keys.stream(e.blob.Salt, e.offset), left: e.length}
		r.open, r.unopened, ahead = append(r.open, o), r.unopened[1:], ahead+e.length
		go func() {
			defer close(o.done)
			var stored *object.Object
			if stored, o.err = r.catalog.opts.Objects.Open(r.ctx, e.blob.Root); o.err == nil {
				o.reader, o.err = stored.Range(r.ctx, e.offset, e.length)
			}
		}()
	}
	if len(r.open) == 0 {
		return nil, io.EOF
	}
	<-r.open[0].done
	return r.open[0], r.open[0].err
}

func (r *Reader) Read(p []byte) (int, error) {
	o, err := r.front()
	if err != nil {
		return 0, err
	}
	n, err := o.reader.Read(p)
	o.stream.XORKeyStream(p[:n], p[:n])
	if o.left -= int64(n); o.left == 0 {
		r.open = r.open[1:]
		return n, o.reader.Close()
	}
	return n, err
}

// WriteTo writes the rest to w, in larger steps than io.Copy would take.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	left := r.unopened.Size()
	for _, o := range r.open {
		left += o.left
	}
	buffer := pool.Get(int(min(left+1, copyBytes)))
	defer buffer.Release()
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, buffer.B)
}

// Close gives the reader's memory back.
func (r *Reader) Close() {
	r.cancel()
	for _, o := range r.open {
		if <-o.done; o.err == nil {
			o.reader.Close()
		}
	}
	r.open, r.unopened = nil, nil
}
