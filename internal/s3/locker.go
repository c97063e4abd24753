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
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// locker has the seats enforce compliance locks, and unpins those that have ended.
type locker struct {
	buckets *bucketStore

	mu sync.Mutex
	// busy counts who is at work on each task.
	busy map[string]int
	// nextEnd is when a lock ends next. Its zero value has the locks listed at the start.
	nextEnd time.Time
	// lag is how far this machine's clock was behind the seats' at the last listing.
	lag time.Duration
}

// begin keeps the background off a task until end is called.
func (l *locker) begin(task string) (end func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.busy[task]++
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.busy[task]--; l.busy[task] == 0 {
			delete(l.busy, task)
		}
	}
}

func (l *locker) isBusy(task string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.busy[task] > 0
}

// enforce has the seats keep a committed version for as long as its compliance lock says.
func (l *locker) enforce(v version) error {
	if !v.unenforced() {
		return nil
	}
	err := l.lock(l.buckets.ctx, v.bucket, v.key, v.ID)
	if err == nil || errors.Is(err, catalog.ErrReplaced) {
		return err
	}
	return fault.Unavailable.Errorf("version %s is stored and the gateway protects it, but the seats do not enforce its lock yet; the gateway keeps trying: %w", v.shownID(), err)
}

// finishTask locks the version that a task names, or deletes the task if there is no need.
func (l *locker) finishTask(ctx context.Context, task string) error {
	if l.isBusy(task) {
		return nil
	}
	bucket, name, _ := strings.Cut(strings.TrimPrefix(task, lockTaskPrefix+"v"), "/")
	key, id, _ := strings.Cut(name, "\x00")
	now, err := l.buckets.now()
	if err != nil {
		return err
	}
	var open bool
	err = l.buckets.catalog.Update(func(txn *catalog.Txn) error {
		f, err := lookUp(txn.View, bucket, key, id)
		if err != nil && s3Error(err).StatusCode() >= http.StatusInternalServerError {
			return err
		}
		if open = err == nil && (f.unenforced() || f.outdated(now, l.buckets.swarm.Generation())); !open {
			txn.Delete(task)
		}
		return nil
	})
	if err != nil || !open {
		return err
	}
	if err := l.lock(ctx, bucket, key, id); !errors.Is(err, errUnconverted) {
		return err
	}
	return nil
}

var errUnconverted = fault.Unavailable.Errorf("its lock waits for its data to be converted")

// lock makes the seats keep a version's present copy until its date. The lock on a former copy
// cannot be lifted, so the version is never without one.
func (l *locker) lock(ctx context.Context, bucket, key, id string) error {
	at, locks := versionKey(bucket, key, id), l.buckets.catalog.Locks()
	defer l.begin(lockTaskPrefix + at)()
	now, err := l.buckets.now()
	if err != nil {
		return err
	}
	held, release, err := l.buckets.holdVersion(bucket, key, id)
	if err != nil {
		return err
	}
	defer release()
	active, generation := l.buckets.swarm.Generation(), locks.Generation(held.data)
	switch {
	case held.unenforced():
	case !held.outdated(now, active):
		return nil
	case generation < active:
		return errUnconverted
	}
	record := held.Record
	// The record of a lock that has ended may be gone, which the swarm can confirm only while every
	// generation is within reach.
	anew := record == (kzgfree.CID{}) || held.Generation < generation || held.Enforced <= now.UnixMilli()
	if !anew {
		err = locks.Extend(ctx, at, record, held.until())
	}
	if anew || fault.NotFound.Is(err) {
		kept := held.content()
		kept.ID, kept.Tags, kept.Class, kept.Generation = id, held.Tags, held.Class, generation
		record, err = locks.Lock(ctx, catalog.Entry{Key: at, Meta: kept.encode(), Data: held.data}, held.until())
	} else {
		generation = held.Generation
	}
	if err != nil {
		return err
	}
	l.endsAt(held.until())
	return l.buckets.changeEach(bucket, []string{key}, func(_ *catalog.Txn, h *history) error {
		v, err := h.find(id)
		if v == nil || err != nil || held.Until < min(v.Enforced, v.Until) { // a longer lock has overtaken this one
			return err
		}
		v.Enforced, v.Record, v.Generation = max(v.Enforced, held.Until), record, generation
		if v.Class != held.Class && !v.data.Packed() { // a transition has moved the data meanwhile
			v.Record = kzgfree.CID{}
		}
		h.set(*v)
		return nil
	})
}

func (l *locker) endsAt(at time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if at.Before(l.nextEnd) {
		l.nextEnd = at
	}
}

func (l *locker) listingDue() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return !l.buckets.clock.Own().Add(l.lag).Before(l.nextEnd)
}

// unlockEnded unpins the locks that have ended. Their versions stay, since the catalog has pins
// of its own. The seats judge the date, and one lock that fails holds up no other.
func (l *locker) unlockEnded(ctx context.Context, force bool) error {
	if l.buckets.swarm.Level() < versioningLevel || !force && !l.listingDue() {
		return nil
	}
	now, err := l.buckets.now()
	if err != nil {
		return err
	}
	l.mu.Lock()
	// A day is the longest wait, since a gateway that was replaced may have made more locks.
	l.nextEnd, l.lag = now.Add(day), now.Sub(l.buckets.clock.Own())
	l.mu.Unlock()

	var failed failures
	locks := l.buckets.catalog.Locks()
	failed.add(locks.Each(ctx, func(ctx context.Context, pin stripe.Pin) error {
		if !now.Before(pin.RetainUntil) {
			if err := locks.Unlock(ctx, pin.ID); !fault.Retained.Is(err) {
				failed.add(err)
				return ctx.Err()
			}
		}
		l.endsAt(pin.RetainUntil)
		return nil
	}))
	if failed.first != nil {
		l.endsAt(now)
	}
	return failed.first
}
