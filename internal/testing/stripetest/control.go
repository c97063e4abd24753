package stripetest

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Op names a method of stripe.Store, stripe.Upload or stripe.Term.
type Op string

// The methods that a Hook sees.
const (
	OpBegin   Op = "Begin"
	OpHeader  Op = "Header"
	OpRead    Op = "Read"
	OpPins    Op = "Pins"
	OpPin     Op = "Pin"
	OpUnpin   Op = "Unpin"
	OpClaim   Op = "Claim"
	OpCheck   Op = "Check"
	OpAttest  Op = "Attest"
	OpReady   Op = "Ready"
	OpPut     Op = "Put"
	OpAdd     Op = "Add"
	OpSeal    Op = "Seal"
	OpCommit  Op = "Commit"
	OpConfirm Op = "Confirm"
)

// Call describes a call to a Hook. Fields that do not apply are zero.
type Call struct {
	Op    Op
	CID   kzgfree.CID
	Kind  kzgfree.Kind
	Bytes int
}

// Hook runs before each call, on the caller's goroutine and under no lock, so it
// may block. Its error fails the call, which then has no effect unless the error
// comes from LostReply.
type Hook func(ctx context.Context, call Call) error

type lostReply struct{ error }

// LostReply makes a Hook's error one that the caller gets after its call took effect.
func LostReply(err error) error { return lostReply{err} }

// SetHook replaces this gateway's hook. Nil removes it.
func (s *Store) SetHook(hook Hook) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.hook = hook
}

// call runs the hook, and then the effect under the lock.
func call[T any](ctx context.Context, s *Store, c Call, effect func() (T, error)) (T, error) {
	var zero T
	s.mu.Lock()
	hook := s.hook
	s.mu.Unlock()
	var lost lostReply
	if hook != nil {
		err := hook(ctx, c)
		var ok bool
		if lost, ok = err.(lostReply); !ok && err != nil { //nolint:errorlint // only a hook's own return value counts
			return zero, err
		}
	}
	if err := ctx.Err(); err != nil {
		return zero, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.crashed {
		return zero, fault.Unavailable.Errorf("stripetest: this gateway has crashed")
	}
	result, err := effect()
	if lost.error != nil {
		return zero, lost.error
	}
	return result, err
}

func do(ctx context.Context, s *Store, c Call, effect func() error) error {
	_, err := call(ctx, s, c, func() (struct{}, error) { return struct{}{}, effect() })
	return err
}

// Twin returns another gateway with the same writer's key and no hook.
func (s *Store) Twin() *Store {
	return &Store{swarm: s.swarm, checked: map[kzgfree.CID]bool{}, wrote: map[kzgfree.CID]bool{}, drafts: map[stripe.DraftID]*draft{}}
}

// Crash fails every later call to s, and returns the gateway as it is after a
// restart: with its open uploads aborted. A Hook may call it.
func (s *Store) Crash() *Store {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.crashed = true
	for _, u := range s.pins {
		if u.store == s {
			u.abort()
		}
	}
	restarted := s.Twin()
	restarted.drafts = s.drafts
	return restarted
}

// Counters returns the counts so far.
func (w *swarm) Counters() Counters {
	w.mu.Lock()
	defer w.mu.Unlock()
	c := w.counters
	for _, h := range w.stripes {
		c.Stripes++
		c.HeldBytes += int64(len(h.payload))
		c.ShareBytes += int64(h.header.Seats() * (h.header.ShareSize() + len(h.header.Bytes())))
	}
	for _, u := range w.pins {
		if u.sealed != nil {
			c.Pins++
		} else if !u.aborted {
			c.OpenUploads++
		}
	}
	return c
}

// Payloads returns all that the seats hold, which the caller must not change.
func (w *swarm) Payloads() map[kzgfree.CID][]byte {
	w.mu.Lock()
	defer w.mu.Unlock()
	all := map[kzgfree.CID][]byte{}
	for cid, h := range w.stripes {
		all[cid] = h.payload
	}
	return all
}

// Drop loses a stripe, whatever pins it.
func (w *swarm) Drop(cid kzgfree.CID) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.stripes, cid)
}

// SetCondition sets what Check reports of a seat. Reads are not affected.
func (w *swarm) SetCondition(seat int, condition string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.conditions[seat] = condition
}

// Advance moves the seats' clock, which decides when retention ends.
func (w *swarm) Advance(d time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.skew += d
}

// SignWith gives Attest its receipts. sign must not call the store.
func (w *swarm) SignWith(sign func(avid.Instance) []avid.Receipt) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sign = sign
}
