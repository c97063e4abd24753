// Package repair is what a storage node does unasked to keep its seats whole: it follows its
// peers' journals, recovers the shares that it lacks, hands over seats that have moved, scrubs
// what it has, audits its peers, and returns the space of what was unpinned.
//
// The lock on a pass of the healer, and that on an audit, are held while waiting for the disk
// or the network. Neither is taken under the other, and either may take the lock of
// seat.Views. Every other lock is a leaf.
package repair

import (
	"context"
	"iter"
	"log/slog"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// Options is what the repairs work with.
type Options struct {
	Client   *quorum.Client
	Store    *datastore.Store
	Seat     *seat.Seat
	Settings config.Settings
	Limits   Limits
	// JournalPage is that of seat.Limits.
	JournalPage int
	// Now reads the wall clock.
	Now func() time.Time
	Log *slog.Logger
}

// Repair is the loops that look after all of a node's seats.
type Repair struct {
	Progress  *Progress
	Healer    *Healer
	Scrubber  *Scrubber
	Reclaimer *Reclaimer
	Auditor   *Auditor
	Census    *Census

	tasks *task.Group
}

// shared is what every loop works with.
type shared struct {
	Options
	views *seat.Views
	tasks *task.Group
}

// Start runs the loops until Close.
func Start(o Options) *Repair {
	s := &shared{Options: o, views: o.Seat.Views, tasks: task.NewGroup(o.Log)}
	r := &Repair{Progress: newProgress(s), tasks: s.tasks}
	finisher, handOver := newFinisher(s), newHandOver(s)
	r.Healer = newHealer(s, r.Progress, finisher.wake)
	r.Scrubber = newScrubber(s, r.Progress, r.Healer)
	r.Reclaimer = &Reclaimer{s, newPurger(s)}
	r.Auditor, r.Census = newAuditor(s, r.Progress), newCensus(s, handOver)
	method.Lost.Answer(o.Client.Network(), r.onLost)
	followers := newFollowers(s, r.Progress, r.Census)

	s.tasks.Go(func(ctx context.Context) {
		for {
			v := s.views.Current()
			r.Progress.forgetAllBut(v)
			followers.reconcile(v)
			r.Healer.retryAll()
			handOver.wake.Send()
			r.Reclaimer.purger.wake.Send()
			select {
			case <-s.views.Changed:
			case <-ctx.Done():
				return
			}
		}
	})
	o.Client.Network().OnConnect(func(peer sign.PublicKey) {
		if followers.uponConnect(peer) || !r.Progress.lacksNothing() && isMember(o.Client, peer) {
			r.Healer.retryAll()
		}
	})
	for _, loop := range []func(context.Context){
		r.Healer.loop, finisher.loop, handOver.loop, r.Scrubber.loop, r.Scrubber.damageLoop,
		r.Reclaimer.releaseLoop, r.Reclaimer.reapLoop, r.Reclaimer.reclaimLoop, r.Reclaimer.purger.loop,
		r.Auditor.loop, r.Census.loop,
	} {
		s.tasks.Go(loop)
	}
	return r
}

// Report returns what the node says of its storage and of its peers.
func (r *Repair) Report() health.Report {
	report := r.Progress.Report()
	r.Census.testify(&report)
	r.Auditor.testify(&report)
	return report
}

func isMember(c *quorum.Client, node sign.PublicKey) bool {
	_, member := c.Members.Current().Member(node)
	return member
}

// Close stops the loops.
func (r *Repair) Close() { r.tasks.Close() }

// warn logs a failure of background work. While the disk fails, the store tells of that once.
func (s *shared) warn(what string, err error) {
	if !diskFails(s.Store) {
		s.tasks.Warn(what, err)
	}
}

// listing returns up to limit items of the store, in order from after, which may be nil.
type listing[T any] func(after *T, limit int) ([]T, error)

func inGroup[T any](list func(swarm.GroupID, *T, int) ([]T, error), g swarm.GroupID) listing[T] {
	return func(after *T, limit int) ([]T, error) { return list(g, after, limit) }
}

// owed lists the instances with elements kept for a late seat.
func (s *shared) owed(g swarm.GroupID, late int) listing[avid.Instance] {
	return func(after *avid.Instance, limit int) ([]avid.Instance, error) {
		return s.Store.Owed(g, late, after, limit)
	}
}

// pages yields a listing, page by page. An error ends it.
func pages[T any](list listing[T]) iter.Seq2[[]T, error] {
	return func(yield func([]T, error) bool) {
		for after := (*T)(nil); ; {
			page, err := list(after, wire.MaxBatch)
			if err != nil {
				yield(nil, err)
			}
			if err != nil || len(page) == 0 {
				return
			}
			after = new(page[len(page)-1])
			if !yield(page, nil) || len(page) < wire.MaxBatch {
				return
			}
		}
	}
}
