package repair

import (
	"context"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// finisher collects the last votes of instances that are ready on disk but not done: those that
// were recovered, or cut short by a restart. A writer can leave any number that never end, so
// this has a loop of its own.
type finisher struct {
	*shared
	wake wake.Signal
}

func newFinisher(s *shared) *finisher { return &finisher{s, wake.New()} }

func (f *finisher) loop(ctx context.Context) {
	for wait := f.Limits.MinBackoff; ; {
		before, start := f.Store.Totals().Unfinished, time.Now()
		for _, a := range f.views.Current().Assigned {
			if f.Store.Totals().Unfinished > 0 {
				f.finish(ctx, a)
			}
		}
		took := time.Since(start)
		if after := f.Store.Totals().Unfinished; after == 0 {
			// An instance can leave memory unfinished with no signal.
			wait = f.Limits.MaxBackoff
		} else if after < before {
			wait = f.Limits.MinBackoff
		} else {
			wait = wake.Doubled(wait, f.Limits.MinBackoff, f.Limits.MaxBackoff)
		}
		if !wake.Sleep(ctx, min(took, wait)) || !f.wake.Wait(ctx, wait) {
			return
		}
	}
}

func (f *finisher) finish(ctx context.Context, a *seat.Assignment) {
	for page, err := range pages(inGroup(f.Store.Unfinished, a.Group)) {
		f.warn("could not read the database", err)
		page = slices.DeleteFunc(page, func(id avid.Instance) bool {
			stored, err := f.Store.Instance(a.Group, id)
			if err == nil && stored.Holding.Invalid && stored.Grant.Bytes() != nil { // saving it again ends it
				f.Store.Save(datastore.Update{Place: a.Place, Header: stored.Holding.Header, Grant: stored.Grant, Quota: datastore.NoQuota, Lazy: true})
			}
			return !stored.Holding.Whole() || f.Seat.Instances.Running(a.Group, id)
		})
		if f.Seat.Poller.Confirm(ctx, sign.PublicKey{}, a.Generation, page); ctx.Err() != nil {
			return
		}
	}
}
