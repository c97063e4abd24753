package object

import (
	"context"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func isUnreadable(err error) bool {
	return fault.Unavailable.Is(err) || fault.NotFound.Is(err) || fault.Invalid.Is(err)
}

// lossTracker is the store as one partial read of a directory sees it. The store
// waits for absent seats before it fails, which would take hours for thousands of
// files. So a lost stripe is not asked for again, and only the first is waited for.
//
// Without that wait, a short break in the network would cost all files that come
// during it. Before a stripe counts as lost, the tracker therefore reads the
// directory's root, with the usual wait, and then asks once more. If even the root
// cannot be read, the swarm is down, and the tracker asks for nothing else.
type lossTracker struct {
	stripe.Store
	root kzgfree.CID

	lost   *lru.Cache[kzgfree.CID, error]
	waited atomic.Bool
	down   atomic.Pointer[error]
	// rootHeader is asked for to explain each file in a stripe that is not found.
	rootHeader atomic.Pointer[kzgfree.Header]
}

func newLossTracker(store stripe.Store, root kzgfree.CID) *lossTracker {
	lost, _ := lru.New[kzgfree.CID, error](rememberedLosses) // fails only for a size below one
	return &lossTracker{Store: store, root: root, lost: lost}
}

func (t *lossTracker) Header(ctx context.Context, cid kzgfree.CID) (h *kzgfree.Header, err error) {
	if h = t.rootHeader.Load(); h != nil && cid == t.root {
		return h, nil
	}
	err = t.ask(ctx, cid, func(ctx context.Context) (err error) {
		h, err = t.Store.Header(ctx, cid)
		return err
	})
	if err == nil && cid == t.root {
		t.rootHeader.Store(h)
	}
	return h, err
}

func (t *lossTracker) Read(ctx context.Context, h *kzgfree.Header, offset, length int) (buf *pool.Buffer, err error) {
	err = t.ask(ctx, h.CID(), func(ctx context.Context) (err error) {
		buf, err = t.Store.Read(ctx, h, offset, length)
		return err
	})
	return buf, err
}

func (t *lossTracker) ask(ctx context.Context, cid kzgfree.CID, call func(context.Context) error) error {
	if err, ok := t.lost.Get(cid); ok {
		return err
	}
	if err := t.down.Load(); err != nil {
		return *err
	}
	first := ctx
	if t.waited.Load() {
		first = stripe.WithoutRetry(ctx)
	}
	err := call(first)
	if fault.Unavailable.Is(err) && ctx.Err() == nil {
		t.waited.Store(true)
		if down := t.readRoot(ctx); down == nil {
			err = call(stripe.WithoutRetry(ctx))
		} else if ctx.Err() == nil {
			t.down.Store(&down)
		}
	}
	if isUnreadable(err) && ctx.Err() == nil {
		t.lost.Add(cid, err)
	}
	return err
}

func (t *lossTracker) readRoot(ctx context.Context) error {
	h, err := t.Store.Header(ctx, t.root)
	if err != nil {
		return err
	}
	buf, err := t.Store.Read(ctx, h, 0, h.Length())
	buf.Release()
	return err
}
