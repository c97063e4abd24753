package object

import (
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// cacheEntryBytes is about what an entry costs beside its value.
const cacheEntryBytes = 512

// cache keeps the cacheBytes most recently used. What it holds is named by a
// hash, so it is never stale.
type cache[K comparable, V any] struct {
	mu    sync.Mutex
	lru   *simplelru.LRU[K, weighed[V]]
	bytes int
}

type weighed[V any] struct {
	value V
	bytes int
}

func newCache[K comparable, V any]() *cache[K, V] {
	c := &cache[K, V]{}
	// NewLRU fails only for a size below one.
	c.lru, _ = simplelru.NewLRU(cacheBytes/cacheEntryBytes, func(_ K, w weighed[V]) { c.bytes -= w.bytes })
	return c
}

func (c *cache[K, V]) get(key K) (V, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	w, ok := c.lru.Get(key)
	return w.value, ok
}

func (c *cache[K, V]) add(key K, value V, bytes int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lru.Remove(key)
	c.bytes += bytes + cacheEntryBytes
	c.lru.Add(key, weighed[V]{value, bytes + cacheEntryBytes})
	for c.bytes > cacheBytes {
		c.lru.RemoveOldest()
	}
}
