package s3

import (
	"strings"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"

	"github.com/avidp2p/avidp2p/internal/s3/access"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// These are the transactions and the judgements of a recovery. They must succeed whatever a
// thief has left in the catalog.

// restoreVersion enters a locked version with its adopted data, and reports whether the catalog
// lacked it.
func restoreVersion(txn *catalog.Txn, locked version, data catalog.Data, proven bool, now time.Time, generation int) (missing bool, _ error) {
	bucket, err := readBucket(txn.View, locked.bucket)
	if err != nil && s3Error(err).BaseError().Code != "NoSuchBucket" {
		return false, err
	} else if err != nil {
		bucket.attributes = bucket.now()
	}
	if !bucket.Locking || bucket.Versioning != types.BucketVersioningStatusEnabled {
		bucket.Locking, bucket.Versioning = true, types.BucketVersioningStatusEnabled
		txn.Put(bucketPrefix+locked.bucket, bucket.encode(), nil)
	}
	h := &history{view: txn.View, bucket: locked.bucket, key: locked.key, settings: bucket.bucketFields, generation: generation}
	old, err := h.find(locked.ID)
	if err != nil {
		return false, err
	}
	v := locked
	if missing = old == nil || !old.genuine(); !missing {
		if !proven && !old.data.SameBytes(locked.data) {
			return false, errUnproven
		}
		v.Tags, v.Class, v.Public, v.Upload, v.Since, v.Hold = old.Tags, old.Class, old.Public, old.Upload, old.Since, old.Hold
		// A pin's date is rounded up to a second. A forged Enforced beyond the date that is shown
		// would make later extensions skip the seats.
		if old.Mode == compliance && old.Until > v.Until-1000 {
			v.Until, v.Enforced = old.Until, max(v.Enforced, min(old.Enforced, old.Until))
		}
	}
	if v.data = data; v.Null {
		if err := h.claimNull(&v, now); err != nil {
			return false, err
		}
	}
	h.set(v)
	_, err = h.save(txn, now)
	return missing, err
}

// claimNull decides who answers to "null", a name that proves nothing. A locked version keeps
// it against others. Two that are locked both lose it, and answer to their full ids.
func (h *history) claimNull(v *version, now time.Time) error {
	var rivals []version
	for other, err := range h.all() {
		if err != nil {
			return err
		}
		if other.Null && other.ID != v.ID {
			v.Disputed = v.Disputed || other.Mode == compliance && other.retained(now)
			if !other.Disputed {
				rivals = append(rivals, *other)
			}
		}
	}
	for _, rival := range rivals {
		rival.Disputed = true
		h.set(rival)
	}
	return nil
}

// relieve makes one of the changes that restoring a version needs in other entries, and reports
// whether there was any. A thief can make those so large that no transaction holds two.
func relieve(txn *catalog.Txn, locked version, now time.Time) (changed bool, _ error) {
	h := &history{view: txn.View, bucket: locked.bucket, key: locked.key, settings: withLocking}
	for other, err := range h.all() {
		if err != nil {
			return false, err
		}
		v := *other
		superseded, rival := v.Since == 0 && v.ID > locked.ID, locked.Null && v.isNull() && v.ID != locked.ID
		if superseded {
			v.at, v.Since = versionKey(v.bucket, v.key, v.ID), now.UnixMilli()
			txn.Delete(objectPrefix(v.bucket) + v.key)
		}
		if v.Disputed = v.Disputed || rival; superseded || rival {
			txn.Put(v.at, v.encode(), v.data)
			return true, nil
		}
	}
	return false, nil
}

// isPlausible reports whether a version is no larger than requests can make one.
func isPlausible(entry *catalog.Entry, v version) bool {
	return len(entry.Meta) <= 4*maxHeaderBytes+entryBytes*len(v.Parts) && len(entry.Meta)+entryBytes*len(v.data) <= maxVersionBytes
}

// isSound gives an entry the benefit of the doubt where the view fails.
func isSound(view catalog.View, entry *catalog.Entry) bool {
	if strings.HasPrefix(entry.Key, bucketPrefix) {
		_, err := decode(entry)
		return err == nil
	}
	if id, ok := strings.CutPrefix(entry.Key, accessKeyPrefix); ok {
		// One that cannot be read would keep all keys from being listed and removed.
		key, err := access.DecodeKey(entry.Meta)
		return err == nil && key.ID == id
	}
	v, err := decodeVersion(entry)
	if sound := err == nil && isPlausible(entry, v); !sound || strings.HasPrefix(entry.Key, "v") {
		return sound
	}
	older, _ := first(view, versionKey(v.bucket, v.key, ""))
	return older == nil || older.Key > versionKey(v.bucket, v.key, v.ID)
}
