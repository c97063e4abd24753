package s3

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// expire applies the lifecycle rules of every bucket once.
//
// A search of a snapshot only proposes keys. The transaction that deletes looks at the rules and
// the versions again, so a write or a change of the rules that came first is honoured.
func (b *backend) expire(ctx context.Context) error {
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
	if own := b.now(); own.Before(now) {
		now = own
	}
	var failures []error
	for _, bucket := range buckets {
		if err := errors.Join(b.expireVersions(ctx, bucket, now), b.abortUploads(ctx, bucket, now)); err != nil {
			failures = append(failures, fmt.Errorf("the lifecycle rules of %s: %w", bucket, err))
		}
	}
	return errors.Join(failures...)
}

func (b *backend) expireVersions(ctx context.Context, bucket string, now time.Time) error {
	for start, more := "", true; more; {
		view, err := b.catalog.Peek()
		if err != nil {
			return err
		}
		var keys []string
		if keys, start, err = searchExpired(view, bucket, start, now); err != nil {
			return err
		}
		for more = start != ""; len(keys) > 0 && ctx.Err() == nil; {
			if keys, err = b.expireKeys(bucket, keys, now); err != nil {
				return err
			}
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

// searchExpired returns some keys that a rule may act on, and where to go on, or "".
func searchExpired(view catalog.View, bucket, start string, now time.Time) (keys []string, next string, _ error) {
	l, err := readLifecycle(view, bucket)
	if err != nil || !slices.ContainsFunc(l.Rules, func(r rule) bool { return r.Expiration != nil || r.Noncurrent != nil }) {
		return nil, "", err
	}
	seen := 0
	for entry, err := range versionsFrom(view, bucket, "", start, start) {
		if err != nil {
			return nil, "", err
		}
		if seen++; seen > searchedAtOnce || len(keys) == expiriesAtOnce {
			return keys, entry.Key[len(objectPrefix(bucket)):], nil
		}
		v, err := decodeVersion(entry)
		if err != nil {
			return nil, "", err
		}
		if l.mayActOn(v, now) && (len(keys) == 0 || keys[len(keys)-1] != v.key) {
			keys = append(keys, v.key)
		}
	}
	return keys, "", nil
}

// expireKeys returns the keys that need another turn.
func (b *backend) expireKeys(bucket string, keys []string, now time.Time) (again []string, _ error) {
	more := map[string]bool{}
	var rulesOf *catalog.Txn
	var l lifecycle
	err := b.changeEach(bucket, keys, func(txn *catalog.Txn, h *history) (err error) {
		if txn != rulesOf {
			if l, err = readLifecycle(txn.View, bucket); err != nil {
				return err
			}
			rulesOf = txn
		}
		more[h.key], err = l.apply(h, now)
		return err
	})
	return slices.DeleteFunc(keys, func(key string) bool { return !more[key] }), err
}

func (b *backend) abortUploads(ctx context.Context, bucket string, now time.Time) error {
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
	for entry, err := range under(view, uploadPrefix(bucket), "") {
		if err == nil && isDue(l, entry) {
			err = b.catalog.Update(func(txn *catalog.Txn) error {
				l, err := readLifecycle(txn.View, bucket)
				if err != nil || !isDue(l, entry) {
					return err
				}
				return deleteUpload(txn, entry.Key)
			})
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}
