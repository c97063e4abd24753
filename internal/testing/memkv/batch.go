package memkv

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/avidp2p/avidp2p/internal/kv"
)

// A batch is full after so many changes, so that long work takes several commits.
const batchChanges = 1024

type entry struct {
	key, value []byte
	version    uint64
}

func (e entry) Key() []byte                        { return e.key }
func (e entry) KeyCopy(into []byte) []byte         { return append(into[:0], e.key...) }
func (e entry) Value(use func([]byte) error) error { return use(e.value) }
func (e entry) Version() uint64                    { return e.version }
func (e entry) size() int64                        { return int64(len(e.key) + len(e.value)) }

type reader struct{ tree *btree.BTreeG[entry] }

func (r reader) Get(key []byte) (kv.Item, error) {
	if found, ok := r.tree.Get(entry{key: key}); ok {
		return found, nil
	}
	return nil, nil
}

func (r reader) Lend(key []byte, use func([]byte) error) error {
	found, _ := r.tree.Get(entry{key: key})
	return use(found.value)
}

func (r reader) Scan(prefix, start []byte, yield func(kv.Item) bool) error {
	r.tree.Ascend(entry{key: start}, func(e entry) bool { return bytes.HasPrefix(e.key, prefix) && yield(e) })
	return nil
}

type change struct {
	entry
	deletes bool
}

// applyTo returns by how many bytes the tree grows.
func (c change) applyTo(tree *btree.BTreeG[entry]) int64 {
	if c.deletes {
		old, _ := tree.Delete(c.entry)
		return -old.size()
	}
	old, _ := tree.Set(c.entry)
	return c.size() - old.size()
}

type batch struct {
	reader
	changes []change
}

func (b *batch) Scan(prefix, start []byte, yield func(kv.Item) bool) error {
	return reader{b.tree.Copy()}.Scan(prefix, start, yield)
}

func (b *batch) add(c change) error {
	c.applyTo(b.tree)
	b.changes = append(b.changes, c)
	return nil
}

func (b *batch) Set(key, value []byte) error {
	return b.add(change{entry: entry{key: bytes.Clone(key), value: bytes.Clone(value)}})
}

func (b *batch) Delete(key []byte) error { return b.add(change{entry{key: bytes.Clone(key)}, true}) }

func (b *batch) Full() bool { return len(b.changes) >= batchChanges }
