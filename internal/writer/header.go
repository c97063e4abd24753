package writer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Header implements stripe.Store.
func (r *reader) Header(ctx context.Context, cid kzgfree.CID) (header *kzgfree.Header, err error) {
	err = r.retrieve(ctx, cid, func(d *swarm.Descriptor) outcome {
		found := r.searchAll(ctx, d, cid)
		header = found.header
		return found.outcome
	})
	return header, err
}

type headerOutcome struct {
	outcome
	header *kzgfree.Header
}

func (r *reader) searchIn(ctx context.Context, d *swarm.Descriptor, gen swarm.Generation, cid kzgfree.CID) (o headerOutcome) {
	o.outcome = r.lookIn(ctx, d, gen.GroupOf(cid), sought{cid: cid}, func(f *quorum.Fetch, order []int) (failed avid.Seats, err error) {
		search := avid.NewHeaderSearch(cid, order)
		failed = f.Run(ctx, search)
		o.header, err = search.Result()
		return failed, err
	})
	return o
}

// searchAll looks in the likeliest generation, and in all others once that has failed or is slow.
// A CID does not show its generation, so "not found" takes the word of every one. That includes
// one that is Preparing: it may have become active since this node last heard.
func (r *reader) searchAll(ctx context.Context, d *swarm.Descriptor, cid kzgfree.CID) headerOutcome {
	first, ok := d.GenerationFor(stripe.ParentSeats(ctx))
	if !ok {
		first = d.Active()
	}
	if len(d.Generations()) == 1 {
		return r.searchIn(ctx, d, first, cid)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes := make(chan headerOutcome, len(d.Generations()))
	search := func(generations ...swarm.Generation) {
		for _, gen := range generations {
			go func() { outcomes <- r.searchIn(ctx, d, gen, cid) }()
		}
	}
	search(first)
	others := slices.DeleteFunc(slices.Clone(d.Generations()), func(gen swarm.Generation) bool { return gen == first })
	grace := time.NewTimer(r.client.Peers.FetchGrace(0))
	defer grace.Stop()
	worst := headerOutcome{outcome: outcome{err: avid.ErrNotFound}}
	for open := len(d.Generations()); open > 0; others = nil {
		select {
		case o := <-outcomes:
			if open--; o.err == nil || errors.Is(o.err, avid.ErrInvalid) {
				return o
			} else if !errors.Is(o.err, avid.ErrNotFound) {
				worst = o
			}
		case <-grace.C:
		}
		search(others...)
	}
	return worst
}
