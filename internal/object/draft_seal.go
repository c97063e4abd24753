package object

import (
	"context"
	"errors"
	"io"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// SealUpload pins the object that a manifest describes. It is a Conflict if some piece is gone:
// another run then sends what is missing.
//
// A manifest may name stripes that only the last version holds, or an earlier process's pin.
// Either can be unpinned at any moment. So every stripe is added to the new pin before that is
// sealed. Adding succeeds only once a quorum holds the stripe under the new pin, and from then on no
// other pin matters. Whichever way a prune and a put race, the put thus ends whole or not at all.
func (s *Service) SealUpload(ctx context.Context, upload string, o PinOptions, r io.Reader) (stripe.Pin, error) {
	if pin, ok := s.sealed.get(upload); ok { // its client has missed the reply
		return s.recheck(ctx, pin)
	}
	d, run, err := s.resume(ctx, upload)
	if err != nil {
		return stripe.Pin{}, err
	}
	defer d.leave()
	if o, err = o.check(d.flag != 0, s.now()); err != nil {
		return stripe.Pin{}, err
	}
	if err := d.sealing.LockWithin(ctx); err != nil {
		return stripe.Pin{}, err
	}
	defer d.sealing.Unlock()
	pin, err := d.seal(ctx, o, r)
	if err != nil {
		return stripe.Pin{}, d.endIfRetired(err)
	}
	s.sealed.add(upload, pin, len(upload)+len(pin.Name)+entryBytes)
	d.finishRun(run)
	return pin, nil
}

func (s *Service) recheck(ctx context.Context, pin stripe.Pin) (stripe.Pin, error) {
	if _, err := s.store.Pin(ctx, pin.ID); err != nil {
		return stripe.Pin{}, err
	}
	return pin, nil
}

func (d *draft) seal(ctx context.Context, o PinOptions, r io.Reader) (stripe.Pin, error) {
	st, err := d.currentStage(ctx)
	if err != nil {
		return stripe.Pin{}, err
	}
	m := &manifest{stage: st, d: d, reused: map[kzgfree.CID]int64{}, needs: map[kzgfree.CID]need{}}
	label, err := m.build(ctx, r)
	if err != nil {
		return stripe.Pin{}, err
	}
	if label.Name = o.Name; d.flag != 0 {
		if label.Name, err = d.s.keys.sealName(o.Name); err != nil {
			return stripe.Pin{}, err
		}
	}
	finding := d.gather(ctx)
	for cid, size := range m.reused {
		finding.try(need{part: cid.String()}, func(ctx context.Context) error { return m.findStripes(ctx, cid, size) })
	}
	if err := finding.wait(); err != nil {
		return stripe.Pin{}, err
	}
	if st, err = d.takeStage(ctx, m.needs); err != nil {
		return stripe.Pin{}, err
	}
	adding := d.gather(ctx)
	for cid, n := range m.needs {
		adding.try(n, func(ctx context.Context) error { return d.add(ctx, st, cid, n) })
	}
	if err := adding.wait(); err != nil {
		d.setStage(st) // the next try goes on with it
		return stripe.Pin{}, err
	}
	defer st.Abort()
	return d.s.seal(ctx, st, label, o)
}

var errNotABlob = errors.New("it is no encrypted file in this code")

func (m *manifest) findStripes(ctx context.Context, root kzgfree.CID, size int64) error {
	found, err := Walk(ctx, metered{m.d.s}, root, func(_ context.Context, h *kzgfree.Header) error {
		if !h.Kind().IsEncrypted() || h.Kind().Base() == kzgfree.Directory || h.Code != m.d.code {
			return invalid(root, errNotABlob)
		}
		return m.need(h.CID(), need{part: root.String()})
	})
	if err == nil && found != size {
		err = errManifest("it gives a blob another size than it has")
	}
	return err
}

func (d *draft) add(ctx context.Context, st *stage, cid kzgfree.CID, n need) error {
	length, held := st.lengthOf(cid)
	if !held {
		h, err := d.s.store.Header(ctx, cid)
		if err != nil {
			return err
		}
		if length = dataLength(h.Kind(), h.Length()); h.Code != d.code {
			length = 0
		}
		if n.length == 0 || n.length == length {
			return d.s.addStripe(ctx, st, h)
		}
	}
	if n.length != 0 && n.length != length {
		return errManifest("it names a stripe that is no such piece")
	}
	return nil
}

// gathering works on many stored parts at once. It goes on past those that are lost, so that one
// more run can send them all.
type gathering struct {
	d     *draft
	ctx   context.Context
	group *errgroup.Group
	lost  atomic.Bool
}

func (d *draft) gather(ctx context.Context) *gathering {
	g := &gathering{d: d}
	g.group, g.ctx = errgroup.WithContext(ctx)
	g.group.SetLimit(walkWidth)
	return g
}

func (g *gathering) try(n need, work func(context.Context) error) {
	g.group.Go(func() error {
		if err := context.Cause(g.ctx); err != nil {
			return err
		}
		lost, err := g.d.s.unlessLost(g.ctx, work)
		if lost {
			g.d.forget(n)
			g.lost.Store(true)
		}
		return err
	})
}

func (g *gathering) wait() error {
	if err := g.group.Wait(); err != nil || !g.lost.Load() {
		return err
	}
	return errResend("some of what was stored before has been unpinned or lost")
}
