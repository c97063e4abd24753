package object

import (
	"io"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/pool"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// firstBufferBytes is where the buffer of a stream of unknown length starts.
const firstBufferBytes = 4 << 10

// stream cuts bytes into data stripes, sends each as soon as it is full, and
// builds the index tree above them. The caller must call discard.
type stream struct {
	t      *transfer
	flag   kzgfree.Kind
	chunk  int   // the length of every data stripe but the last
	total  int64 // the exact length to come, or 0 if unknown
	use    use
	fanOut int

	buf   *pool.Buffer
	lease *lease // nil while buf is within the allowance
	used  int
	sent  int64
	// levels holds, by height, the stripes that no index lists yet.
	levels [][]*future
}

func (t *transfer) stream(flag kzgfree.Kind, chunk int, total int64) *stream {
	return &stream{t: t, flag: flag, chunk: chunk, total: total, use: filling, fanOut: maxFanOut}
}

func (s *stream) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if s.used == len(s.buf.Bytes()) {
			if err := s.grow(len(rest)); err != nil {
				return 0, err
			}
		}
		n := copy(s.buf.B[s.used:], rest)
		rest = rest[n:]
		if err := s.filled(n); err != nil {
			return 0, err
		}
	}
	return len(p), nil
}

// ReadFrom reads straight into the stripe's buffer, but takes none until it
// knows that there are bytes for it.
func (s *stream) ReadFrom(r io.Reader) (total int64, _ error) {
	peek := make([]byte, 512)
	for {
		var n int
		var readErr, err error
		if room := s.buf.Bytes()[s.used:]; len(room) > 0 {
			n, readErr = r.Read(room)
			err = s.filled(n)
		} else {
			n, readErr = r.Read(peek)
			_, err = s.Write(peek[:n])
		}
		total += int64(n)
		if err != nil || readErr == io.EOF {
			return total, err
		}
		if readErr != nil {
			return total, readErr
		}
	}
}

// grow makes room for more bytes. It borrows at most once for each stripe,
// because to wait for more memory while holding some could deadlock.
func (s *stream) grow(more int) error {
	size := s.chunk
	if s.total > 0 {
		size = int(min(int64(size), s.total-s.sent))
	} else if want := max(s.used+more, 8*s.used, firstBufferBytes); s.sent == 0 && s.used+more <= allowanceBytes {
		size = min(size, want, allowanceBytes)
	}
	if size > allowanceBytes {
		var err error
		if s.lease, err = s.t.borrow(size, s.use); err != nil {
			return err
		}
	}
	grown := pool.Get(size)
	copy(grown.B, s.buf.Bytes())
	s.buf.Release()
	s.buf = grown
	return nil
}

func (s *stream) filled(n int) error {
	if s.used += n; s.used == s.chunk {
		return s.send()
	}
	return s.t.err()
}

func (s *stream) send() error {
	buf, l, length := s.buf, s.lease, s.used
	if buf == nil {
		buf = pool.Get(0)
	}
	buf.B = buf.B[:length]
	s.buf, s.lease, s.used = nil, nil, 0
	s.sent += int64(length)
	f, err := s.t.send(kzgfree.Data|s.flag, buf, l)
	if err == nil {
		s.push(0, f)
	}
	return err
}

// push closes a level only when it overflows, so that no root has one child.
func (s *stream) push(height int, f *future) {
	if height == len(s.levels) {
		s.levels = append(s.levels, nil)
	}
	if len(s.levels[height]) == s.fanOut {
		s.list(height)
	}
	s.levels[height] = append(s.levels[height], f)
}

// list puts an index over the stripes of one level, once they are stored.
func (s *stream) list(height int) {
	children := s.levels[height]
	s.levels[height] = nil
	s.push(height+1, s.t.start(func() (ref, error) {
		x := index{Version: indexVersion, Height: height + 1, Children: make([]ref, len(children))}
		var length int64
		for i, child := range children {
			var err error
			if x.Children[i], err = child.await(); err != nil {
				return ref{}, err
			}
			length += x.Children[i].Length
		}
		cid, err := s.t.putList(kzgfree.Index|s.flag, codec.Marshal(x))
		return ref{CID: cid, Length: length}, err
	}))
}

// finish sends the rest, and returns the root to come and its kind.
func (s *stream) finish() (*future, kzgfree.Kind, error) {
	if s.used > 0 || s.sent == 0 {
		if err := s.send(); err != nil {
			return nil, 0, err
		}
	}
	for height := 0; ; height++ {
		if height < len(s.levels)-1 || len(s.levels[height]) > 1 {
			s.list(height)
		} else if height == 0 {
			return s.levels[0][0], kzgfree.Data | s.flag, nil
		} else {
			return s.levels[height][0], kzgfree.Index | s.flag, nil
		}
	}
}

func (s *stream) discard() {
	s.buf.Release()
	s.lease.release()
}
