package object

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The swarm can grow between the start of a write and its first stripe, and retire the generation
// that the write chose. One that has stored a stripe keeps that generation open, and stays in it.

// grownCode returns the code that a write would choose now, if that has more seats and the same class.
func (s *Service) grownCode(old encoding.Code, o WriteOptions) (_ encoding.Code, ok bool) {
	if s.store.Seats() <= old.Seats() {
		return old, false
	}
	code, err := s.CodeOf(o)
	if err != nil || code.Class() != old.Class() {
		return old, false
	}
	s.budget.fit(code.Seats())
	return code, true
}

// followGrowth moves a write that has sent nothing yet to the active generation, and cuts what its
// streams hold anew.
func (t *transfer) followGrowth() error {
	if t.asked == nil || t.stripes.Load() > 0 {
		return nil
	}
	code, grown := t.s.grownCode(t.code, *t.asked)
	if !grown {
		return nil
	}
	t.code = code
	// All memory goes back first, and is then borrowed in the budget's order.
	held := map[*stream]*pool.Buffer{}
	defer func() {
		for _, buf := range held {
			buf.Release()
		}
	}()
	for s := range t.streams {
		if s.cut == nil {
			continue
		}
		old := s.buffer
		s.buffer, s.chunk = &stripeBuffer{folder: old.folder}, s.cut(code)
		buf, l, err := old.take(t)
		if err != nil {
			return err
		}
		l.release()
		held[s] = buf
	}
	for _, s := range slices.SortedFunc(maps.Keys(held), func(a, b *stream) int { return int(b.use - a.use) }) {
		if _, err := s.Write(held[s].B); err != nil {
			return err
		}
	}
	return nil
}

// outrun is the upload of a write, on a node that may hear of a growth only from the seats' refusal.
// A short stripe is the same in any code, so it is put again. A full one has been cut wrongly, and
// its write fails as Unavailable.
type outrun struct {
	stripe.Upload
	s     *Service
	asked WriteOptions
}

func (u outrun) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	cid, err := u.Upload.Put(ctx, code, kind, payload)
	if errors.Is(err, stripe.ErrRetired) {
		if next, grown := u.s.grownCode(code, u.asked); grown && len(payload) < min(packSize(code), packSize(next)) {
			return u.Upload.Put(ctx, next, kind, payload)
		}
	}
	return cid, err
}

// endIfRetired gives a draft up if its generation takes nothing more. The next run starts a new one.
func (d *draft) endIfRetired(err error) error {
	if !errors.Is(err, stripe.ErrRetired) {
		return err
	}
	d.endIf(func() bool { return true })
	return errResend("the swarm has grown since this upload began")
}
