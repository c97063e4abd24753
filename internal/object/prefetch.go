package object

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// prefetcher reads ahead for clients that ask for one range after another. It is never further
// ahead than the client has come, so one that stops has cost at most twice what it asked for.
type prefetcher struct {
	mu sync.Mutex
	// sequences has the latest last.
	sequences []*sequence
	bytes     int64
}

// sequence is consecutive ranges of one blob's stored bytes.
type sequence struct {
	top kzgfree.CID
	// from and to are its latest range, and read is the sum of all.
	from, to, read int64
	ahead          []*prefetch
	idle           *time.Timer
}

// prefetch is bytes that nobody has asked for yet. data is set before done closes, and is
// short if the rest could not be had.
type prefetch struct {
	start, end int64
	cancel     context.CancelFunc
	done       chan struct{}
	data       []byte
}

// frontier returns where that ends which has been asked for or fetched.
func (q *sequence) frontier() int64 {
	if len(q.ahead) == 0 {
		return q.to
	}
	return max(q.to, q.ahead[len(q.ahead)-1].end)
}

// note takes a client's request for the stored bytes from..to-1.
func (p *prefetcher) note(ctx context.Context, b *blob, from, to int64) {
	if to-from > prefetchBytes || to-from == b.top.Length {
		return
	}
	limit := int64(prefetchBytes)
	if b.s.store.Congested() { // others need the line more
		limit = allowanceBytes
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.sequences, func(q *sequence) bool { return q.top == b.top.CID && q.from <= from && from <= q.frontier() })
	if i < 0 {
		if len(p.sequences) == maxSequences {
			p.drop(p.sequences[0], len(p.sequences[0].ahead))
			p.sequences = slices.Delete(p.sequences, 0, 1)
		}
		p.sequences = append(p.sequences, &sequence{top: b.top.CID, from: from, to: to, read: to - from})
		return
	}
	q := p.sequences[i]
	p.sequences = append(slices.Delete(p.sequences, i, i+1), q)
	if to <= q.to {
		return
	}
	q.from, q.to, q.read = from, to, q.read+to-max(from, q.to)
	for len(q.ahead) > 0 && q.ahead[0].end <= from {
		p.drop(q, 1)
	}
	start, wanted := q.frontier(), min(q.read, limit)
	if end := min(to+wanted, b.top.Length, start+allPrefetchBytes-p.bytes); start < end && start-to <= wanted/2 {
		ctx, cancel := context.WithCancel(stripe.WithoutRetry(context.WithoutCancel(ctx)))
		next := &prefetch{start: start, end: end, cancel: cancel, done: make(chan struct{})}
		q.ahead, p.bytes = append(q.ahead, next), p.bytes+end-start
		go next.run(ctx, b)
	}
	if q.idle == nil {
		q.idle = time.AfterFunc(prefetchLife, func() {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.drop(q, len(q.ahead))
		})
	}
	q.idle.Reset(prefetchLife)
}

// drop forgets the first so many of a sequence's prefetches. One that an earlier request may
// still wait for is cancelled too: that request then fetches its bytes itself.
func (p *prefetcher) drop(q *sequence, count int) {
	for _, f := range q.ahead[:count] {
		f.cancel()
		p.bytes -= f.end - f.start
	}
	q.ahead = slices.Delete(q.ahead, 0, count)
}

// run takes only spare memory, since the readers that wait for it hold some.
func (f *prefetch) run(ctx context.Context, b *blob) {
	defer close(f.done)
	defer f.cancel()
	f.data = make([]byte, 0, f.end-f.start)
	for pos := f.start; pos < f.end; pos = f.start + int64(len(f.data)) {
		at, err := b.leafAt(ctx, pos)
		if err != nil || b.findHeader(ctx, &at) != nil {
			return
		}
		offset, length := int(pos-at.start), int(min(at.start+at.Length, f.end)-pos)
		l := b.s.budget.spare(b.cost(at, offset, length), moving)
		if l == nil {
			return
		}
		buf, err := b.readLeaf(ctx, at, offset, length)
		f.data = append(f.data, buf.Bytes()...)
		buf.Release()
		if l.release(); err != nil {
			return
		}
	}
}

func (p *prefetcher) find(top kzgfree.CID, pos int64) *prefetch {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, q := range p.sequences {
		for _, f := range q.ahead {
			if q.top == top && f.start <= pos && pos < f.end {
				return f
			}
		}
	}
	return nil
}

// take returns as much of a range's start as has been fetched ahead, once that has arrived.
func (p *prefetcher) take(ctx context.Context, top kzgfree.CID, from, to int64) (parts [][]byte) {
	for from < to {
		f := p.find(top, from)
		if f == nil {
			break
		}
		select {
		case <-f.done:
		case <-ctx.Done():
			return nil
		}
		end := min(to, f.start+int64(len(f.data)))
		if end <= from {
			break
		}
		parts, from = append(parts, f.data[from-f.start:end-f.start]), end
	}
	return parts
}
