package object

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// A use says what must happen before borrowed memory comes back. Each use waits
// only for those before it, and leaves room for a stripe of each of them, so
// the budget cannot deadlock.
type use int

const (
	// moving memory is in a call to the store, which ends by itself, or holds
	// fetched bytes, which a reader gives up when others wait.
	moving use = iota
	// filling memory waits for an upload's source, which may itself be a read.
	filling
	// parked memory holds a tree's pack, which waits while its large files fill.
	parked
)

// budget shares out memory, first come first served within each of two lanes.
type budget struct {
	bulk      atomic.Pointer[lane]
	express   *lane
	memory    int64
	wait      time.Duration
	congested func() bool

	// fits says for which numbers of seats the bulk lane has room.
	fits    [encoding.MaxSeats + 1]atomic.Bool
	fitting sync.Mutex
}

// lane has a gate for each use. Memory passes that of its use and all before it.
type lane struct {
	gates []*semaphore.Weighted
	// waiting counts who is at the gate of moving memory, and queued who is at any.
	waiting, queued atomic.Int64
	// stripe and pack are the largest that the bulk lane has room for.
	stripe, pack int64
}

func newBudget(memory int64, wait time.Duration, seats int, congested func() bool) *budget {
	b := &budget{express: newLane(expressLaneBytes, expressLaneBytes-expressBytes), memory: memory, wait: wait, congested: congested}
	b.bulk.Store(new(lane))
	b.fit(seats)
	return b
}

// fit makes room for the stripes of a generation, which may be larger than any so far. The lane
// is then replaced. What was borrowed from the old one goes back there, so for a moment the two add up.
func (b *budget) fit(seats int) {
	if b.fits[seats].Load() {
		return
	}
	b.fitting.Lock()
	defer b.fitting.Unlock()
	old := b.bulk.Load()
	stripe, pack := old.stripe, old.pack
	for _, class := range []encoding.Class{encoding.Standard, encoding.Regenerating} {
		for needed := range seats {
			if code, err := encoding.NewCode(class, seats, needed); err == nil {
				stripe, pack = max(stripe, int64(code.StripeSize())), max(pack, int64(packSize(code)))
			}
		}
	}
	if stripe > old.stripe || pack > old.pack || old.gates == nil {
		bulk := max(b.memory-expressLaneBytes, 2*stripe+pack)
		l := newLane(bulk, bulk-stripe, bulk-2*stripe)
		l.stripe, l.pack = stripe, pack
		b.bulk.Store(l)
	}
	b.fits[seats].Store(true)
}

// stripe returns the largest that the generations met so far can have.
func (b *budget) stripe() int { return int(b.bulk.Load().stripe) }

func newLane(sizes ...int64) *lane {
	l := new(lane)
	for _, size := range sizes {
		l.gates = append(l.gates, semaphore.NewWeighted(size))
	}
	return l
}

// budgeted is a store that has the budget fit every stripe that is found.
type budgeted struct {
	stripe.Store
	budget *budget
}

func (b budgeted) Header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error) {
	h, err := b.Store.Header(ctx, cid)
	if err == nil {
		b.budget.fit(h.Seats())
	}
	return h, err
}

// lease is borrowed memory: a share of a lane's gates from first to last.
type lease struct {
	lane        *lane
	bytes       int64
	first, last use
}

// spare borrows memory if it is free and nobody waits for it, and else returns nil.
func (b *budget) spare(bytes int, u use) *lease {
	l := &lease{b.bulk.Load(), int64(bytes), u + 1, u}
	for ; l.first > moving; l.first-- {
		if !l.lane.gates[l.first-1].TryAcquire(l.bytes) {
			l.release()
			return nil
		}
	}
	return l
}

// borrow waits for up to a stripe of memory. begun says that the transfer is
// under way. The caller must hold no memory of this use or an earlier one,
// unless that is moving and comes back without its help.
func (b *budget) borrow(ctx context.Context, bytes int, u use, begun bool) (*lease, error) {
	if l := b.spare(bytes, u); l != nil {
		return l, nil
	}
	l := &lease{b.bulk.Load(), int64(bytes), u + 1, u}
	if bytes <= expressBytes && u != parked {
		l.lane = b.express
	}
	wait := b.wait
	if begun {
		wait *= begunWaitFactor
	}
	limited, cancel := b.limit(ctx, wait)
	defer cancel()
	for ; l.first > moving; l.first-- {
		if err := l.lane.pass(limited, l.first-1, l.bytes); err != nil {
			l.release()
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			return nil, fault.Unavailable.Errorf("this node has been busy with other transfers for %v; try again shortly, or use another gateway", wait)
		}
	}
	return l, nil
}

// limit is a time limit that starts again while the line is congested. The memory is then
// coming back as fast as the line allows, and a client that tried again would only
// lose its place.
func (b *budget) limit(ctx context.Context, wait time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		for wake.Sleep(ctx, wait) {
			if !b.congested() {
				cancel()
			}
		}
	}()
	return ctx, cancel
}

func (l *lane) pass(ctx context.Context, gate use, bytes int64) error {
	l.queued.Add(1)
	defer l.queued.Add(-1)
	if gate == moving {
		l.waiting.Add(1)
		defer l.waiting.Add(-1)
	}
	return l.gates[gate].Acquire(ctx, bytes)
}

// wanted reports whether someone waits for this memory.
func (l *lease) wanted() bool { return l.lane.waiting.Load() > 0 }

// contended is wanted for memory that passed more gates than the first.
func (l *lease) contended() bool { return l.lane.queued.Load() > 0 }

// move turns the memory into moving memory.
func (l *lease) move() {
	for ; l.last > moving; l.last-- {
		l.lane.gates[l.last].Release(l.bytes)
	}
}

// shrink gives back all but so many bytes.
func (l *lease) shrink(bytes int) {
	for _, gate := range l.lane.gates[l.first : l.last+1] {
		gate.Release(l.bytes - int64(bytes))
	}
	l.bytes = int64(bytes)
}

// release gives everything back. Releasing nil, or again, does nothing.
func (l *lease) release() {
	if l != nil {
		l.shrink(0)
	}
}

func packSize(code encoding.Code) int {
	if size := code.StripeSize(); size <= maxPackBytes {
		return size
	}
	return packBytes
}
