package cert

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// heldBytes of a certificate, enough for a few gigabytes of object, are gathered
// before any is written, so that most failures come before the first byte.
const heldBytes = 256 << 10

// Write collects an object's certificate from the seats that the current
// descriptor names. It needs no key. What it has written when it fails does not
// verify.
func Write(ctx context.Context, w io.Writer, store stripe.Store, current *swarm.Descriptor, root kzgfree.CID) error {
	c := &collector{Store: store, current: current, out: w, listed: map[kzgfree.CID]bool{}}
	c.held = appendFrame([]byte(magic), opening{version, root, current.Lineage()})
	c.limit = len(c.held) + heldBytes
	if _, err := object.Walk(ctx, c, root, c.attest); err != nil {
		return err
	}
	_, err := w.Write(c.held)
	return err
}

// collector is a store that notes all that a walk learns from it.
type collector struct {
	stripe.Store
	current *swarm.Descriptor
	listed  map[kzgfree.CID]bool

	mu    sync.Mutex
	out   io.Writer
	held  []byte
	limit int
}

func (c *collector) add(p part) (err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.held) > c.limit {
		_, err = c.out.Write(c.held)
		c.held = c.held[:0]
	}
	c.held = appendFrame(c.held, p)
	return err
}

func (c *collector) Read(ctx context.Context, h *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	buf, err := c.Store.Read(ctx, h, offset, length)
	if err != nil || c.listed[h.CID()] {
		return buf, err
	}
	c.listed[h.CID()] = true
	if err := c.add(part{List: &list{CID: h.CID(), Payload: buf.B}}); err != nil {
		buf.Release()
		return nil, err
	}
	return buf, nil
}

func (c *collector) attest(ctx context.Context, h *kzgfree.Header) error {
	attestations, err := c.Attest(ctx, h)
	if err != nil {
		return err
	}
	s := signedStripe{Header: h.Bytes()}
	for _, a := range attestations {
		s.Done = append(s.Done, done{Pin: a.Pin, Receipt: a.Receipt})
	}
	slices.SortFunc(s.Done, func(a, b done) int { return cmp.Compare(a.Receipt.Seat, b.Receipt.Seat) })
	if err := s.check(c.current, h); err != nil {
		return fault.Unavailable.Errorf("seats have changed hands since epoch %d (%w); try again when `avidp2p swarm ls` shows no moves", c.current.Epoch(), err)
	}
	return c.add(part{Stripe: &s})
}
