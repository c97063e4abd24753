package s3

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// transition applies the rules that change a version's class, once. As with expire, a snapshot only
// proposes versions, and the transaction that changes one looks at the rules and at it again.
func (b ruleRunner) transition(ctx context.Context) error {
	if err := b.moving.LockWithin(ctx); err != nil {
		return err
	}
	defer b.moving.Unlock()
	return b.eachBucket(ctx, func(bucket string, now time.Time) error {
		t := &transitions{ruleRunner: b, bucket: bucket, at: now}
		return cmp.Or(t.run(ctx), t.failed.first)
	})
}

// transitions is one pass of a bucket's rules over its versions.
type transitions struct {
	ruleRunner
	bucket string
	at     time.Time
	failed failures
	// noRoom, unless zero, is the size of the smallest version that there was no room to copy.
	noRoom int64
}

func (t *transitions) run(ctx context.Context) error {
	view, err := t.catalog.Peek()
	if err != nil {
		return err
	}
	l, err := readLifecycle(view, t.bucket)
	if err != nil || !slices.ContainsFunc(l.Rules, rule.hasTransitions) {
		return err
	}
	var packed []version
	key, newer := "", 0
	for v, err := range t.eachVersion(ctx, t.bucket) {
		if err != nil {
			return err
		}
		if newer++; v.key != key {
			key, newer = v.key, -1
		}
		switch {
		case l.classDue(v, newer, t.at) == v.Class:
		case v.data.Packed():
			if packed = append(packed, v); len(packed) == expiriesAtOnce {
				t.failed.add(t.rename(packed))
				packed = nil
			}
		case t.noRoom == 0 || v.data.Size() < t.noRoom:
			if err := t.move(ctx, v); err != nil {
				t.failed.add(fmt.Errorf("%s: %w", describeEntry(v.at), err))
				if fault.Quota.Is(err) || fault.NoSpace.Is(err) {
					t.noRoom = v.data.Size()
				}
			}
		}
	}
	return t.rename(packed)
}

// due returns a version as it is in a history, with the class that it should have. It returns nil if
// there is nothing to change.
func (t *transitions) due(l lifecycle, h *history, id string) (_ *version, class types.StorageClass, _ error) {
	v, err := h.find(id)
	if v == nil || err != nil {
		return nil, "", err
	}
	newer := -1
	for other, err := range h.all() {
		if err != nil {
			return nil, "", err
		}
		if other.ID == id || newer >= maxKeptVersions {
			break
		}
		newer++
	}
	if class = l.classDue(*v, newer, t.at); class == v.Class {
		return nil, "", nil
	}
	return v, class, nil
}

// change runs edit on those of some versions for which a transition is still due.
func (t *transitions) change(versions []version, edit func(*history, version, types.StorageClass)) error {
	var keys []string
	ids := map[string][]string{}
	for _, v := range versions {
		if ids[v.key] = append(ids[v.key], v.ID); len(ids[v.key]) == 1 {
			keys = append(keys, v.key)
		}
	}
	var rulesOf *catalog.Txn
	var l lifecycle
	return t.changeEach(t.bucket, keys, func(txn *catalog.Txn, h *history) (err error) {
		if txn != rulesOf {
			if l, err = readLifecycle(txn.View, t.bucket); err != nil {
				return err
			}
			rulesOf = txn
		}
		for _, id := range ids[h.key] {
			v, class, err := t.due(l, h, id)
			if err != nil {
				return err
			} else if v != nil {
				edit(h, *v, class)
			}
		}
		return nil
	})
}

// rename is for small versions. They share stripes, so only the name of their class changes.
func (t *transitions) rename(versions []version) error {
	if len(versions) == 0 {
		return nil
	}
	return t.change(versions, func(h *history, v version, class types.StorageClass) {
		if v.data.Packed() {
			v.Class = class
			h.set(v)
		}
	})
}

// move stores a version in its new class, and locks that copy if the version is locked.
func (t *transitions) move(ctx context.Context, proposed version) error {
	view, err := t.catalog.Peek()
	if err != nil {
		return err
	}
	l, err := readLifecycle(view, t.bucket)
	if err != nil || len(l.Rules) == 0 { // the bucket may be gone
		return err
	}
	h, err := openHistory(view, t.bucket, proposed.key)
	if err != nil {
		return err
	}
	v, class, err := t.due(l, h, proposed.ID)
	if v == nil {
		return err
	}
	var relock bool
	err = t.data.Reclass(ctx, v.at, t.classOf(class), func(toCopy catalog.Switch) error {
		return t.change([]version{*v}, func(h *history, v version, due types.StorageClass) {
			data, ok := toCopy(v.data)
			if !ok || due != class {
				return
			}
			if !data.SameBytes(v.data) {
				v.Record = kzgfree.CID{}
			}
			v.Class, v.data = class, data
			relock = v.outdated(h.now, h.generation)
			h.set(v)
		})
	})
	if err != nil || !relock {
		return err
	}
	return t.locker.finishTask(ctx, lockTaskPrefix+versionKey(v.bucket, v.key, v.ID))
}
