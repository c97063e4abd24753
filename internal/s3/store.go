package s3

import (
	"cmp"
	"context"
	"iter"
	"log/slog"
	"time"

	"github.com/avidp2p/avidp2p/internal/s3/catalog"
	"github.com/avidp2p/avidp2p/internal/stripe"
)

// bucketStore reads and changes the buckets in a catalog. It knows nothing of HTTP.
type bucketStore struct {
	// ctx ends with the server. A request's own context knows no more than that.
	ctx     context.Context
	catalog *catalog.Catalog
	swarm   stripe.Store
	clock   *stripe.Clock
	locker  *locker
	log     *slog.Logger
}

func openBuckets(ctx context.Context, o catalog.Options, now func() time.Time) *bucketStore {
	b := &bucketStore{ctx: ctx, catalog: catalog.Open(o), swarm: o.Store, clock: &stripe.Clock{Own: now, Seats: o.Store.Time}, log: o.Log}
	b.locker = &locker{buckets: b, busy: map[string]int{}}
	return b
}

// now returns the time by which versions are dated and locks are judged. The seats' clocks correct
// the gateway's, since a version that was dated too early would also expire too early.
func (b *bucketStore) now() (time.Time, error) {
	if err := b.catalog.Err(); err != nil {
		return time.Time{}, err
	}
	return b.clock.Date(b.ctx)
}

func (b *bucketStore) viewBucket(bucket string) (catalog.View, error) {
	view, err := b.catalog.View()
	if err != nil {
		return catalog.View{}, err
	}
	return view, findBucket(view, bucket)
}

// precheck refuses a write before its body is stored. It asks the swarm only
// before it says no, because the write's transaction checks again.
func (b *bucketStore) precheck(check func(catalog.View) error) error {
	view, err := b.catalog.Peek()
	if err != nil || check(view) == nil {
		return err
	}
	if view, err = b.catalog.View(); err != nil {
		return err
	}
	return check(view)
}

func (b *bucketStore) viewVersion(bucket, key, id string) (found, error) {
	view, err := b.catalog.View()
	if err != nil {
		return found{}, err
	}
	return lookUp(view, bucket, key, id)
}

// holdVersion keeps the version's data in the swarm until release is called.
func (b *bucketStore) holdVersion(bucket, key, id string) (_ found, release func(), _ error) {
	at := objectPrefix(bucket) + key
	if view, err := b.catalog.Peek(); err == nil && id != "" {
		if guess, err := lookUp(view, bucket, key, id); err == nil {
			at = guess.at
		}
	}
	for {
		view, release, err := b.catalog.Hold(at)
		if err != nil {
			return found{}, nil, err
		}
		f, err := lookUp(view, bucket, key, id)
		if err == nil && (f.at == at || f.Marker) {
			return f, release, nil
		}
		if release(); err != nil {
			return found{}, nil, err
		}
		at = f.at // it has moved since
	}
}

// change runs edit on a key's history, and commits what it does. If that leaves the version
// under a compliance lock, it returns only once the seats enforce it.
func (b *bucketStore) change(bucket, key string, edit func(*catalog.Txn, *history) (version, error)) (f found, _ error) {
	now, err := b.now()
	if err != nil {
		return found{}, err
	}
	err = b.catalog.Update(func(txn *catalog.Txn) error {
		h, err := openHistory(txn.View, bucket, key)
		if err != nil {
			return err
		}
		h.now, h.generation = now, b.swarm.Generation()
		v, err := edit(txn, h)
		if err != nil {
			return err
		}
		f = h.found(v)
		_, err = h.save(txn, now)
		return err
	})
	if err == nil {
		err = b.locker.enforce(f.version)
	}
	if err == nil {
		// A transaction's view is not to be used after it.
		f.view, err = b.catalog.Peek()
	}
	return f, err
}

// addVersion writes an object, if check agrees at that moment.
func (b *bucketStore) addVersion(bucket, key string, object item, check func(catalog.View) error) (found, error) {
	return b.change(bucket, key, func(txn *catalog.Txn, h *history) (version, error) {
		if err := check(txn.View); err != nil {
			return version{}, err
		}
		return h.add(object, h.now)
	})
}

// amend changes what may change about a version that is no delete marker.
func (b *bucketStore) amend(bucket, key, id string, edit func(*history, *version) error) (found, error) {
	return b.change(bucket, key, func(_ *catalog.Txn, h *history) (version, error) {
		v, err := h.require(id)
		if err == nil && v.Marker {
			err = errMarker(id)
		}
		if err == nil {
			err = edit(h, &v)
			h.set(v)
		}
		return v, err
	})
}

// eachVersion yields a bucket's versions and markers in one snapshot, by key and then newest first.
// It passes over those that cannot be decoded. An error is the last that it yields.
func (b *bucketStore) eachVersion(ctx context.Context, bucket string) iter.Seq2[version, error] {
	return func(yield func(version, error) bool) {
		view, err := b.catalog.Peek()
		if err != nil {
			yield(version{}, err)
			return
		}
		for entry, err := range versionsFrom(view, bucket, "", "", "") {
			if err = cmp.Or(err, ctx.Err()); err != nil {
				yield(version{}, err)
				return
			}
			if v, err := decodeVersion(entry); err == nil && !yield(v, nil) {
				return
			}
		}
	}
}

// changeEach runs edit on the histories of distinct keys, as many to a transaction as fit.
func (b *bucketStore) changeEach(bucket string, keys []string, edit func(*catalog.Txn, *history) error) error {
	for more := true; more; more = len(keys) > 0 {
		now, err := b.now()
		if err != nil {
			return err
		}
		var done int
		err = b.catalog.Update(func(txn *catalog.Txn) error {
			found, err := readBucket(txn.View, bucket)
			weight := 0
			for done = 0; err == nil && done < len(keys); done++ {
				h := &history{view: txn.View, bucket: bucket, key: keys[done], settings: found.bucketFields, now: now, generation: b.swarm.Generation()}
				if err = edit(txn, h); err != nil {
					break
				}
				// The changes are weighed in a transaction that is thrown away.
				var added int
				if added, err = h.save(&catalog.Txn{View: txn.View}, now); err != nil || done > 0 && weight+added > transactionBytes {
					break
				}
				weight += added
				_, err = h.save(txn, now)
			}
			return err
		})
		if err != nil {
			return err
		}
		keys = keys[done:]
	}
	return nil
}
