package stripetest

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var errClosed = errors.New("stripetest: the upload is already sealed or aborted")

type upload struct {
	store       *Store
	id          avid.PinID
	retainUntil time.Time
	stripes     []kzgfree.CID
	sealed      *stripe.Pin
	// confirmed means that the caller was told of the seal.
	confirmed bool
	aborted   bool
	// kept means that a draft holds it.
	kept     bool
	repeated bool
}

// Begin implements stripe.Store.
func (s *Store) Begin(ctx context.Context, retainUntil time.Time) (stripe.Upload, error) {
	return call(ctx, s, Call{Op: OpBegin}, func() (stripe.Upload, error) {
		s.begun++
		u := &upload{store: s, id: sha256.Sum256(fmt.Append(nil, s.begun)), retainUntil: retainUntil.Truncate(time.Second)}
		s.pins[u.id] = u
		return u, nil
	})
}

// For implements stripe.Store.
func (s *Store) For(context.Context, avid.PinID) (stripe.Store, error) { return s, nil }

func (u *upload) ID() avid.PinID { return u.id }

func (u *upload) Ready(ctx context.Context) error {
	return do(ctx, u.store, Call{Op: OpReady}, func() error { return nil })
}

func (u *upload) Put(ctx context.Context, code encoding.Code, kind kzgfree.Kind, payload []byte) (kzgfree.CID, error) {
	s := u.store
	if code.Seats() > s.Seats() {
		return kzgfree.CID{}, fault.Malformed.Errorf("stripetest: a code for %d seats on %d", code.Seats(), s.Seats())
	}
	committed, err := kzgfree.Commit(code, kind, payload)
	if err != nil {
		return kzgfree.CID{}, err
	}
	header := committed.Header()
	committed.Release()
	cid := header.CID()
	return call(ctx, s, Call{OpPut, cid, kind, len(payload)}, func() (kzgfree.CID, error) {
		if u.sealed != nil || u.aborted {
			return kzgfree.CID{}, errClosed
		}
		if !slices.Contains(s.generations, code.Seats()) {
			return kzgfree.CID{}, stripe.ErrRetired
		}
		s.counters.Puts++
		if s.stripes[cid] == nil {
			s.stripes[cid] = &held{header, bytes.Clone(payload), map[avid.PinID]bool{}}
			s.counters.PutBytes += int64(len(payload))
		}
		s.checked[cid], s.wrote[cid] = true, s.wrote[cid] || !stripe.IsForeignData(ctx)
		return cid, u.hold(cid)
	})
}

func (u *upload) Add(ctx context.Context, header *kzgfree.Header) error {
	return do(ctx, u.store, Call{Op: OpAdd, CID: header.CID(), Kind: header.Kind()}, func() error {
		if u.sealed != nil || u.aborted {
			return errClosed
		}
		return u.hold(header.CID())
	})
}

func (u *upload) hold(cid kzgfree.CID) error {
	h, err := u.store.find(cid)
	if err == nil && !h.pins[u.id] {
		u.repeated = u.repeated || len(h.pins) > 0
		h.pins[u.id] = true
		u.stripes = append(u.stripes, cid)
	}
	return err
}

func (u *upload) Repeated() bool {
	u.store.mu.Lock()
	defer u.store.mu.Unlock()
	return u.repeated
}

func (u *upload) Seal(ctx context.Context, label stripe.Label) (stripe.Pin, error) {
	s := u.store
	pin, err := call(ctx, s, Call{Op: OpSeal, CID: label.Root, Kind: label.Kind}, func() (stripe.Pin, error) {
		if u.sealed != nil || u.aborted {
			return stripe.Pin{}, errClosed
		}
		if len(label.Name) > stripe.MaxName || len(label.Space) > stripe.MaxLabel {
			return stripe.Pin{}, fault.TooLarge.Errorf("stripetest: the pin's name or space is too long")
		}
		u.sealed = &stripe.Pin{Label: label, ID: u.id, Created: s.now(), RetainUntil: u.retainUntil}
		if label.IsCopy() {
			u.sealed.Created, u.sealed.FirstPut = label.Copy.Created, label.Copy.FirstPut
		}
		return *u.sealed, nil
	})
	if err != nil {
		return pin, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	u.confirmed = true
	if label.Space != "" || label.IsCopy() || s.pins[u.id] == nil {
		return pin, nil
	}
	for _, old := range s.pins {
		if old != u && old.confirmed && !old.retained() &&
			old.sealed.Space == "" && old.sealed.Root == label.Root && old.sealed.Name == label.Name {
			old.unpin()
		}
	}
	return pin, nil
}

func (u *upload) Abort() {
	u.store.mu.Lock()
	defer u.store.mu.Unlock()
	u.abort()
}

func (u *upload) abort() {
	if u.confirmed {
		return
	}
	u.aborted = true
	if !u.retained() && !u.kept {
		u.unpin()
	}
}

func (u *upload) retained() bool { return u.retainUntil.After(u.store.now()) }

func (u *upload) unpin() {
	s := u.store
	delete(s.pins, u.id)
	for _, cid := range u.stripes {
		if h := s.stripes[cid]; h != nil {
			if delete(h.pins, u.id); len(h.pins) == 0 {
				delete(s.stripes, cid)
			}
		}
	}
}

// Pins implements stripe.Store.
func (s *Store) Pins(ctx context.Context, query stripe.Query) (stripe.Page, error) {
	key := func(p stripe.Pin) string { return fmt.Sprintf("%x%x", p.Root[:], p.ID[:]) }
	return call(ctx, s, Call{Op: OpPins}, func() (page stripe.Page, err error) {
		if query.Limit < 0 || query.Limit > stripe.MaxPage {
			return page, fault.Malformed.Errorf("a page holds at most %d pins", stripe.MaxPage)
		}
		for _, u := range s.pins {
			p := u.sealed
			if p != nil && p.Space == query.Space && (query.Root == nil || p.Root == *query.Root) && key(*p) > query.After {
				page.Pins = append(page.Pins, *p)
			}
		}
		slices.SortFunc(page.Pins, func(a, b stripe.Pin) int {
			return cmp.Or(bytes.Compare(a.Root[:], b.Root[:]), bytes.Compare(a.ID[:], b.ID[:]))
		})
		if limit := cmp.Or(query.Limit, stripe.MaxPage); len(page.Pins) > limit {
			page = stripe.Page{Pins: page.Pins[:limit], Next: key(page.Pins[limit-1])}
		}
		return page, nil
	})
}

// Pin implements stripe.Store.
func (s *Store) Pin(ctx context.Context, id avid.PinID) (stripe.Pin, error) {
	return call(ctx, s, Call{Op: OpPin}, func() (stripe.Pin, error) {
		u, err := s.sealedPin(id)
		if err != nil {
			return stripe.Pin{}, err
		}
		return *u.sealed, nil
	})
}

// Secure implements stripe.Store.
func (s *Store) Secure(ctx context.Context, id avid.PinID) error {
	return do(ctx, s, Call{Op: OpPin}, func() error {
		u, err := s.sealedPin(id)
		if err != nil {
			return err
		}
		if !u.retained() {
			return fault.Conflict.Errorf("the retention of pin %s has ended", id)
		}
		u.confirmed = true
		return nil
	})
}

// Confirm implements stripe.Store.
func (s *Store) Confirm(ctx context.Context, id avid.PinID) error {
	return do(ctx, s, Call{Op: OpPin}, func() error {
		u, err := s.sealedPin(id)
		if err == nil {
			u.confirmed = true
		}
		return err
	})
}

// Unpin implements stripe.Store.
func (s *Store) Unpin(ctx context.Context, id avid.PinID) error {
	return do(ctx, s, Call{Op: OpUnpin}, func() error {
		u, err := s.sealedPin(id)
		if err != nil {
			return err
		}
		if u.retained() {
			return fault.Retained.Errorf("pin %s is retained until %s", id, u.retainUntil.UTC().Format(time.RFC3339))
		}
		u.unpin()
		return nil
	})
}

func (w *swarm) sealedPin(id avid.PinID) (*upload, error) {
	if u := w.pins[id]; u != nil && u.sealed != nil {
		return u, nil
	}
	return nil, fault.NotFound.Errorf("this writer has no pin %s", id)
}
