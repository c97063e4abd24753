package catalog

import (
	"cmp"
	"iter"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Entry is a key with its value. It never changes.
type Entry struct {
	Key  string
	Meta []byte
	Data Data
}

// weight is at least what the entry adds to a record or a frame.
func (e *Entry) weight() int {
	return changeBytes + len(e.Key) + len(e.Meta) + extentBytes*len(e.Data)
}

// Data names a string of bytes. Cutting and joining it moves none of them.
type Data []extent

type extent struct {
	blob           *blob
	offset, length int64
}

// Size returns the number of bytes.
func (d Data) Size() (size int64) {
	for _, e := range d {
		size += e.length
	}
	return size
}

// Slice returns a range, which must lie within d.
func (d Data) Slice(offset, length int64) Data {
	var cut Data
	for _, e := range d {
		if n := min(e.length-offset, length); n > 0 {
			cut = append(cut, extent{e.blob, e.offset + offset, n})
			length -= n
		}
		offset = max(0, offset-e.length)
	}
	return cut
}

// Join returns the bytes of all parts, one after another.
func Join(parts ...Data) Data {
	var whole Data
	for _, part := range parts {
		for _, e := range part {
			if i := len(whole) - 1; i >= 0 && whole[i].blob.is(e.blob) && whole[i].offset+whole[i].length == e.offset {
				whole[i].length += e.length
			} else {
				whole = append(whole, e)
			}
		}
	}
	return whole
}

// SameBytes reports whether two stored strings lie in the same place, whichever pins hold them.
func (d Data) SameBytes(other Data) bool {
	return slices.EqualFunc(d, other, func(a, b extent) bool {
		return a.blob.Root == b.blob.Root && slices.Equal(a.blob.Salt, b.blob.Salt) && a.offset == b.offset && a.length == b.length
	})
}

// Packed reports whether all of the bytes lie in packs, which have no class of their own.
func (d Data) Packed() bool {
	return !slices.ContainsFunc(d, func(e extent) bool { return !e.blob.Pack })
}

// Encrypted reports whether the seats can read none of the bytes.
func (d Data) Encrypted() bool {
	return !slices.ContainsFunc(d, func(e extent) bool { return e.blob.loose == nil && len(e.blob.Salt) == 0 })
}

func (d Data) blobs() []*blob {
	blobs := make([]*blob, len(d))
	for i, e := range d {
		blobs[i] = e.blob
	}
	return blobs
}

// View is a snapshot of the entries. Their data may be unpinned at any time,
// unless it is held.
type View struct {
	index index
	// failed, in a transaction, keeps the first error of a read.
	failed *error
}

// Get returns the entry under key, or nil.
func (v View) Get(key string) (*Entry, error) {
	entry, err := v.index.get(key)
	return entry, v.note(err)
}

// From yields the entries whose key is at least start, in byte order. An error is the last
// that it yields.
func (v View) From(start string) iter.Seq2[*Entry, error] {
	return func(yield func(*Entry, error) bool) {
		for ch, err := range v.index.changes(start) {
			if (ch.entry != nil || err != nil) && !yield(ch.entry, v.note(err)) {
				return
			}
		}
	}
}

func (v View) note(err error) error {
	if v.failed != nil {
		*v.failed = cmp.Or(*v.failed, err)
	}
	return err
}

// change sets a key, or deletes it if entry is nil.
type change struct {
	key   string
	entry *Entry
}

func (ch change) weight() int {
	if ch.entry == nil {
		return changeBytes + len(ch.key)
	}
	return ch.entry.weight()
}

// Txn gathers changes that take effect together. Its View shows every earlier
// transaction, but not its own changes. If one of its reads fails, so does the
// transaction, whatever it made of that.
type Txn struct {
	View
	changes []change
	frees   bool
}

// Frees lets a transaction that also puts entries use the room that is kept for deletions.
func (t *Txn) Frees() { t.frees = true }

// Put sets a key. The data must come from this transaction's View, or be held
// until Update returns.
func (t *Txn) Put(key string, meta []byte, data Data) {
	t.changes = append(t.changes, change{key, &Entry{key, meta, data}})
}

// Delete removes a key, if it exists.
func (t *Txn) Delete(key string) {
	if entry, _ := t.Get(key); entry != nil {
		t.changes = append(t.changes, change{key: key})
	}
}

// weigh returns at least what the transaction adds to a log stripe, and refuses
// one that no reader would accept.
func (t *Txn) weigh() (weight int, err error) {
	for _, ch := range t.changes {
		if len(ch.key) > maxKey {
			return 0, fault.TooLarge.Errorf("a key of %d bytes is over the limit of %d", len(ch.key), maxKey)
		}
		weight += ch.weight()
		if ch.entry == nil {
			continue
		}
		if len(ch.entry.Data) > maxExtents {
			return 0, fault.TooLarge.Errorf("the object would be in over %d pieces: upload it instead of copying it", maxExtents)
		}
		for _, e := range ch.entry.Data {
			if e.blob.loose != nil {
				weight += int(e.length)
			}
		}
	}
	if weight > maxChangeBytes {
		return 0, fault.TooLarge.Errorf("the request changes over %d MiB of the catalog at once: use fewer parts", maxChangeBytes>>20)
	}
	return weight, nil
}
