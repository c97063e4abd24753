package s3

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// upkeep is the state of what a gateway does unasked: it finishes the tasks of requests that
// failed halfway, applies lifecycle rules, and unpins the locks that have ended.
type upkeep struct {
	mu sync.Mutex
	// busy counts the requests that are at work on a task.
	busy map[string]int
	// nextEnd is when a lock ends next. Its zero value has the locks listed at the start.
	nextEnd time.Time
}

// begin keeps the background off a task until end is called.
func (u *upkeep) begin(task string) (end func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.busy == nil {
		u.busy = map[string]int{}
	}
	u.busy[task]++
	return func() {
		u.mu.Lock()
		defer u.mu.Unlock()
		if u.busy[task]--; u.busy[task] == 0 {
			delete(u.busy, task)
		}
	}
}

func (u *upkeep) isBusy(task string) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.busy[task] > 0
}

func (u *upkeep) lockEnds(at time.Time) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if at.Before(u.nextEnd) {
		u.nextEnd = at
	}
}

// listingDue reports whether the locks are to be listed, and then forgets the next end. A day
// is the longest wait, since a gateway that was replaced may have made more.
func (u *upkeep) listingDue(now time.Time, force bool) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	due := force || !now.Before(u.nextEnd)
	if due {
		u.nextEnd = now.Add(day)
	}
	return due
}

// keepUp runs until the backend's context ends.
func (b *backend) keepUp(every time.Duration) {
	var jobs sync.WaitGroup
	defer jobs.Wait()
	for what, job := range map[string]func(context.Context) error{
		"could not finish the work of an S3 request": b.finishTasks,
		"could not apply S3 lifecycle rules":         b.expire,
		"could not unpin S3 locks that have ended":   func(ctx context.Context) error { return b.unlockEnded(ctx, false) },
	} {
		jobs.Go(func() {
			for pause := every; wake.Sleep(b.ctx, pause); {
				if b.catalog.Err() != nil {
					continue
				}
				began := time.Now()
				err := job(b.ctx)
				// A pass over millions of keys comes less often, and so takes a small share of the time.
				if pause = min(max(every, upkeepPauses*time.Since(began)), day/2); err != nil && b.ctx.Err() == nil {
					pause = every
					b.log.Warn(what, "error", fault.Printable(err.Error()))
				}
			}
		})
	}
}

// collect does all upkeep now, and then frees what that has made garbage.
func (b *backend) collect(ctx context.Context) error {
	if b.catalog.Err() != nil { // it may still be loading, which this waits for
		if err := b.catalog.Collect(ctx); err != nil {
			return err
		}
	}
	return errors.Join(b.finishTasks(ctx), b.expire(ctx), b.unlockEnded(ctx, true), b.catalog.Collect(ctx))
}

// finishTasks tries each task once. One that fails holds up no other.
func (b *backend) finishTasks(ctx context.Context) (failed error) {
	view, err := b.catalog.Peek()
	if err != nil {
		return err
	}
	for entry, err := range under(view, taskPrefix, "") {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if b.upkeep.isBusy(entry.Key) {
			continue
		}
		if err := b.finishTask(ctx, entry.Key); err != nil {
			failed = err
		}
	}
	return failed
}

func (b *backend) finishTask(ctx context.Context, task string) error {
	if upload, ok := strings.CutPrefix(task, partsTaskPrefix); ok {
		return b.catalog.Update(func(txn *catalog.Txn) error {
			txn.Delete(task)
			return deleteParts(txn, upload)
		})
	}
	bucket, name, _ := strings.Cut(strings.TrimPrefix(task, lockTaskPrefix+"v"), "/")
	key, id, _ := strings.Cut(name, "\x00")
	var open bool
	err := b.catalog.Update(func(txn *catalog.Txn) error {
		f, err := lookUp(txn.View, bucket, key, id)
		if err != nil && s3Error(err).StatusCode() >= http.StatusInternalServerError {
			return err
		}
		if open = err == nil && f.unenforced(); !open {
			txn.Delete(task)
		}
		return nil
	})
	if err != nil || !open {
		return err
	}
	return b.lockAtSeats(ctx, bucket, key, id)
}

// unlockEnded unpins the locks that have ended. Their versions stay, since the catalog has pins
// of its own. The seats judge the date, whatever this gateway's clock says.
func (b *backend) unlockEnded(ctx context.Context, force bool) error {
	now := b.now()
	if b.swarm.Level() < versioningLevel || !b.upkeep.listingDue(now, force) {
		return nil
	}
	err := b.catalog.EachLock(ctx, func(ctx context.Context, pin stripe.Pin) error {
		if !now.Before(pin.RetainUntil) {
			if err := b.catalog.Unlock(ctx, pin.ID); !fault.Retained.Is(err) {
				return err
			}
		}
		b.upkeep.lockEnds(pin.RetainUntil)
		return nil
	})
	if err != nil {
		b.upkeep.lockEnds(now)
	}
	return err
}
