// Package memstore opens the real store on a disk in memory.
package memstore

import (
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/kv"
	"github.com/avidp2p/avidp2p/internal/testing/memkv"
)

var opened atomic.Int64

// Open opens a store that works until the disk's next crash. It ignores o.Dir.
func Open(disk *memkv.Disk, o datastore.Options) (*datastore.Store, error) {
	o.Dir = fmt.Sprint("memory-", opened.Add(1))
	defer kv.Mount(o.Dir, disk.Engine)()
	return datastore.Open(o)
}

// Inspect opens a read-only store on what the disk has synced so far, whatever its
// faults. The cost does not grow with the data. Close it after use.
func Inspect(disk *memkv.Disk, o datastore.Options) (*datastore.Store, error) {
	o.Log = slog.New(slog.DiscardHandler)
	return Open(disk.ReadOnlyCopy(), o)
}
