package object

import (
	"cmp"
	"os"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
)

// draft is a stripe that is being filled. If it fills slowly while others wait
// for memory, it moves to a file, so that no client can sit on the budget.
type draft struct {
	folder string // for the file

	mu    sync.Mutex
	buf   *pool.Buffer
	lease *lease // nil while buf is within the allowance
	file  *os.File
	timer *time.Timer
	// size is the room in all. seen is what was used at the timer's last look.
	size, used, seen int
}

// grow enlarges a draft that has no lease yet, and takes over l, which may be nil.
func (d *draft) grow(size int, l *lease) {
	d.mu.Lock()
	defer d.mu.Unlock()
	grown := pool.Get(size)
	copy(grown.B, d.buf.Bytes())
	d.buf.Release()
	d.buf, d.lease, d.size, d.seen = grown, l, size, d.used
	if l != nil {
		d.timer = time.AfterFunc(holdTime, d.yield)
	}
}

// add takes as much of p as there is room for.
func (d *draft) add(p []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	p = p[:min(len(p), d.size-d.used)]
	if d.file == nil {
		copy(d.buf.B[d.used:], p)
	} else if _, err := d.file.Write(p); err != nil {
		return 0, errSpool(err)
	}
	d.used += len(p)
	return len(p), nil
}

func errSpool(err error) error {
	return fault.Unavailable.Errorf("this node is busy and could not keep a slow upload on disk (%w); nothing was pinned, so send it again", err)
}

func (d *draft) yield() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lease == nil {
		return
	}
	slow := d.used-d.seen < d.size/slowFillShare
	if d.seen = d.used; slow && d.lease.contended() && d.spill() == nil {
		d.buf.Release()
		d.lease.release()
		d.buf, d.lease = nil, nil
		return
	}
	d.timer.Reset(holdTime)
}

func (d *draft) spill() (err error) {
	if d.file, err = os.CreateTemp(d.folder, ".avidp2p-upload-*"); err != nil {
		return err
	}
	// Where an open file can lose its name, a crash then leaves nothing behind.
	_ = os.Remove(d.file.Name())
	if _, err = d.file.Write(d.buf.B[:d.used]); err != nil {
		d.dropFile()
	}
	return err
}

func (d *draft) dropFile() {
	if d.file != nil {
		d.file.Close()
		_ = os.Remove(d.file.Name())
		d.file = nil
	}
}

// take ends the draft, and hands over its bytes with their lease, which may be nil.
func (d *draft) take(t *transfer) (*pool.Buffer, *lease, error) {
	buf, l := d.detach()
	defer d.dropFile()
	if d.file == nil {
		buf = cmp.Or(buf, pool.Get(0))
		buf.B = buf.B[:d.used]
		return buf, l, nil
	}
	l, err := t.s.budget.borrow(t.ctx, d.used, filling, true)
	if err != nil {
		return nil, nil, err
	}
	buf = pool.Get(d.used)
	if _, err := d.file.ReadAt(buf.B, 0); err != nil {
		buf.Release()
		l.release()
		return nil, nil, errSpool(err)
	}
	return buf, l, nil
}

// detach takes the memory out of the timer's reach.
func (d *draft) detach() (*pool.Buffer, *lease) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.timer != nil {
		d.timer.Stop()
	}
	buf, l := d.buf, d.lease
	d.buf, d.lease = nil, nil
	return buf, l
}

func (d *draft) discard() {
	buf, l := d.detach()
	buf.Release()
	l.release()
	d.dropFile()
}
