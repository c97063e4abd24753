package object

import (
	"cmp"
	"os"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// stripeBuffer is a stripe that is being filled. If it fills slowly while others wait
// for memory, it moves to a file, so that no client can sit on the budget.
type stripeBuffer struct {
	folder string // for the file

	mu    sync.Mutex
	buf   *pool.Buffer
	lease *lease // nil while buf is within the allowance
	file  *os.File
	timer *time.Timer
	// size is the room in all. seen is what was used at the timer's last look.
	size, used, seen int
}

// grow enlarges a buffer that has no lease yet, and takes over l, which may be nil.
func (s *stripeBuffer) grow(size int, l *lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	grown := pool.Get(size)
	copy(grown.B, s.buf.Bytes())
	s.buf.Release()
	s.buf, s.lease, s.size, s.seen = grown, l, size, s.used
	if l != nil {
		s.timer = time.AfterFunc(holdTime, s.yield)
	}
}

// add takes as much of p as there is room for.
func (s *stripeBuffer) add(p []byte) (int, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p = p[:min(len(p), s.size-s.used)]
	if s.file == nil {
		copy(s.buf.B[s.used:], p)
	} else if _, err := s.file.Write(p); err != nil {
		return 0, errSpool(err)
	}
	s.used += len(p)
	return len(p), nil
}

func errSpool(err error) error {
	return fault.Unavailable.Errorf("this node is busy and could not keep a slow upload on disk (%w); nothing was pinned, so send it again", err)
}

func (s *stripeBuffer) yield() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lease == nil {
		return
	}
	slow := s.used-s.seen < s.size/slowFillShare
	if s.seen = s.used; slow && s.lease.contended() && s.spill() == nil {
		s.buf.Release()
		s.lease.release()
		s.buf, s.lease = nil, nil
		return
	}
	s.timer.Reset(holdTime)
}

func (s *stripeBuffer) spill() (err error) {
	if s.file, err = os.CreateTemp(s.folder, ".avidp2p-upload-*"); err != nil {
		return err
	}
	// Where an open file can lose its name, a crash then leaves nothing behind.
	_ = os.Remove(s.file.Name())
	if _, err = s.file.Write(s.buf.B[:s.used]); err != nil {
		s.dropFile()
	}
	return err
}

func (s *stripeBuffer) dropFile() {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name())
		s.file = nil
	}
}

// take ends the buffer, and hands over its bytes with their lease, which may be nil.
func (s *stripeBuffer) take(t *transfer) (*pool.Buffer, *lease, error) {
	buf, l := s.detach()
	defer s.dropFile()
	if s.file == nil {
		buf = cmp.Or(buf, pool.Get(0))
		buf.B = buf.B[:s.used]
		return buf, l, nil
	}
	l, err := t.s.budget.borrow(t.ctx, s.used, filling, true)
	if err != nil {
		return nil, nil, err
	}
	buf = pool.Get(s.used)
	if _, err := s.file.ReadAt(buf.B, 0); err != nil {
		buf.Release()
		l.release()
		return nil, nil, errSpool(err)
	}
	return buf, l, nil
}

// detach takes the memory out of the timer's reach.
func (s *stripeBuffer) detach() (*pool.Buffer, *lease) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.timer != nil {
		s.timer.Stop()
	}
	buf, l := s.buf, s.lease
	s.buf, s.lease = nil, nil
	return buf, l
}

func (s *stripeBuffer) discard() {
	buf, l := s.detach()
	buf.Release()
	l.release()
	s.dropFile()
}
