package catalog

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/tidwall/btree"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/s3/table"
)

// The two sections of a run's table, in their order.
const (
	entrySection = "k"
	useSection   = "u"
)

// index finds entries, and knows which blobs they use. What the log has changed is in
// memory, and lies over the runs, whose tables are on disk. A later layer's entry replaces
// an earlier one's, while the uses of all layers add up.
type index struct {
	// entries has nil for a deletion.
	entries *btree.Map[string, *Entry]
	// uses is keyed by pin.
	uses *btree.Map[string, use]
	runs []*run
}

func newIndex(runs []*run) index {
	return index{new(btree.Map[string, *Entry]), new(btree.Map[string, use]), runs}
}

func (x index) tables() []*table.Table {
	tables := make([]*table.Table, len(x.runs))
	for i, r := range x.runs {
		tables[i] = r.table.Load()
	}
	return tables
}

func (x index) get(key string) (entry *Entry, err error) {
	entry, found := x.entries.Get(key)
	stored := entrySection + key
	for i := len(x.runs) - 1; i >= 0 && !found && err == nil; i-- {
		found, err = x.runs[i].table.Load().Get(stored, func(value []byte) (err error) {
			entry, err = decodeEntry(key, value)
			return err
		})
	}
	return entry, err
}

// apply needs entries to itself. It returns the entry that the change displaces, or nil.
func (x index) apply(ch change) (old *Entry, err error) {
	if old, err = x.get(ch.key); err == nil {
		x.entries.Set(ch.key, ch.entry)
	}
	return old, err
}

// changes yields what the layers together make of each key from start on, deletions included.
func (x index) changes(start string) iter.Seq2[change, error] {
	return func(yield func(change, error) bool) {
		for row, err := range overlay(x.entries, x.tables(), entrySection, start) {
			entry := row.top
			if err == nil && !row.hasTop {
				entry, err = decodeEntry(row.key, row.below[len(row.below)-1])
			}
			if !yield(change{row.key, entry}, err) || err != nil {
				return
			}
		}
	}
}

// encodeEntry gives a deletion no bytes.
func encodeEntry(entry *Entry) []byte {
	if entry == nil {
		return nil
	}
	return codec.Marshal(encodeChanges([]change{{"", entry}}, nil))
}

func decodeEntry(key string, value []byte) (*Entry, error) {
	if len(value) == 0 {
		return nil, nil
	}
	set, err := codec.Unmarshal[changeSet](value, maxEncodedBytes)
	if err != nil {
		return nil, err
	}
	changes, err := set.decode(nil)
	if err != nil {
		return nil, err
	}
	changes[0].entry.Key = key
	return changes[0].entry, nil
}

// use is what entries need of a blob, or what one layer adds to that.
type use struct {
	_       struct{} `cbor:",toarray"`
	Extents int64
	// Live is about what rewriting those extents would write.
	Live int64
	// PackSize is zero unless the blob is a pack.
	PackSize int64
	// Bytes sums the lengths of the extents, and Generation is the blob's.
	Bytes      int64
	Generation int
}

func (u use) plus(v use) use {
	return use{
		Extents: u.Extents + v.Extents, Live: u.Live + v.Live, Bytes: u.Bytes + v.Bytes,
		PackSize: max(u.PackSize, v.PackSize), Generation: max(u.Generation, v.Generation),
	}
}

func (u *use) addEncoded(value []byte) error {
	v, err := codec.Unmarshal[use](value, len(value))
	*u = u.plus(v)
	return err
}

// tally gathers changes of use.
type tally map[avid.PinID]use

// count adds an entry's extents, or with a sign of -1 takes them away.
func (t tally) count(entry *Entry, sign int64) {
	if entry == nil {
		return
	}
	for _, e := range entry.Data {
		u := use{Extents: sign, Live: sign * (e.length + int64(entry.weight())), Bytes: sign * e.length, Generation: e.blob.Generation}
		if e.blob.Pack {
			u.PackSize = e.blob.Size
		}
		t[e.blob.Pin] = t[e.blob.Pin].plus(u)
	}
}

// census counts the bytes that entries have in each generation, or what one layer adds to that.
type census map[int]int64

// with returns a copy that has some changes of use.
func (c census) with(t tally) census {
	sum := census{}
	maps.Copy(sum, c)
	for _, u := range t {
		sum[u.Generation] += u.Bytes
	}
	return sum
}

// add needs uses to itself. It returns the change of live bytes.
func (x index) add(t tally) (live int64) {
	for pin, u := range t {
		sum, _ := x.uses.Get(string(pin[:]))
		x.uses.Set(string(pin[:]), sum.plus(u))
		live += u.Live
	}
	return live
}

func (x index) useOf(pin avid.PinID) (use, error) {
	sum, _ := x.uses.Get(string(pin[:]))
	for _, t := range x.tables() {
		if _, err := t.Get(useSection+string(pin[:]), sum.addEncoded); err != nil {
			return use{}, err
		}
	}
	if sum.Extents < 0 || (sum.Extents == 0) != (sum.Live == 0) {
		return use{}, fault.Invalid.Errorf("the gateway has miscounted the uses of the pin %v: stop it and delete the folder cache in its home", pin)
	}
	return sum, nil
}

// layered is a key with its value in memory, if any, and those in the tables, the oldest first.
type layered[V any] struct {
	key    string
	top    V
	hasTop bool
	below  [][]byte
}

// overlay merges a tree with a section of some tables, from start on.
func overlay[V any](tree *btree.Map[string, V], tables []*table.Table, section, start string) iter.Seq2[layered[V], error] {
	return func(yield func(layered[V], error) bool) {
		top := tree.Iter()
		more := top.Seek(start)
		// upTo yields the tree's keys that come before one of the tables, or with all set the rest.
		upTo := func(key string, all bool) bool {
			for ; more && (all || top.Key() < key); more = top.Next() {
				if !yield(layered[V]{key: top.Key(), top: top.Value(), hasTop: true}, nil) {
					return false
				}
			}
			return true
		}
		for row, err := range table.Merge(tables, section+start) {
			if err != nil {
				yield(layered[V]{}, err)
				return
			}
			key, ok := strings.CutPrefix(string(row.Key), section)
			if !ok {
				break
			}
			if !upTo(key, false) {
				return
			}
			l := layered[V]{key: key, below: row.Values}
			if l.hasTop = more && top.Key() == key; l.hasTop {
				l.top = top.Value()
				more = top.Next()
			}
			if !yield(l, nil) {
				return
			}
		}
		upTo("", true)
	}
}

// replay returns the index of some runs and the records after them.
func replay(runs []*run, log []logged) index {
	x := newIndex(slices.Clip(runs))
	for _, record := range log {
		for _, ch := range record.changes {
			x.entries.Set(ch.key, ch.entry)
		}
		x.add(record.uses)
	}
	return x
}
