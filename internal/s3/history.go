package s3

import (
	"cmp"
	"iter"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/versity/versitygw/s3err"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/catalog"
)

// history is the versions of one key, with changes that are not saved yet. A transaction does
// not see its own changes, so all that it does to one key must go through one history.
//
// The latest version is under objectPrefix, unless it is a delete marker. All others are under
// versionPrefix. So a listing of objects never has to pass over old versions or deleted keys.
type history struct {
	view        catalog.View
	bucket, key string
	settings    bucketFields
	// now and generation are the time and the swarm's generation, if the history is to be saved.
	now        time.Time
	generation int
	// edits has nil for a version that is removed.
	edits map[string]*version
	// object is the view's entry under objectPrefix, once objectRead is set.
	object     *version
	objectRead bool
}

func readBucket(view catalog.View, bucket string) (item, error) {
	entry, err := view.Get(bucketPrefix + bucket)
	if entry == nil {
		return item{}, cmp.Or[error](err, s3err.GetBucketErr(s3err.ErrNoSuchBucket, bucket))
	}
	return decode(entry)
}

func openHistory(view catalog.View, bucket, key string) (*history, error) {
	found, err := readBucket(view, bucket)
	return &history{view: view, bucket: bucket, key: key, settings: found.bucketFields}, err
}

// hasVersions reports whether a key has any version or delete marker.
func hasVersions(view catalog.View, bucket, key string) (bool, error) {
	entry, err := view.Get(objectPrefix(bucket) + key)
	if entry == nil && err == nil {
		entry, err = first(view, versionKey(bucket, key, ""))
	}
	return entry != nil, err
}

func (h *history) versioned() bool { return h.settings.Versioning != "" }

func (h *history) get(at string) (*version, error) {
	entry, err := h.view.Get(at)
	if entry == nil {
		return nil, err
	}
	v, err := decodeVersion(entry)
	return &v, err
}

// current returns the view's latest version, or nil if there is none or it is a marker.
func (h *history) current() (_ *version, err error) {
	if !h.objectRead {
		h.object, err = h.get(objectPrefix(h.bucket) + h.key)
		h.objectRead = err == nil
	}
	return h.object, err
}

// stored yields the versions in the view, newest first. It may pass over those that are removed.
func (h *history) stored() iter.Seq2[*version, error] {
	return func(yield func(*version, error) bool) {
		if v, err := h.current(); (v != nil || err != nil) && !yield(v, err) || !h.versioned() {
			return
		}
		prefix := versionKey(h.bucket, h.key, "")
		for entry, err := range under(h.view, prefix, "") {
			var v version
			if err == nil {
				if edited, ok := h.edits[entry.Key[len(prefix):]]; ok && edited == nil {
					continue
				}
				v, err = decodeVersion(entry)
			}
			if !yield(&v, err) {
				return
			}
		}
	}
}

// all yields the versions with the changes so far, newest first.
func (h *history) all() iter.Seq2[*version, error] {
	return func(yield func(*version, error) bool) {
		var edited []string
		for id, v := range h.edits {
			if v != nil {
				edited = append(edited, id)
			}
		}
		slices.Sort(edited)
		for v, err := range h.stored() {
			if err != nil {
				yield(nil, err)
				return
			}
			for ; len(edited) > 0 && edited[0] <= v.ID; edited = edited[1:] {
				if !yield(h.edits[edited[0]], nil) {
					return
				}
			}
			if _, changed := h.edits[v.ID]; !changed && !yield(v, nil) {
				return
			}
		}
		for _, id := range edited {
			if !yield(h.edits[id], nil) {
				return
			}
		}
	}
}

// newest returns the first version that fits, or nil.
func (h *history) newest(fits func(version) bool) (*version, error) {
	for v, err := range h.all() {
		if err != nil || fits(*v) {
			return v, err
		}
	}
	return nil, nil
}

// find returns a version or nil. The id "" stands for the latest.
func (h *history) find(id string) (*version, error) {
	switch id {
	case "":
		return h.newest(func(version) bool { return true })
	case nullID:
		return h.newest(version.isNull)
	}
	if v, edited := h.edits[id]; edited {
		return v, nil
	}
	if v, err := h.current(); err != nil || v != nil && v.ID == id {
		return v, err
	}
	return h.get(versionKey(h.bucket, h.key, id))
}

// require is find for a version that must exist.
func (h *history) require(id string) (version, error) {
	if err := checkVersionID(id); err != nil {
		return version{}, err
	}
	v, err := h.find(id)
	switch {
	case err != nil:
		return version{}, err
	case v != nil:
		return *v, nil
	case id == "":
		return version{}, errNoSuchKey
	}
	return version{}, s3err.GetNoSuchVersionErr(h.key, id)
}

func (h *history) edit(id string, v *version) {
	if h.edits == nil {
		h.edits = map[string]*version{}
	}
	h.edits[id] = v
}

func (h *history) set(v version) { h.edit(v.ID, &v) }

// remove is the only way in which a version ends, so no lock can be overlooked.
func (h *history) remove(v version, now time.Time, bypass bool) error {
	err := v.checkRemovable(now, bypass)
	if err == nil {
		h.edit(v.ID, nil)
	}
	return err
}

// add makes an object or a marker the latest version. Unless versioning is enabled, it takes
// the place of the null version.
func (h *history) add(it item, now time.Time) (version, error) {
	v := version{item: it, bucket: h.bucket, key: h.key}
	v.Millis = now.UnixMilli()
	v.versionFields = versionFields{Marker: it.Marker, Null: h.settings.Versioning != types.BucketVersioningStatusEnabled}
	if err := h.settings.lockNew(&v.attributes, now); err != nil {
		return version{}, err
	}
	order := orderAt(v.Millis)
	if latest, err := h.find(""); err != nil {
		return version{}, err
	} else if latest != nil && latest.order() == math.MaxUint64 {
		return version{}, fault.Conflict.Errorf("no version can follow %s, whose id is forged: delete it, or use another key", latest.ID)
	} else if latest != nil {
		order = max(order, latest.order()+1)
	}
	if v.Null {
		replaced, err := h.find(nullID)
		if replaced != nil && err == nil {
			err = h.remove(*replaced, now, false)
		}
		if err != nil {
			return version{}, err
		}
	}
	v.ID = v.idAt(order)
	h.set(v)
	return v, nil
}

// save puts the changes into a transaction, and each version in its place. It returns about
// how many bytes that adds to the log.
func (h *history) save(txn *catalog.Txn, now time.Time) (weight int, _ error) {
	if len(h.edits) == 0 {
		return 0, nil
	}
	latest, err := h.find("")
	if err != nil {
		return 0, err
	}
	unedited := *h
	unedited.edits = nil
	before, err := unedited.find("")
	if err != nil {
		return 0, err
	}
	if latest != nil && (before.id() != latest.ID || latest.Since != 0) {
		h.set(*latest)
		if _, edited := h.edits[before.id()]; before != nil && !edited && before.Since == 0 {
			h.set(*before)
		}
	}
	if latest == nil || latest.Marker {
		txn.Delete(objectPrefix(h.bucket) + h.key)
	}
	for _, id := range slices.Sorted(maps.Keys(h.edits)) {
		weight += h.saveVersion(txn, id, id == latest.id(), now)
	}
	return weight, nil
}

func (v *version) id() string {
	if v == nil {
		return ""
	}
	return v.ID
}

func (h *history) saveVersion(txn *catalog.Txn, id string, latest bool, now time.Time) (weight int) {
	v, at := h.edits[id], versionKey(h.bucket, h.key, id)
	current := latest && !v.Marker
	if v != nil && (v.unenforced() || v.outdated(now, h.generation)) {
		txn.Put(lockTaskPrefix+at, nil, nil)
	} else if h.settings.Locking {
		txn.Delete(lockTaskPrefix + at)
	}
	if h.versioned() && (v == nil || current) {
		txn.Delete(at)
	}
	if weight = 3 * (entryBytes + len(at)); v == nil {
		return weight
	}
	a := v.attributes
	if a.Since = cmp.Or(a.Since, now.UnixMilli()); latest {
		a.Since = 0
	}
	if current {
		at = objectPrefix(h.bucket) + h.key
	}
	if !h.versioned() {
		a.versionFields = versionFields{}
	}
	meta := a.encode()
	txn.Put(at, meta, v.data)
	return weight + len(meta) + entryBytes*len(v.data)
}
