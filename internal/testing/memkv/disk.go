// Package memkv is a disk in memory, with the faults of a real one. It is fit for a
// testing/synctest bubble: it starts no goroutine, and holds no lock while it syncs.
package memkv

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/tidwall/btree"

	"github.com/avidp2p/avidp2p/internal/kv"
)

// ErrCrashed is what an engine says once its machine has crashed.
var ErrCrashed = errors.New("the machine has crashed")

// Faults says what fails, until SetFaults says otherwise.
type Faults struct {
	Reads, Writes, Syncs bool
	// Lands lets a commit whose sync fails reach the disk all the same.
	Lands bool
	// Full leaves no free space, as when another program has taken it.
	Full bool
}

// Disk outlives the engines that use it. It is safe for concurrent use.
type Disk struct {
	mu       sync.Mutex
	db       database // all that is synced
	aside    []kv.Folder
	size     int64
	syncTime time.Duration
	faults   Faults
	readOnly bool
	// probeInterval is kv.Opened's.
	probeInterval time.Duration

	boot    int // counts crashes; an engine of an earlier boot is cut off
	swaps   int // counts the times that db was replaced from outside
	user    *engine
	commits int
	version int
	armed   *crash
}

// database is a value: its tree is never changed once it is here, so a copy is free.
type database struct {
	tree        *btree.BTreeG[entry]
	bytes       int64
	used        bool
	label, note []byte
	damaged     bool
}

type crash struct {
	commit    int
	afterSync bool
	then      func()
}

func emptyDatabase() database {
	less := func(a, b entry) bool { return bytes.Compare(a.key, b.key) < 0 }
	return database{tree: btree.NewBTreeGOptions(less, btree.Options{Degree: 8, NoLocks: true})}
}

// New returns an empty disk of 1 TiB on which each commit takes syncTime.
func New(syncTime time.Duration) *Disk {
	return &Disk{db: emptyDatabase(), size: 1 << 40, syncTime: syncTime}
}

func (d *Disk) change(f func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	f()
}

// Engine returns an engine that works until the next crash.
func (d *Disk) Engine() kv.Engine {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &engine{disk: d, boot: d.boot}
}

// SetFaults replaces the disk's faults. The zero value mends it.
func (d *Disk) SetFaults(f Faults) { d.change(func() { d.faults = f }) }

// SetSize changes how many bytes of keys and values the disk takes.
func (d *Disk) SetSize(size int64) { d.change(func() { d.size = size }) }

// SetSyncTime changes how long each commit takes.
func (d *Disk) SetSyncTime(t time.Duration) { d.change(func() { d.syncTime = t }) }

// SetProbeInterval tells stores that open the disk how often to try it while they are idle.
func (d *Disk) SetProbeInterval(t time.Duration) { d.change(func() { d.probeInterval = t }) }

// Version changes whenever what is synced does.
func (d *Disk) Version() (version int) {
	d.change(func() { version = d.version })
	return version
}

// Crash loses the commit that is being synced, and cuts off every engine made so far.
func (d *Disk) Crash() { d.change(d.crash) }

func (d *Disk) crash() { d.boot, d.user, d.armed = d.boot+1, nil, nil }

// CrashAt arms a crash for the nth commit from now, counting from 1. The commit
// fails either way, but after its sync it is on the disk. The committing goroutine
// calls then, which may be nil, before anyone hears of the failure. So then can cut
// the node's network, but must not wait for the store.
func (d *Disk) CrashAt(nth int, afterSync bool, then func()) {
	d.change(func() { d.armed = &crash{d.commits + nth, afterSync, then} })
}

// Disarm takes CrashAt back.
func (d *Disk) Disarm() { d.change(func() { d.armed = nil }) }

// Wipe empties the disk. An engine that is open finds its database gone.
func (d *Disk) Wipe() {
	d.change(func() { d.db, d.aside, d.swaps, d.version = emptyDatabase(), nil, d.swaps+1, d.version+1 })
}

// Copy returns a disk without faults that holds what is synced here. It takes constant time.
func (d *Disk) Copy() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	return &Disk{db: d.db.fork(), aside: slices.Clone(d.aside), size: d.size, syncTime: d.syncTime}
}

// ReadOnlyCopy is Copy, for a checker: it refuses commits, and has room to spare.
func (d *Disk) ReadOnlyCopy() *Disk {
	c := d.Copy()
	c.readOnly, c.size, c.db.damaged = true, 1<<40, false
	return c
}

// RollBack gives the disk the contents of a copy. An engine that is open finds its
// database replaced.
func (d *Disk) RollBack(to *Disk) {
	c := to.Copy()
	d.change(func() { d.db, d.aside, d.swaps, d.version = c.db, c.aside, d.swaps+1, d.version+1 })
}

// fork returns a database whose tree may be changed. The caller holds the disk's lock.
func (db database) fork() database {
	db.tree = db.tree.Copy()
	return db
}

// Keys returns the keys that have a prefix, in order.
func (d *Disk) Keys(prefix []byte) (keys [][]byte) {
	var r reader
	d.change(func() { r.tree = d.db.tree })
	_ = r.Scan(prefix, prefix, func(item kv.Item) bool { // which cannot fail
		keys = append(keys, item.KeyCopy(nil))
		return true
	})
	return keys
}

// Damage inverts a byte in the middle of a value, and reports whether there was one.
func (d *Disk) Damage(key []byte) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	found, _ := d.db.tree.Get(entry{key: key})
	if len(found.value) == 0 {
		return false
	}
	found.value = bytes.Clone(found.value)
	found.value[len(found.value)/2] ^= 0xff
	d.db, d.version = d.db.fork(), d.version+1
	d.db.tree.Set(found)
	return true
}

// DamageIndex makes Open and Check fail with kv.ErrDamaged until the database is set aside.
func (d *Disk) DamageIndex() { d.change(func() { d.db.damaged = true }) }
