package badgerkv

import (
	"bytes"
	"slices"

	"github.com/dgraph-io/badger/v4"

	"github.com/avidp2p/avidp2p/internal/kv"
)

// Scan merges the batch's own changes into a scan of the last commit. Badger would sort all of
// the batch's changes for each scan, so a commit that removes many pins would take quadratic time.
func (b *batch) Scan(prefix, start []byte, yield func(kv.Item) bool) error {
	var changed [][]byte
	for _, key := range b.keys {
		if bytes.HasPrefix(key, prefix) && bytes.Compare(key, start) >= 0 {
			changed = append(changed, key)
		}
	}
	slices.SortFunc(changed, bytes.Compare)
	changed = slices.CompactFunc(changed, bytes.Equal)
	items := make([]kv.Item, len(changed)) // nil where the key is deleted
	for i, key := range changed {
		var err error
		if items[i], err = b.Get(key); err != nil {
			return err
		}
	}
	committed := b.engine.db.NewTransactionAt(b.txn.ReadTs(), false)
	defer committed.Discard()
	it := committed.NewIterator(badger.IteratorOptions{Prefix: prefix})
	defer it.Close()
	for it.Seek(start); it.Valid() || len(changed) > 0; {
		order := -1
		if len(changed) == 0 {
			order = 1
		} else if it.Valid() {
			order = bytes.Compare(changed[0], it.Item().Key())
		}
		var item kv.Item
		if order > 0 {
			item = it.Item()
		} else {
			item, changed, items = items[0], changed[1:], items[1:]
		}
		if item != nil && !yield(item) {
			break
		}
		if order >= 0 {
			it.Next()
		}
	}
	return nil
}
