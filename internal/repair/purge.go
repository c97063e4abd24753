package repair

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
)

// purger deletes what the writers hold that the admin has purged. The order stands in every
// later epoch, so a node that was away, or is restored from an old copy, carries it out too.
type purger struct {
	*shared
	wake    wake.Signal
	passing task.Lock
	// left holds what remained of each writer after it was last swept. It spares the next sweep,
	// which reads every record of the store, until something has changed.
	left map[sign.PublicKey]remains
}

type remains struct {
	used int64
	// next is the first end of a retention, in Unix seconds, or 0.
	next int64
	// rested is when a retention that has ended is worth another sweep.
	rested time.Time
}

// Locked S3 objects can have a retention end every second for years. A sweep reads every record
// of the store, so the next waits this many times as long as it took.
const restAfterPurge = 100

func (r remains) due(now time.Time, eager bool) bool {
	return r.next != 0 && r.next <= now.Unix() && (eager || time.Until(r.rested) <= 0)
}

func newPurger(s *shared) *purger {
	return &purger{shared: s, wake: wake.New(), passing: task.NewLock(), left: map[sign.PublicKey]remains{}}
}

func (p *purger) loop(ctx context.Context) {
	for wait := time.Duration(0); p.wake.Wait(ctx, wait); wait = p.untilNext() {
		p.warn("could not bring the writers' accounts up to date", p.pass(ctx, false))
	}
}

// untilNext returns the wait for the next pass, which is shorter if a retention ends sooner.
func (p *purger) untilNext() time.Duration {
	p.passing.Lock()
	defer p.passing.Unlock()
	wait := p.Settings.GCInterval
	for _, left := range p.left {
		if left.next != 0 {
			wait = min(wait, max(time.Unix(left.next, 0).Sub(p.Now()), p.Limits.briskBackoff()))
		}
	}
	return wait
}

// pass waits for no rest if it is eager.
func (p *purger) pass(ctx context.Context, eager bool) error {
	if err := p.passing.LockWithin(ctx); err != nil {
		return err
	}
	defer p.passing.Unlock()
	if p.Store.Totals().Charged > 0 {
		if err := p.Store.Accounts().Migrate(); err != nil {
			return err
		}
	}
	for _, writer := range p.Client.Members.Current().Purged() {
		if err := p.purge(ctx, writer, eager); err != nil {
			return err
		}
	}
	return nil
}

func (p *purger) purge(ctx context.Context, writer sign.PublicKey, eager bool) error {
	used, err := p.Store.Usage(writer)
	if last, swept := p.left[writer]; err == nil && (!swept || last.used != used) {
		err = p.sweep(writer, 0)
	}
	if left := p.left[writer]; err == nil && left.due(p.Now(), eager) {
		if until := p.agreedTime(ctx, writer); left.next <= until {
			err = p.sweep(writer, until)
		}
	}
	return err
}

func (p *purger) sweep(writer sign.PublicKey, until int64) error {
	delete(p.left, writer)
	start := time.Now()
	next, err := p.Store.Accounts().Purge(writer, until)
	if err != nil {
		return err
	}
	used, err := p.Store.Usage(writer)
	// With a pin left, there is a date to wait for. Without, whatever is still charged arrived
	// during the sweep, and the next pass must look again.
	if next == 0 {
		used = 0
	}
	p.left[writer] = remains{used, next, time.Now().Add(restAfterPurge * time.Since(start))}
	return err
}

// agreedTime returns 0 if too few seats tell their time.
func (p *purger) agreedTime(ctx context.Context, writer sign.PublicKey) int64 {
	clocks, q, err := quorum.GatherUntil(ctx, p.Client, quorum.Home(writer), "timed by", func(ctx context.Context, to quorum.Target) (time.Time, error) {
		reply, err := quorum.Ask(ctx, p.Client, method.Status, to.Node(), wire.Status{})
		return time.Unix(reply.Time, 0), err
	}, func([]time.Time, avid.Thresholds) bool { return false })
	if err != nil {
		p.Log.Debug("a purged writer's retained pins wait for the seats' clocks", "error", err)
		return 0
	}
	return rules.PurgeUntil(p.Now(), clocks, q)
}
