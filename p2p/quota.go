package p2p

import (
	"context"
	"slices"
	"sync"
)

// quota is a first-come, first-served semaphore whose limit may change. An
// unused quota admits any amount, so nothing is too large to ever run.
type quota struct {
	limit func() int // called with mu held

	mu      sync.Mutex
	used    int
	waiters []*waiter
}

type waiter struct {
	amount   int
	admitted chan struct{}
}

func (q *quota) fits(amount int) bool { return q.used == 0 || q.used+amount <= q.limit() }

// try takes amount if it is free now.
func (q *quota) try(amount int) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.tryLocked(amount)
}

func (q *quota) tryLocked(amount int) bool {
	if len(q.waiters) > 0 || !q.fits(amount) {
		return false
	}
	q.used += amount
	return true
}

// acquire waits for amount.
func (q *quota) acquire(ctx context.Context, amount int) error {
	q.mu.Lock()
	if q.tryLocked(amount) {
		q.mu.Unlock()
		return nil
	}
	w := &waiter{amount, make(chan struct{})}
	q.waiters = append(q.waiters, w)
	q.mu.Unlock()

	select {
	case <-w.admitted:
		return nil
	case <-ctx.Done():
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.Index(q.waiters, w); i >= 0 {
		q.waiters = slices.Delete(q.waiters, i, i+1)
	} else {
		q.used -= amount
	}
	q.admit()
	return ctx.Err()
}

// add changes the amount in use, whatever the limit, and admits whoever fits.
func (q *quota) add(amount int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.used += amount
	q.admit()
}

func (q *quota) admit() {
	for len(q.waiters) > 0 && q.fits(q.waiters[0].amount) {
		q.used += q.waiters[0].amount
		close(q.waiters[0].admitted)
		q.waiters = q.waiters[1:]
	}
}

func (q *quota) inUse() int {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.used
}

// quotas is a peer's own quota and the one that it shares with its tier.
type quotas struct{ own, all *quota }

func (q quotas) try(amount int) bool {
	if !q.own.try(amount) {
		return false
	}
	if !q.all.try(amount) {
		q.own.add(-amount)
		return false
	}
	return true
}

func (q quotas) add(amount int) {
	q.all.add(amount)
	q.own.add(amount)
}
