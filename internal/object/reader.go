package object

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"sync"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// span reads one range of a blob's plaintext in order.
type span struct {
	cursor   *cursor
	pos, end int64
	plain    io.Reader // nil until open
	first    []byte    // decrypted by open, and not yet read
	err      error
}

func (b *blob) span(ctx context.Context, offset, end int64, pace pace) *span {
	from, to := offset, end
	if b.top.flag != 0 {
		from, to = b.cipherRange(offset, end)
	}
	return &span{cursor: b.cursor(ctx, from, to, pace), pos: offset, end: end}
}

// open returns once the first byte has arrived and is known to decrypt.
func (s *span) open() error {
	if s.plain != nil || s.err != nil {
		return s.err
	}
	c := s.cursor
	if c.blob.top.flag == 0 {
		s.plain = c
		return s.fail(c.await())
	}
	var err error
	if s.plain, err = c.blob.decrypt(c, s.pos); err == nil {
		s.first = make([]byte, min(1, s.end-s.pos))
		_, err = io.ReadFull(s.plain, s.first)
	}
	return s.fail(err)
}

func (s *span) Read(p []byte) (n int, err error) {
	if s.pos == s.end {
		return 0, io.EOF
	}
	if err := s.open(); err != nil {
		return 0, err
	}
	p = p[:min(int64(len(p)), s.end-s.pos)]
	n = copy(p, s.first)
	s.first = s.first[n:]
	if n < len(p) {
		var more int
		more, err = s.plain.Read(p[n:])
		n += more
	}
	if s.pos += int64(n); s.pos == s.end {
		s.cursor.close()
		return n, nil
	}
	return n, s.fail(err)
}

// fail keeps the store's error as it was, and blames any other on the ciphertext.
func (s *span) fail(err error) error {
	if err != nil {
		s.cursor.close()
		if s.err = s.cursor.err; s.err == nil {
			s.err = s.cursor.blob.undecrypted(err)
		}
	}
	return s.err
}

// readAt returns a short range of a blob's plaintext.
func (b *blob) readAt(ctx context.Context, offset int64, length int, begun bool) ([]byte, error) {
	s := b.span(ctx, offset, offset+int64(length), pace{2, begun})
	defer s.cursor.close()
	data := make([]byte, length)
	_, err := io.ReadFull(s, data)
	return data, err
}

// Reader reads a file or a range of one. It returns io.EOF only at the end, and
// must be closed. Close may be called while another goroutine reads.
//
// It fetches ahead only within what Range or Expect announced. Beyond that it
// guesses: at most as much again as has been read since the last Seek.
type Reader struct {
	ctx    context.Context
	cancel context.CancelCauseFunc
	blob   *blob
	// The reader covers so many bytes of the blob's plaintext from base on.
	base, size int64

	mu   sync.Mutex
	pace pace
	pos  int64
	run  int64 // bytes read since the last jump
	span *span
}

func (b *blob) reader(ctx context.Context, base, size int64, pace pace) *Reader {
	ctx, cancel := context.WithCancelCause(ctx)
	return &Reader{ctx: ctx, cancel: cancel, blob: b, base: base, size: size, pace: pace}
}

// Expect announces that the next length bytes will be read, and returns once the
// first of them is at hand. Under http.ServeContent, call it from WriteHeader
// with the Content-Length of a single range or of the whole: an error can then
// still become the status.
func (r *Reader) Expect(length int64) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := context.Cause(r.ctx); err != nil {
		return err
	}
	if length = min(length, r.size-r.pos); length <= 0 {
		return nil
	}
	r.plan(length)
	return r.span.open()
}

// started returns a new reader once the first of all its bytes is at hand.
func (r *Reader) started() (*Reader, error) {
	if err := r.Expect(r.size); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) plan(length int64) {
	r.forget()
	r.span = r.blob.span(r.ctx, r.base+r.pos, r.base+r.pos+length, r.pace)
}

func (r *Reader) forget() {
	if r.span != nil {
		r.span.cursor.close()
		r.span = nil
	}
}

func (r *Reader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := context.Cause(r.ctx); err != nil {
		return 0, err
	}
	if r.pos >= r.size {
		return 0, io.EOF
	}
	if r.span == nil || r.span.pos == r.span.end {
		r.plan(min(max(int64(len(p)), r.run, allowanceBytes), r.size-r.pos))
	}
	n, err := r.span.Read(p)
	r.pos += int64(n)
	r.run += int64(n)
	r.pace.begun = r.pace.begun || n > 0
	return n, err
}

// WriteTo writes the rest to w, in larger steps than io.Copy would take.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	r.mu.Lock()
	rest := max(r.size-r.pos, 0)
	if rest > 0 && r.span == nil {
		r.plan(rest)
	}
	r.mu.Unlock()
	return copyN(w, r, rest)
}

// copyN copies rather than lend w a stripe, which a slow w would then sit on.
func copyN(w io.Writer, r io.Reader, n int64) (int64, error) {
	buf := pool.Get(int(max(1, min(n, allowanceBytes))))
	defer buf.Release()
	return io.CopyBuffer(struct{ io.Writer }{w}, io.LimitReader(r, n), buf.B)
}

// Seek fetches nothing.
func (r *Reader) Seek(offset int64, whence int) (int64, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += r.pos
	case io.SeekEnd:
		offset += r.size
	default:
		return 0, errors.New("seek: unknown origin")
	}
	if offset < 0 {
		return 0, fault.Malformed.Errorf("cannot seek to before the start")
	}
	if offset != r.pos {
		r.forget()
		r.pos, r.run = offset, 0
	}
	return offset, nil
}

// Close gives the reader's memory back. It never fails.
func (r *Reader) Close() error {
	r.cancel(fs.ErrClosed)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.forget()
	return nil
}
