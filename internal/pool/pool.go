// Package pool reuses large byte buffers, so that moving a stripe neither
// allocates nor zeroes memory.
package pool

import (
	"math/bits"
	"sync"
)

const (
	// Buffers up to this size are cheaper to allocate than to pool.
	smallBytes = 4 << 10
	// Each doubling of size has 1<<stepBits classes, so at most an eighth of a
	// buffer is wasted.
	stepBits = 3
)

var classes [bits.UintSize << stepBits]sync.Pool

// Buffer is a borrowed byte slice. Dropping one without Release is safe.
type Buffer struct {
	// B may be resliced freely. Its first contents are arbitrary.
	B []byte

	whole []byte
}

// Get borrows a buffer of the given length.
func Get(size int) *Buffer {
	if size <= smallBytes {
		return &Buffer{B: make([]byte, size)}
	}
	class, capacity := classOf(size)
	whole, ok := classes[class].Get().(*[]byte)
	if !ok {
		fresh := make([]byte, capacity)
		whole = &fresh
	}
	return &Buffer{B: (*whole)[:size], whole: *whole}
}

// Bytes returns B, or nil for a nil buffer.
func (b *Buffer) Bytes() []byte {
	if b == nil {
		return nil
	}
	return b.B
}

// Release gives the buffer back. No slice of it may be used afterwards.
// Releasing nil, or releasing again, does nothing.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	if whole := b.whole; whole != nil {
		class, _ := classOf(len(whole))
		classes[class].Put(&whole)
	}
	*b = Buffer{}
}

func classOf(size int) (class, capacity int) {
	shift := bits.Len(uint(size-1)) - stepBits - 1
	steps := (size-1)>>shift + 1
	return shift<<stepBits + steps, steps << shift
}
