package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/task"
)

// ruleRunner applies lifecycle rules.
type ruleRunner struct {
	*bucketStore
	data *catalog.Converter
	// moving admits one pass of the transitions at a time.
	moving task.Lock
}

// expire applies the rules that delete, once.
//
// A search of a snapshot only proposes keys. The transaction that deletes looks at the rules and
// the versions again, so a write or a change of the rules that came first is honoured.
func (b ruleRunner) expire(ctx context.Context) error {
	return b.eachBucket(ctx, func(bucket string, now time.Time) error {
		return errors.Join(b.expireVersions(ctx, bucket, now), b.abortUploads(ctx, bucket, now))
	})
}

// eachBucket calls apply for those that have rules. One that fails holds up no other.
func (b ruleRunner) eachBucket(ctx context.Context, apply func(bucket string, now time.Time) error) error {
	view, err := b.catalog.Peek()
	if err != nil {
		return err
	}
	var buckets []string
	for entry, err := range under(view, lifecyclePrefix, "") {
		if err != nil {
			return err
		}
		buckets = append(buckets, strings.TrimPrefix(entry.Key, lifecyclePrefix))
	}
	if len(buckets) == 0 {
		return nil
	}
	// The gateway's clock alone must not delete anything: it may be years ahead.
	now, err := b.swarm.Time(ctx)
	if err != nil {
		return err
	}
	if own := b.clock.Own(); own.Before(now) {
		now = own
	}
	var all []error
	for _, bucket := range buckets {
		if err := apply(bucket, now); err != nil {
			all = append(all, fmt.Errorf("the lifecycle rules of %s: %w", bucket, err))
		}
	}
	return errors.Join(all...)
}

// expiry is one pass of a bucket's rules over its versions.
type expiry struct {
	*bucketStore
	bucket string
	at     time.Time
	// full is why no more markers are added. Removals go on, since they make the room.
	full error
	// skipped is why some key was left as it is. That holds up no other.
	skipped error
}

func (b ruleRunner) expireVersions(ctx context.Context, bucket string, now time.Time) error {
	e := &expiry{bucketStore: b.bucketStore, bucket: bucket, at: now}
	err := e.run(ctx)
	return errors.Join(err, e.full, e.skipped)
}

func (e *expiry) run(ctx context.Context) error {
	for start, more := "", true; more; {
		view, err := e.catalog.Peek()
		if err != nil {
			return err
		}
		var keys []string
		if keys, start, err = e.search(view, start); err != nil {
			return err
		}
		for more = start != ""; len(keys) > 0 && ctx.Err() == nil; {
			again, err := e.turn(keys)
			switch {
			case err == nil:
				keys = again
			case e.full == nil && (fault.Quota.Is(err) || fault.NoSpace.Is(err)):
				e.full = err
			default:
				return err
			}
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// search returns some keys that a rule may act on, and where to go on, or "".
func (e *expiry) search(view catalog.View, start string) (keys []string, next string, _ error) {
	l, err := readLifecycle(view, e.bucket)
	if err != nil || !slices.ContainsFunc(l.Rules, func(r rule) bool { return r.Expiration != nil || r.Noncurrent != nil }) {
		return nil, "", err
	}
	seen := 0
	for entry, err := range versionsFrom(view, e.bucket, "", start, start) {
		if err != nil {
			return nil, "", err
		}
		if seen++; seen > searchedAtOnce || len(keys) == expiriesAtOnce {
			return keys, entry.Key[len(objectPrefix(e.bucket)):], nil
		}
		if v, err := decodeVersion(entry); err != nil {
			e.skipped = err
		} else if l.mayActOn(v, e.at) && (len(keys) == 0 || keys[len(keys)-1] != v.key) {
			keys = append(keys, v.key)
		}
	}
	return keys, "", nil
}

// turn applies the rules to some keys, and returns those that need another.
func (e *expiry) turn(keys []string) (again []string, _ error) {
	more := map[string]bool{}
	var rulesOf *catalog.Txn
	var l lifecycle
	err := e.changeEach(e.bucket, keys, func(txn *catalog.Txn, h *history) (err error) {
		if txn != rulesOf {
			if l, err = readLifecycle(txn.View, e.bucket); err != nil {
				return err
			}
			rulesOf = txn
		}
		if more[h.key], err = l.apply(h, e.at, e.full == nil); err != nil {
			more[h.key], h.edits, e.skipped = false, nil, fmt.Errorf("the key %q: %w", h.key, err)
		}
		return nil
	})
	return slices.DeleteFunc(slices.Clone(keys), func(key string) bool { return !more[key] }), err
}

func (b ruleRunner) abortUploads(ctx context.Context, bucket string, now time.Time) error {
	isDue := func(l lifecycle, entry *catalog.Entry) bool {
		key, _, _ := strings.Cut(strings.TrimPrefix(entry.Key, uploadPrefix(bucket)), "\x00")
		upload, err := decode(entry)
		return err == nil && l.abortion(key, upload).passed(now)
	}
	view, err := b.catalog.Peek()
	if err != nil {
		return err
	}
	l, err := readLifecycle(view, bucket)
	if err != nil {
		return err
	}
	var failed failures
	for entry, err := range under(view, uploadPrefix(bucket), "") {
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		if isDue(l, entry) {
			failed.add(b.catalog.Update(func(txn *catalog.Txn) error {
				l, err := readLifecycle(txn.View, bucket)
				if err != nil || !isDue(l, entry) {
					return err
				}
				return deleteUpload(txn, entry.Key)
			}))
		}
	}
	return failed.first
}
