package object

import (
	"context"
	"io"

	"golang.org/x/sync/semaphore"

	"github.com/avidp2p/avidp2p/internal/pool"
)

// fetched is part of an old stripe on its way to the copy. buf and err are set before done closes.
type fetched struct {
	weight int64
	done   chan struct{}
	buf    *pool.Buffer
	err    error
}

// read writes a range of a blob's stored bytes to w, and fetches each stripe exactly once.
//
// A cursor would not do. It gives up what it has fetched when others wait for memory, and here
// the one who waits is the copy itself. So fetched stripes are held beside the budget.
func (r *recoder) read(ctx context.Context, from *blob, offset, end int64, w io.Writer) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	room := semaphore.NewWeighted(recodeBytes)
	queue := make(chan *fetched, maxInFlight)
	var unasked error
	go func() {
		defer close(queue)
		unasked = r.ask(ctx, from, offset, end, room, queue)
	}()
	for f := range queue {
		if <-f.done; err == nil {
			if err = f.err; err == nil {
				_, err = w.Write(f.buf.B)
			}
			if err != nil {
				cancel()
			}
		}
		f.buf.Release()
		room.Release(f.weight)
	}
	if err == nil {
		err = unasked
	}
	return err
}

func (r *recoder) ask(ctx context.Context, from *blob, offset, end int64, room *semaphore.Weighted, queue chan<- *fetched) error {
	for offset < end {
		at, err := from.leafAt(ctx, offset)
		if err != nil {
			return err
		}
		skip, length := int(offset-at.start), int(min(at.start+at.Length, end)-offset)
		if r.Pace != nil {
			if err := r.Pace(ctx, length); err != nil {
				return err
			}
		}
		f := &fetched{weight: min(at.Length, recodeBytes), done: make(chan struct{})}
		if room.Acquire(ctx, f.weight) != nil {
			return context.Cause(ctx)
		}
		queue <- f
		go func() {
			defer close(f.done)
			f.buf, f.err = r.fetch(ctx, from, at, skip, length)
		}()
		offset += int64(length)
	}
	return nil
}

func (r *recoder) fetch(ctx context.Context, from *blob, at leaf, offset, length int) (*pool.Buffer, error) {
	if err := from.findHeader(ctx, &at); err != nil {
		return nil, err
	}
	l, err := r.s.budget.borrow(ctx, int(at.Length), moving, true)
	if err != nil {
		return nil, err
	}
	defer l.release()
	buf, err := from.readLeaf(ctx, at, offset, length)
	if err != nil {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		return nil, from.explain(ctx, err)
	}
	return buf, nil
}
