package catalog

import (
	"context"
	"sync"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// head shares a term among goroutines. One call to the swarm, be it a commit,
// confirms the term for all who were waiting when it began.
type head struct {
	ctx      context.Context
	term     stripe.Term
	replaced func()
	turn     turn

	mu   sync.Mutex
	next *round
}

// round is a call to the swarm that has not begun when it is joined.
type round struct {
	done chan struct{}
	err  error
}

func (h *head) commit(value kzgfree.CID) error {
	h.turn <- struct{}{}
	defer func() { <-h.turn }()
	return h.call(func() error { return h.term.Commit(h.ctx, value) })
}

// confirm returns nil if nobody had claimed the head again when it was called.
func (h *head) confirm() error {
	h.mu.Lock()
	if h.next == nil {
		h.next = &round{done: make(chan struct{})}
	}
	joined := h.next
	h.mu.Unlock()

	select {
	case <-joined.done:
		return joined.err
	case h.turn <- struct{}{}:
		defer func() { <-h.turn }()
	}
	select {
	case <-joined.done:
		return joined.err
	default:
		return h.call(func() error { return h.term.Confirm(h.ctx) })
	}
}

// call needs the turn.
func (h *head) call(ask func() error) error {
	h.mu.Lock()
	waiting := h.next
	h.next = nil
	h.mu.Unlock()

	err := ask()
	if fault.Conflict.Is(err) {
		h.replaced()
	}
	if waiting != nil {
		waiting.err = err
		close(waiting.done)
	}
	return err
}
