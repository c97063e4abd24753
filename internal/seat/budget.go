package seat

import (
	"context"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// budget bounds the bytes that peers make the node hold, in all and each.
type budget struct {
	total   *semaphore.Weighted
	perPeer int64

	mu       sync.Mutex
	accounts map[sign.PublicKey]*account
}

type account struct {
	*semaphore.Weighted
	users int
}

func newBudget(total, perPeer int64) *budget {
	return &budget{total: semaphore.NewWeighted(total), perPeer: perPeer, accounts: map[sign.PublicKey]*account{}}
}

// take waits its turn. Anything larger than a peer's part counts as that part.
func (b *budget) take(ctx context.Context, peer sign.PublicKey, bytes int) (release func(), err error) {
	weight := min(int64(bytes), b.perPeer)
	own := b.use(peer, 1)
	if err = own.Acquire(ctx, weight); err == nil {
		if err = b.total.Acquire(ctx, weight); err == nil {
			return func() {
				b.total.Release(weight)
				own.Release(weight)
				b.use(peer, -1)
			}, nil
		}
		own.Release(weight)
	}
	b.use(peer, -1)
	return nil, fault.Unavailable.Errorf("the node is busy: %w", err)
}

func (b *budget) use(peer sign.PublicKey, users int) *account {
	b.mu.Lock()
	defer b.mu.Unlock()
	a := b.accounts[peer]
	if a == nil {
		a = &account{Weighted: semaphore.NewWeighted(b.perPeer)}
		b.accounts[peer] = a
	}
	if a.users += users; a.users == 0 {
		delete(b.accounts, peer)
	}
	return a
}
