package object

import (
	"context"
	"fmt"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Source is the part of a stripe.Store that a walk needs.
type Source interface {
	Header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error)
	Read(ctx context.Context, header *kzgfree.Header, offset, length int) (*pool.Buffer, error)
}

// metered is the service's store, with reads of whole stripes under its budget.
type metered struct{ s *Service }

func (m metered) Header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error) {
	return m.s.store.Header(ctx, cid)
}

func (m metered) Read(ctx context.Context, h *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	l, err := m.s.budget.borrow(ctx, h.Length(), moving, false)
	if err != nil {
		return nil, err
	}
	defer l.release()
	return m.s.store.Read(ctx, h, offset, length)
}

// readList reads a stripe that lists others. parse must copy what it keeps.
func readList[T any](ctx context.Context, src Source, h *kzgfree.Header, parse func([]byte) (T, error)) (T, error) {
	var zero T
	if h.Length() > maxListBytes {
		return zero, invalid(h.CID(), fmt.Errorf("a list of stripes has at most %d bytes", maxListBytes))
	}
	buf, err := src.Read(ctx, h, 0, h.Length())
	if err != nil {
		return zero, err
	}
	defer buf.Release()
	parsed, err := parse(buf.B)
	if err != nil {
		return zero, invalid(h.CID(), err)
	}
	return parsed, nil
}

// below explains the failure to get a stripe under root. "Not found" is the
// answer only if the root has gone too: half an object is not the same as none.
func below(ctx context.Context, src Source, root kzgfree.CID, err error) error {
	if !fault.NotFound.Is(err) {
		return err
	}
	if _, gone := src.Header(ctx, root); gone != nil {
		return gone
	}
	return fault.Invalid.Errorf("object %s is incomplete (%w): it is being unpinned, or its writer must store it again", root, err)
}

// headerOf is the store's Header, without asking again for a stripe read lately.
func (b *blob) headerOf(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error) {
	if h, ok := b.s.checked.get(cid); ok {
		return h, nil
	}
	if b.parent != nil {
		ctx = stripe.WithParent(ctx, b.parent)
	}
	return b.s.store.Header(ctx, cid)
}

func (s *Service) remember(h *kzgfree.Header) { s.checked.add(h.CID(), h, 2*len(h.Bytes())) }

// indexOf returns a stripe's index, or nil if it is of another kind.
func (s *Service) indexOf(ctx context.Context, h *kzgfree.Header) (*index, error) {
	if h.Kind().Base() != kzgfree.Index {
		return nil, nil
	}
	if x, ok := s.indexes.get(h.CID()); ok {
		return x, nil
	}
	x, err := readList(ctx, metered{s}, h, parseIndex)
	if err == nil {
		s.remember(h)
		s.indexes.add(h.CID(), x, 2*h.Length())
	}
	return x, err
}

// blob is a run of stored bytes, possibly ciphertext, in the object of that root.
type blob struct {
	s    *Service
	root kzgfree.CID
	top  claim
	// header is that of the top stripe, if the caller has it.
	header *kzgfree.Header
	// parent, if set, is that of the root, in whose generation the stripes most likely are.
	parent *kzgfree.Header
}

// leaf is a data stripe and its place in a blob. Its header may be unknown, and
// its claim is then unchecked.
type leaf struct {
	claim
	header *kzgfree.Header
	start  int64
}

// leafAt finds the data stripe that holds a byte.
func (b *blob) leafAt(ctx context.Context, offset int64) (leaf, error) {
	at := leaf{claim: b.top, header: b.header}
	for at.height != 0 {
		var err error
		if at.header == nil {
			if at.header, err = b.headerOf(ctx, at.CID); err != nil {
				return leaf{}, b.explain(ctx, err)
			}
		}
		x, err := b.s.indexAt(ctx, at.header, offset-at.start)
		if err != nil {
			return leaf{}, b.explain(ctx, err)
		}
		if err := at.check(shapeOf(at.header, x)); err != nil || x == nil {
			return at, err
		}
		child, start := x.childAt(offset - at.start)
		at = leaf{claim: at.child(child, x), start: at.start + start}
	}
	if at.Length > encoding.MaxStripeSize {
		return leaf{}, invalid(at.CID, fmt.Errorf("no stripe holds the %d bytes claimed for it", at.Length))
	}
	if at.Length > int64(b.s.budget.stripe()) { // it is of another generation, or the claim is wrong
		if err := b.findHeader(ctx, &at); err != nil {
			return leaf{}, err
		}
	}
	return at, nil
}

func (b *blob) explain(ctx context.Context, err error) error {
	return below(ctx, b.s.store, b.root, err)
}

// cost returns the memory that the store needs to read part of a leaf.
func (b *blob) cost(at leaf, offset, length int) int {
	h, ok := b.s.checked.get(at.CID)
	if !ok {
		return int(at.Length)
	}
	size := h.ElementSize()
	elements := (offset+length-1)/size - offset/size + 1
	return min(elements*size, int(at.Length))
}

// fetch reads part of a leaf, which has its header, into a buffer that is not much larger than that.
func (b *blob) fetch(ctx context.Context, at leaf, offset, length, cost int) (*pool.Buffer, error) {
	from := at.start + int64(offset)
	parts, missing := b.s.prefetcher.take(ctx, b.top.CID, from, from+int64(length)), length
	for _, part := range parts {
		missing -= len(part)
	}
	if missing > 0 {
		buf, err := b.readLeaf(ctx, at, offset+length-missing, missing)
		if err != nil {
			return nil, b.explain(ctx, err)
		}
		if missing == length && length >= cost { // else the store may have cut it out of something larger
			return buf, nil
		}
		defer buf.Release()
		parts = append(parts, buf.B)
	}
	joined := pool.Get(length)
	rest := joined.B
	for _, part := range parts {
		rest = rest[copy(rest, part):]
	}
	return joined, nil
}

func (b *blob) readLeaf(ctx context.Context, at leaf, offset, length int) (*pool.Buffer, error) {
	buf, err := b.s.store.Read(ctx, at.header, offset, length)
	if err == nil {
		b.s.remember(at.header)
	}
	return buf, err
}

// findHeader gives a leaf its header, and checks that the two agree.
func (b *blob) findHeader(ctx context.Context, at *leaf) (err error) {
	if at.header == nil {
		if at.header, err = b.headerOf(ctx, at.CID); err != nil {
			return b.explain(ctx, err)
		}
	}
	return at.check(shapeOf(at.header, nil))
}

func clone(data []byte) *pool.Buffer {
	buf := pool.Get(len(data))
	copy(buf.B, data)
	return buf
}
