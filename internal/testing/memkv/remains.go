package memkv

import (
	"context"

	"github.com/avidp2p/avidp2p/internal/kv"
)

// Scan implements kv.Remains, for a Copy.
func (d *Disk) Scan(_ context.Context, kind byte, _ bool, visit func(kv.Remnant) error) (err error) {
	var r reader
	d.change(func() { r.tree = d.db.tree })
	r.tree.Ascend(entry{key: []byte{kind}}, func(e entry) bool {
		if e.key[0] != kind {
			return false
		}
		err = visit(kv.Remnant{Key: e.key, Value: e.value, Again: func() []byte { return e.value }})
		return err == nil
	})
	return err
}
