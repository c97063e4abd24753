package badgerkv

import (
	"hash/maphash"
	"slices"
	"sync"
	"unsafe"
)

const (
	// A value of this size passes through the page cache, unless it is read again.
	passingBytes = 512 << 10
	// It leaves once so many others have been read. By then a reader that goes in
	// order is done with its neighbours, with which it shares huge pages.
	passingValues = 12
	// About so many of the values that have been read are remembered.
	rememberedValues = 4096
)

// region is a range of addresses.
type region struct{ start, end uintptr }

// passing keeps a long read, such as a restore or a scrub, from filling the page cache. Its
// pages would push out the index, and on a virtual machine fresh ones cost far more than used ones.
type passing struct {
	mu     sync.Mutex
	seen   [rememberedValues]uint64 // hashes of keys
	latest []passingValue
}

type passingValue struct {
	key uint64
	region
}

var passingSeed = maphash.MakeSeed()

// note takes a value that has been read from a mapped file, and returns what is due to leave.
func (p *passing) note(key, value []byte) (due region) {
	if len(value) < passingBytes {
		return region{}
	}
	hash := maphash.Bytes(passingSeed, key)
	p.mu.Lock()
	defer p.mu.Unlock()
	seen := &p.seen[hash%rememberedValues]
	if *seen == hash {
		p.latest = slices.DeleteFunc(p.latest, func(v passingValue) bool { return v.key == hash })
		return region{}
	}
	*seen = hash
	start := uintptr(unsafe.Pointer(unsafe.SliceData(value)))
	if p.latest = append(p.latest, passingValue{hash, region{start, start + uintptr(len(value))}}); len(p.latest) > passingValues {
		due = p.latest[0].region
		p.latest = slices.Delete(p.latest, 0, 1)
	}
	return due
}
