package object

import (
	"cmp"
	"context"
	"io"
	"io/fs"
	"sync"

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
		from, to = b.cipherRange(ctx, offset, end)
	}
	if pace.requested {
		b.s.prefetcher.note(ctx, b, from, to)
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
		if err := s.confirmEnd(); err != nil {
			s.pos -= int64(n)
			return 0, s.fail(err)
		}
		s.cursor.close()
		return n, nil
	}
	return n, s.fail(err)
}

// confirmEnd checks that a file's last chunk is marked as the last, which
// it is not if the ciphertext was cut.
func (s *span) confirmEnd() error {
	top := s.cursor.blob.top
	if top.flag == 0 || cipherLength(s.end) != top.Length {
		return nil
	}
	if _, err := s.plain.Read(make([]byte, 1)); err != io.EOF {
		return cmp.Or(err, io.ErrUnexpectedEOF)
	}
	return nil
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
	r, err := b.reader(ctx, offset, int64(length), pace{begun: begun})
	if err != nil {
		return nil, err
	}
	defer r.Close()
	data := make([]byte, length)
	_, err = io.ReadFull(r, data)
	return data, err
}

// Reader reads a range of a file, and fetches ahead within it. It returns io.EOF
// only at the end, and must be closed. Close may be called while another
// goroutine reads.
type Reader struct {
	ctx    context.Context
	cancel context.CancelCauseFunc

	mu   sync.Mutex
	span *span
}

// reader returns once the first byte is at hand. If length is 0, b may be nil.
func (b *blob) reader(ctx context.Context, offset, length int64, pace pace) (*Reader, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	r := &Reader{ctx: ctx, cancel: cancel, span: &span{cursor: &cursor{}}}
	if length == 0 {
		return r, nil
	}
	pace.depth = cmp.Or(pace.depth, maxInFlight)
	r.span = b.span(ctx, offset, offset+length, pace)
	if err := r.span.open(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) Read(p []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := context.Cause(r.ctx); err != nil {
		return 0, err
	}
	return r.span.Read(p)
}

// WriteTo writes the rest to w, in larger steps than io.Copy would take.
func (r *Reader) WriteTo(w io.Writer) (int64, error) {
	r.mu.Lock()
	rest := r.span.end - r.span.pos
	r.mu.Unlock()
	return copyN(w, r, rest)
}

// copyN copies rather than lend w a stripe, which a slow w would then sit on.
func copyN(w io.Writer, r io.Reader, n int64) (int64, error) {
	buf := pool.Get(int(max(1, min(n, allowanceBytes))))
	defer buf.Release()
	return io.CopyBuffer(struct{ io.Writer }{w}, io.LimitReader(r, n), buf.B)
}

// Close gives the reader's memory back. It never fails.
func (r *Reader) Close() error {
	r.cancel(fs.ErrClosed)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.span.cursor.close()
	return nil
}
