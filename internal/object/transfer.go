package object

import (
	"cmp"
	"context"
	"io"
	"sync"
	"sync/atomic"

	"filippo.io/age"
	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// shortStripeShare lets a transfer have so many short stripes in flight in the
// place of a full one: they wait just as long for their round trips.
const shortStripeShare = 4

// transfer is one write: the stripes in flight for it, and their first error.
type transfer struct {
	s      *Service
	up     stripe.Upload
	code   encoding.Code
	flag   kzgfree.Kind
	ctx    context.Context
	cancel context.CancelCauseFunc

	running  sync.WaitGroup
	inFlight *semaphore.Weighted
	stripes  atomic.Int64
	// streams holds those that are not finished. Only the writing goroutine uses it.
	streams map[*stream]bool
	// asked is set if the code was chosen for these options, and may be chosen again.
	asked *WriteOptions
}

// future is a stripe on its way to the swarm.
type future struct {
	done chan struct{}
	ref  ref
	err  error
}

func (f *future) await() (ref, error) {
	<-f.done
	return f.ref, f.err
}

// transfer starts a write. The caller must call end before it seals or aborts.
func (s *Service) transfer(ctx context.Context, up stripe.Upload, o WriteOptions) (*transfer, error) {
	code, err := s.checkWrite(o)
	if err != nil {
		return nil, err
	}
	t := s.transferIn(ctx, outrun{up, s, o}, code, 0)
	if t.asked = &o; o.Encrypt {
		t.flag = kzgfree.Encrypted
	}
	return t, nil
}

func (s *Service) transferIn(ctx context.Context, up stripe.Upload, code encoding.Code, flag kzgfree.Kind) *transfer {
	s.budget.fit(code.Seats())
	t := &transfer{s: s, up: up, code: code, flag: flag, streams: map[*stream]bool{}, inFlight: semaphore.NewWeighted(int64(maxInFlight * code.StripeSize()))}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	return t
}

func (t *transfer) end() {
	t.cancel(nil)
	for s := range t.streams {
		s.buffer.discard()
	}
	t.running.Wait()
}

func (t *transfer) err() error { return context.Cause(t.ctx) }

func (t *transfer) borrow(bytes int, u use) (*lease, error) {
	return t.s.budget.borrow(t.ctx, bytes, u, t.stripes.Load() > 0)
}

// start runs work in the background. Its failure stops the whole transfer.
func (t *transfer) start(work func() (ref, error)) *future {
	f := &future{done: make(chan struct{})}
	t.running.Go(func() {
		defer close(f.done)
		if f.ref, f.err = work(); f.err != nil {
			t.cancel(f.err)
			f.err = t.err()
		}
	})
	return f
}

// send puts a stripe in the background, and takes over its buffer.
func (t *transfer) send(kind kzgfree.Kind, b *stripeBuffer) (*future, error) {
	length := b.used
	weight := int64(max(length, t.code.StripeSize()/shortStripeShare))
	buf, l, err := b.take(t)
	if err != nil {
		return nil, err
	}
	if t.inFlight.Acquire(t.ctx, weight) != nil {
		err = t.err()
	} else if l == nil {
		l, err = t.borrow(length, moving)
	}
	if err == nil {
		err = t.count()
	}
	if err != nil {
		buf.Release()
		l.release()
		return nil, err
	}
	l.move()
	return t.start(func() (ref, error) {
		defer t.inFlight.Release(weight)
		defer l.release()
		defer buf.Release()
		cid, err := t.up.Put(t.ctx, t.code, kind, buf.B)
		return ref{CID: cid, Length: int64(length)}, err
	}), nil
}

// putList puts a stripe that lists others, and waits for it.
func (t *transfer) putList(kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	if err := t.count(); err != nil {
		return kzgfree.CID{}, err
	}
	l, err := t.borrow(len(payload), moving)
	if err != nil {
		return kzgfree.CID{}, err
	}
	defer l.release()
	return t.up.Put(t.ctx, t.code, kind, payload)
}

func (t *transfer) count() error {
	if t.stripes.Add(1) > maxStripes {
		return errTooManyStripes
	}
	return nil
}

var errTooManyStripes = fault.TooLarge.Errorf("an object has at most %d stripes; store it in several parts", maxStripes)

// sink takes plaintext for a stream, and encrypts it if the stream is marked so.
type sink struct {
	*stream
	plain io.Writer
	seal  io.Closer // nil if nothing is encrypted
	size  int64
}

func (s *stream) sink() (*sink, error) {
	if s.flag == 0 {
		return &sink{stream: s, plain: s}, nil
	}
	w, err := age.Encrypt(s, s.t.s.keys.recipient)
	return &sink{stream: s, plain: w, seal: w}, err
}

func (k *sink) write(p []byte) error {
	n, err := k.plain.Write(p)
	k.size += int64(n)
	return err
}

// copy adds all of r, which is expected to hold size bytes unless that is 0. It
// does not read straight into a stripe, which a silent r would then sit on.
func (k *sink) copy(r io.Reader, size int64) error {
	buf := pool.Get(int(min(cmp.Or(size, copyBytes), copyBytes)))
	defer buf.Release()
	n, err := io.CopyBuffer(k.plain, struct{ io.Reader }{r}, buf.B)
	k.size += n
	return err
}

func (k *sink) finish() (*future, kzgfree.Kind, error) {
	if k.seal != nil {
		if err := k.seal.Close(); err != nil {
			return nil, 0, err
		}
	}
	return k.stream.finish()
}

// object writes all of r, which holds exactly size bytes unless that is 0.
func (t *transfer) object(r io.Reader, size int64) (root *future, label stripe.Label, err error) {
	total := size
	if size > 0 && t.flag != 0 {
		total = cipherLength(size)
	}
	k, err := t.streamCutBy(encoding.Code.StripeSize, total).sink()
	if err == nil {
		err = k.copy(&source{r: r, size: size}, size)
	}
	if err != nil {
		return nil, label, err
	}
	label.Size, label.Class = k.size, t.code.Class()
	root, label.Kind, err = k.finish()
	return root, label, err
}

// source is an upload's bytes. It ends in io.EOF only if they are all there.
type source struct {
	r          io.Reader
	size, read int64
}

func (s *source) Read(p []byte) (int, error) {
	n, err := s.r.Read(p)
	s.read += int64(n)
	switch {
	case s.size > 0 && s.read > s.size:
		return 0, fault.Malformed.Errorf("the upload is longer than the %d bytes announced; nothing was pinned", s.size)
	case err == io.EOF && s.read < s.size:
		err = io.ErrUnexpectedEOF
	case err == nil || err == io.EOF || fault.KindOf(err) != fault.Other:
		return n, err
	}
	return 0, fault.Malformed.Errorf("the upload broke off after %d bytes (%w); nothing was pinned, so send it again", s.read, err)
}
