package object

import (
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// cacheEntryBytes is about what an entry costs beside its value.
const cacheEntryBytes = 512

// cache keeps the cacheBytes most recently used. What it holds is named by a
// hash, so it is never stale.
type cache[V any] struct {
	mu    sync.Mutex
	lru   *simplelru.LRU[kzgfree.CID, weighed[V]]
	bytes int
}

type weighed[V any] struct {
	value V
	bytes int
}

func newCache[V any]() *cache[V] {
	c := &cache[V]{}
	// NewLRU fails only for a size below one.
	c.lru, _ = simplelru.NewLRU(cacheBytes/cacheEntryBytes, func(_ kzgfree.CID, w weighed[V]) { c.bytes -= w.bytes })
	return c
}

func (c *cache[V]) get(cid kzgfree.CID) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	w, ok := c.lru.Get(cid)
	return w.value, ok
}

func (c *cache[V]) add(cid kzgfree.CID, value V, bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lru.Remove(cid)
	c.bytes += bytes + cacheEntryBytes
	c.lru.Add(cid, weighed[V]{value, bytes + cacheEntryBytes})
	for c.bytes > cacheBytes {
		c.lru.RemoveOldest()
	}
}
