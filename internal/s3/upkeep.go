package s3

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// upkeep is what a gateway does unasked: it finishes the tasks of requests that failed halfway,
// applies lifecycle rules, unpins the locks that have ended, and converts to a new generation.
type upkeep struct {
	*bucketStore
	rules     ruleRunner
	converter *converter
	jobs      sync.WaitGroup
}

// startUpkeep starts jobs that run until the store's context ends.
func startUpkeep(b *bucketStore, every, watchEvery time.Duration, convertRate int64) *upkeep {
	data := catalog.NewConverter(b.catalog, convertRate)
	u := &upkeep{bucketStore: b, rules: ruleRunner{b, data, task.NewLock()}, converter: &converter{bucketStore: b, data: data, running: task.NewLock()}}
	for what, job := range map[string]func(context.Context) error{
		"could not finish the work of an S3 request": u.finishTasks,
		"could not apply S3 lifecycle rules":         u.rules.expire,
		"could not move S3 objects to another class": u.rules.transition,
		"could not unpin S3 locks that have ended":   func(ctx context.Context) error { return b.locker.unlockEnded(ctx, false) },
	} {
		u.jobs.Go(func() { u.repeat(every, what, job) })
	}
	u.jobs.Go(func() { u.converter.watch(watchEvery) })
	return u
}

func (u *upkeep) repeat(every time.Duration, warning string, job func(context.Context) error) {
	for pause := every; wake.Sleep(u.ctx, pause); {
		if u.catalog.Err() != nil {
			continue
		}
		began := time.Now()
		err := job(u.ctx)
		// A pass over millions of keys comes less often, and so takes a small share of the time.
		if pause = min(max(every, upkeepPauses*time.Since(began)), day/2); err != nil && u.ctx.Err() == nil {
			pause = every
			u.log.Warn(warning, "error", fault.Printable(err.Error()))
		}
	}
}

// collect does all upkeep now, and then frees what that has made garbage.
func (u *upkeep) collect(ctx context.Context) error {
	if u.catalog.Err() != nil { // it may still be loading, which this waits for
		if err := u.catalog.Collect(ctx); err != nil {
			return err
		}
	}
	return errors.Join(u.finishTasks(ctx), u.rules.expire(ctx), u.locker.unlockEnded(ctx, true), u.transitionBriefly(ctx), u.catalog.Collect(ctx))
}

// transitionBriefly leaves to the background what takes long, since someone waits for free space.
func (u *upkeep) transitionBriefly(ctx context.Context) error {
	brief, cancel := context.WithCancel(ctx)
	defer cancel()
	defer time.AfterFunc(collectTransitions, cancel).Stop()
	if err := u.rules.transition(brief); brief.Err() == nil {
		return err
	}
	return ctx.Err()
}

// finishTasks tries each task once. One that fails holds up no other.
func (b *bucketStore) finishTasks(ctx context.Context) error {
	view, err := b.catalog.Peek()
	if err != nil {
		return err
	}
	var failed failures
	for entry, err := range under(view, taskPrefix, "") {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if upload, ok := strings.CutPrefix(entry.Key, partsTaskPrefix); ok {
			failed.add(b.finishParts(upload))
		} else {
			failed.add(b.locker.finishTask(ctx, entry.Key))
		}
	}
	return failed.first
}

// failures gathers the errors of work that goes on in spite of them. Read it once that has ended.
type failures struct {
	mu    sync.Mutex
	first error
	count int
}

func (f *failures) add(err error) {
	if err == nil {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.count++; f.first == nil {
		f.first = err
	}
}
