package s3

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// converter moves the buckets to the swarm's active generation. The catalog moves the data, and
// then each version under a compliance lock is locked again.
//
// Those versions are searched for once in each generation, and relockedKey notes that. A version that
// is saved with an outdated lock at any later time gets a task, in the same transaction.
type converter struct {
	*bucketStore
	data    *catalog.Converter
	running task.Lock

	mu        sync.Mutex
	locksLeft int
	// failedLocks and err are those of the last pass.
	failedLocks int
	err         error
}

const relockedVersion = 1

// relocked is the metadata under relockedKey.
type relocked struct {
	Version    uint `cbor:"v"`
	Generation int  `cbor:"g"`
}

// watch converts whatever turns up, until the store's context ends. While there is nothing, it asks
// nobody and reads no key.
func (v *converter) watch(every time.Duration) {
	var done, tried int // generations
	var pause time.Duration
	var retry time.Time
	for wake.Sleep(v.ctx, every) {
		active := v.swarm.Generation()
		if active == 0 || v.catalog.Err() != nil || active == tried && time.Now().Before(retry) ||
			active == done && v.catalog.Unconverted() == (catalog.Unconverted{}) {
			continue
		}
		before := v.progress()
		err := v.convert(v.ctx)
		if v.progress().BytesLeft < before.BytesLeft {
			pause = 0
		}
		if tried = active; err == nil && v.catalog.Unconverted() == (catalog.Unconverted{}) {
			done, pause = active, 0
			continue
		}
		done, pause = 0, wake.Doubled(pause, every, max(every, maxConvertPause))
		if retry = time.Now().Add(pause); err != nil && v.ctx.Err() == nil {
			v.log.Warn("could not convert all S3 data to the swarm's new seats; trying again later", "error", fault.Printable(err.Error()))
		}
	}
}

// convert makes one pass, and returns nil if that has left nothing.
func (v *converter) convert(ctx context.Context) error {
	if err := v.running.LockWithin(ctx); err != nil {
		return err
	}
	defer v.running.Unlock()
	left := v.catalog.Unconverted()
	if left.Bytes > 0 && v.progress().Error == "" {
		v.log.Info("converting the S3 buckets to the swarm's new seats", "bytes", left.Bytes)
	}
	uncounted := v.countLocks(ctx)
	moved := v.data.Convert(ctx)
	if failed, ok := errors.AsType[*catalog.EntryError](moved); ok {
		moved = fmt.Errorf("%s: %w", describeEntry(failed.Key), failed.Err)
	}
	var locks failures
	err := cmp.Or(moved, uncounted)
	if relocked := v.relock(ctx, &locks); err == nil {
		err = relocked
	}
	if err == nil && left.Bytes > 0 {
		v.log.Info("the S3 buckets are converted")
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.failedLocks, v.err = locks.count, err
	return err
}

// progress has no fields set once all is converted.
func (v *converter) progress() (p api.S3Conversion) {
	if v.catalog.Err() != nil {
		return p
	}
	left := v.catalog.Unconverted()
	v.mu.Lock()
	defer v.mu.Unlock()
	p = api.S3Conversion{BytesLeft: left.Bytes, LocksLeft: v.locksLeft, CatalogLeft: left.Own}
	if v.err != nil && p != (api.S3Conversion{}) {
		p.Failed, p.Error = v.data.Failed()+v.failedLocks, fault.Printable(v.err.Error())
	}
	return p
}

// Convert does now, and waits for, the conversion that otherwise runs in the background.
func (s *Server) Convert(ctx context.Context) error { return s.upkeep.converter.convert(ctx) }

// Conversion says what this server, and those of former archives, still have in older generations
// of the swarm. It returns nil if that is nothing.
func (s *Server) Conversion() *api.S3Conversion {
	var all api.S3Conversion
	for _, server := range append(s.Formers(), s) {
		p := server.upkeep.converter.progress()
		all = api.S3Conversion{
			BytesLeft: all.BytesLeft + p.BytesLeft, LocksLeft: all.LocksLeft + p.LocksLeft, CatalogLeft: all.CatalogLeft || p.CatalogLeft,
			Failed: all.Failed + p.Failed, Error: cmp.Or(p.Error, all.Error),
		}
	}
	if all == (api.S3Conversion{}) {
		return nil
	}
	return &all
}

// bucketsToRelock returns those with object lock, unless they have been searched in this generation.
func bucketsToRelock(view catalog.View, active int) (buckets []string, _ error) {
	var note relocked
	entry, err := view.Get(relockedKey)
	if entry != nil {
		note, _ = codec.UnmarshalVersioned[relocked](entry.Meta, len(entry.Meta), relockedVersion) // else they are searched again
	}
	if err != nil || note.Generation >= active {
		return nil, err
	}
	for entry, err := range under(view, bucketPrefix, "") {
		if err != nil {
			return nil, err
		}
		if found, err := decode(entry); err == nil && found.Locking {
			buckets = append(buckets, strings.TrimPrefix(entry.Key, bucketPrefix))
		}
	}
	return buckets, nil
}

// outdatedIn yields the versions that must be locked again.
func (v *converter) outdatedIn(ctx context.Context, buckets []string, active int) iter.Seq2[version, error] {
	return func(yield func(version, error) bool) {
		for _, bucket := range buckets {
			now, err := v.now()
			if err != nil {
				yield(version{}, err)
				return
			}
			for found, err := range v.eachVersion(ctx, bucket) {
				if (err != nil || found.outdated(now, active)) && !yield(found, err) {
					return
				}
			}
		}
	}
}

func (v *converter) countLocks(ctx context.Context) error {
	active := v.swarm.Generation()
	view, err := v.catalog.Peek()
	if err != nil {
		return err
	}
	buckets, err := bucketsToRelock(view, active)
	count := 0
	for _, err := range v.outdatedIn(ctx, buckets, active) {
		if err != nil {
			return err
		}
		count++
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.locksLeft = count
	return err
}

// relock locks versions again, and then notes that if none has failed.
func (v *converter) relock(ctx context.Context, failed *failures) error {
	active := v.swarm.Generation()
	// A transaction that comes after this one knows of the generation, and leaves a task.
	if err := v.catalog.Update(func(*catalog.Txn) error { return nil }); err != nil {
		return err
	}
	view, err := v.catalog.Peek()
	if err != nil {
		return err
	}
	buckets, err := bucketsToRelock(view, active)
	if err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(locksAtOnce)
	for found, err := range v.outdatedIn(ctx, buckets, active) {
		if err != nil {
			failed.add(err)
			break
		}
		group.Go(func() error {
			failed.add(v.relockVersion(ctx, found))
			return nil
		})
	}
	if _ = group.Wait(); failed.first != nil {
		return failed.first
	}
	if len(buckets) > 0 {
		err = v.catalog.Update(func(txn *catalog.Txn) error {
			txn.Put(relockedKey, codec.Marshal(relocked{relockedVersion, active}), nil)
			return nil
		})
	}
	v.mu.Lock()
	v.locksLeft = 0
	v.mu.Unlock()
	return cmp.Or(err, v.finishTasks(ctx))
}

func (v *converter) relockVersion(ctx context.Context, found version) (err error) {
	if found.data.Packed() { // then the lock record holds a copy
		err = v.data.Pace(ctx, int(found.data.Size()))
	}
	if err == nil {
		err = v.locker.lock(ctx, found.bucket, found.key, found.ID)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", describeEntry(found.at), err)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	v.locksLeft = max(0, v.locksLeft-1)
	return nil
}
