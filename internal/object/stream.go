package object

import (
	"cmp"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// firstBufferBytes is where the buffer of a stream of unknown length starts.
const firstBufferBytes = 4 << 10

// stream cuts bytes into data stripes, sends each as soon as it is full, and
// builds the index tree above them.
type stream struct {
	t      *transfer
	flag   kzgfree.Kind
	chunk  int   // the length of every data stripe but the last
	total  int64 // the exact length to come, or 0 if unknown
	use    use
	fanOut int
	// cut, if set, gives chunk for a code.
	cut func(encoding.Code) int
	// uponSend, if set, is told of each data stripe that leaves, and where it starts.
	uponSend func(offset int64, f *future)

	buffer *stripeBuffer
	sent   int64
	// levels holds, by height, the stripes that no index lists yet.
	levels [][]*future
}

func (t *transfer) stream(flag kzgfree.Kind, chunk int, total int64) *stream {
	s := &stream{t: t, flag: flag, chunk: chunk, total: total, use: filling, fanOut: maxFanOut, buffer: &stripeBuffer{folder: t.s.spool}}
	t.streams[s] = true
	return s
}

// streamCutBy returns a stream whose stripes' length depends on the code.
func (t *transfer) streamCutBy(cut func(encoding.Code) int, total int64) *stream {
	s := t.stream(t.flag, cut(t.code), total)
	s.cut = cut
	return s
}

func (s *stream) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		if s.buffer.used == s.buffer.size {
			if err := s.grow(len(rest)); err != nil {
				return 0, err
			}
		}
		n, err := s.buffer.add(rest)
		if rest = rest[n:]; err == nil && s.buffer.used == s.chunk {
			if err = s.t.followGrowth(); err == nil && s.buffer.used == s.chunk {
				err = s.send()
			}
		}
		if err != nil {
			return 0, err
		}
	}
	return len(p), s.t.err()
}

// grow makes room for more bytes. It borrows at most once for each stripe,
// because to wait for more memory while holding some could deadlock.
func (s *stream) grow(more int) (err error) {
	size, used := s.chunk, s.buffer.used
	if s.total > 0 {
		size = int(min(int64(size), s.total-s.sent))
	} else if s.sent == 0 && used+more <= allowanceBytes {
		size = min(size, max(used+more, 8*used, firstBufferBytes), allowanceBytes)
	}
	if size > expressBytes {
		if err := s.t.up.Ready(s.t.ctx); err != nil {
			return cmp.Or(s.t.err(), err)
		}
	}
	var l *lease
	if size > allowanceBytes {
		if l, err = s.t.borrow(size, s.use); err != nil {
			return err
		}
	}
	s.buffer.grow(size, l)
	return nil
}

func (s *stream) send() error {
	full := s.buffer
	s.buffer, s.sent = &stripeBuffer{folder: full.folder}, s.sent+int64(full.used)
	f, err := s.t.send(kzgfree.Data|s.flag, full)
	if err != nil {
		return err
	}
	if s.push(0, f); s.uponSend != nil {
		s.uponSend(s.sent-int64(full.used), f)
	}
	return nil
}

// pushStored takes a stripe that is stored already for the next one.
func (s *stream) pushStored(stored ref) {
	s.sent += stored.Length
	s.push(0, arrived(stored))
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

// list puts an index over the stripes of one level, once they are stored. partOfIndex counts on
// those between the first and the last having one length.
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
	if err := s.t.followGrowth(); err != nil {
		return nil, 0, err
	}
	delete(s.t.streams, s)
	if s.buffer.used > 0 || s.sent == 0 {
		if err := s.send(); err != nil {
			return nil, 0, err
		}
	}
	for height := 0; ; height++ {
		switch {
		case height < len(s.levels)-1 || len(s.levels[height]) > 1:
			s.list(height)
		case height == 0:
			return s.levels[0][0], kzgfree.Data | s.flag, nil
		default:
			return s.levels[height][0], kzgfree.Index | s.flag, nil
		}
	}
}
