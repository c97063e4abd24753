package stripetest

import (
	"context"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

type head struct {
	holder *term
	value  *kzgfree.CID
}

type term struct {
	store *Store
	head  *head
	value *kzgfree.CID
}

// Claim implements stripe.Store.
func (s *Store) Claim(ctx context.Context, name string) (stripe.Term, error) {
	return call(ctx, s, Call{Op: OpClaim}, func() (stripe.Term, error) {
		if len(name) > stripe.MaxLabel {
			return nil, fault.TooLarge.Errorf("a head's name has at most %d bytes", stripe.MaxLabel)
		}
		if s.heads[name] == nil {
			s.heads[name] = &head{}
		}
		h := s.heads[name]
		h.holder = &term{s, h, h.value}
		return h.holder, nil
	})
}

func (t *term) Head() (kzgfree.CID, bool) {
	if t.value == nil {
		return kzgfree.CID{}, false
	}
	return *t.value, true
}

func (t *term) Commit(ctx context.Context, value kzgfree.CID) error {
	err := do(ctx, t.store, Call{Op: OpCommit, CID: value}, func() error {
		err := t.current()
		if err == nil {
			t.head.value = &value
		}
		return err
	})
	if err == nil {
		t.value = &value
	}
	return err
}

func (t *term) Confirm(ctx context.Context) error {
	return do(ctx, t.store, Call{Op: OpConfirm}, t.current)
}

func (t *term) current() error {
	if t.head.holder != t {
		return fault.Conflict.Errorf("another gateway has claimed the head")
	}
	return nil
}
