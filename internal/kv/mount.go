package kv

import "sync"

// The table is keyed by folder so that datastore's public API need not name an engine.
var mounts = struct {
	sync.Mutex
	engines map[string]func() Engine
}{engines: map[string]func() Engine{}}

// Mount makes a store that is opened in dir use a new engine from here, and not
// Badger. Nothing is made at that path.
func Mount(dir string, engine func() Engine) (unmount func()) {
	mounts.Lock()
	defer mounts.Unlock()
	if mounts.engines[dir] != nil {
		panic("kv: an engine is mounted at " + dir + " already")
	}
	mounts.engines[dir] = engine
	return func() {
		mounts.Lock()
		defer mounts.Unlock()
		delete(mounts.engines, dir)
	}
}

// Mounted returns a new engine for dir, or nil if none is mounted there.
func Mounted(dir string) Engine {
	mounts.Lock()
	engine := mounts.engines[dir]
	mounts.Unlock()
	if engine == nil {
		return nil
	}
	return engine()
}
