package object

import (
	"context"
	"sync"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// stage is a pin that a draft keeps, and that knows what is under it. If that is all part of
// the finished object, the stage itself is sealed, and no stripe is pinned twice.
//
// A stage is sealed only by the process that began it, and at most once. After a restart the
// notes could be an old copy, which would not tell what else the pin holds, or that it is sealed.
type stage struct {
	stripe.Upload

	mu sync.Mutex
	// held has every stripe that may be under it.
	held map[kzgfree.CID]heldStripe
	// failed holds the hashes of payloads that may be there in part. A failed Put tells no CID.
	failed map[[32]byte]bool
}

type heldStripe struct {
	stored bool
	// length is 0 for all but plain data.
	length int64
}

func dataLength(kind kzgfree.Kind, length int) int64 {
	if kind != kzgfree.Data {
		return 0
	}
	return int64(length)
}

func (d *draft) newStage(ctx context.Context) (*stage, error) {
	up, err := d.s.store.Begin(ctx, time.Time{})
	if err != nil {
		return nil, err
	}
	if err := d.s.store.KeepInDraft(d.id, up.ID()); err != nil {
		up.Abort()
		return nil, err
	}
	st := &stage{Upload: up, held: map[kzgfree.CID]heldStripe{}, failed: map[[32]byte]bool{}}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stages = append(d.stages, st)
	return st, nil
}

// currentStage returns the stage for new stripes. It is not sealed before the caller leaves the draft.
func (d *draft) currentStage(ctx context.Context) (*stage, error) {
	if err := d.staging.LockWithin(ctx); err != nil {
		return nil, err
	}
	defer d.staging.Unlock()
	d.mu.Lock()
	st := d.stage
	d.mu.Unlock()
	if st != nil {
		return st, nil
	}
	st, err := d.newStage(ctx)
	d.setStage(st)
	return st, err
}

func (d *draft) setStage(st *stage) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.stage = st
}

// takeStage returns a stage that nobody else uses, and that holds nothing but wanted stripes.
func (d *draft) takeStage(ctx context.Context, wanted map[kzgfree.CID]need) (*stage, error) {
	d.mu.Lock()
	st := d.stage
	fit := st != nil && d.busy == 1 && st.holdsOnly(wanted)
	if fit {
		d.stage = nil
	}
	d.mu.Unlock()
	if fit {
		return st, nil
	}
	return d.newStage(ctx)
}

func (st *stage) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	cid, err := st.Upload.Put(ctx, code, kind, payload)
	st.mu.Lock()
	defer st.mu.Unlock()
	if err != nil {
		st.failed[blake3.Sum256(payload)] = true
		return cid, err
	}
	st.held[cid] = heldStripe{true, dataLength(kind, len(payload))}
	if len(st.failed) > 0 {
		delete(st.failed, blake3.Sum256(payload))
	}
	return cid, nil
}

func (st *stage) Add(ctx context.Context, h *kzgfree.Header) error {
	err := st.Upload.Add(ctx, h)
	st.mu.Lock()
	defer st.mu.Unlock()
	st.held[h.CID()] = heldStripe{err == nil, dataLength(h.Kind(), h.Length())}
	return err
}

func (st *stage) lengthOf(cid kzgfree.CID) (length int64, stored bool) {
	st.mu.Lock()
	defer st.mu.Unlock()
	return st.held[cid].length, st.held[cid].stored
}

func (st *stage) holdsOnly(wanted map[kzgfree.CID]need) bool {
	st.mu.Lock()
	defer st.mu.Unlock()
	for cid := range st.held {
		if _, ok := wanted[cid]; !ok {
			return false
		}
	}
	return len(st.failed) == 0
}
