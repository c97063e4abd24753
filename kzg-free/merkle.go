package kzgfree

import (
	"math/bits"
	"slices"
	"sync"

	"lukechampine.com/blake3"
	"lukechampine.com/blake3/guts"
)

const hashSize = 32

type hash = [hashSize]byte

// On more than this at once the library starts goroutines, which only cost time
// where every core has a stripe of its own.
const serialHashBytes = 64 << 10

// leafHash is the plain BLAKE3 hash of the parts, end to end.
func leafHash(parts ...[]byte) hash {
	if len(parts) == 1 && len(parts[0]) <= serialHashBytes {
		return blake3.Sum256(parts[0])
	}
	l := newLeafHasher()
	for _, part := range parts {
		l.write(part)
	}
	return l.finish()
}

// leafHasher is a leafHash under way.
type leafHasher struct{ hasher *blake3.Hasher }

var hashers = sync.Pool{New: func() any { return blake3.New(hashSize, nil) }}

func newLeafHasher() leafHasher { return leafHasher{hashers.Get().(*blake3.Hasher)} }

func (l leafHasher) write(data []byte) {
	for part := range slices.Chunk(data, serialHashBytes) {
		_, _ = l.hasher.Write(part) // a hash never fails
	}
}

func (l leafHasher) finish() (sum hash) {
	l.hasher.Sum(sum[:0])
	l.hasher.Reset()
	hashers.Put(l.hasher)
	return sum
}

// Inner nodes use BLAKE3's keyed mode, which no leaf can collide with.
var innerKey = func() [8]uint32 {
	words := guts.PadBlock([]byte("avidp2p merkle inner node v1...."))
	return [8]uint32(words[:8])
}()

// innerHash is the keyed hash of one block, without the 18 KiB that a Hasher takes.
func innerHash(left, right hash) hash {
	var block [2 * hashSize]byte
	copy(block[:], left[:])
	copy(block[hashSize:], right[:])
	out := guts.WordsToBytes(guts.CompressNode(guts.Node{
		CV: innerKey, Block: guts.PadBlock(block[:]), BlockLen: uint32(len(block)),
		Flags: guts.FlagChunkStart | guts.FlagChunkEnd | guts.FlagRoot | guts.FlagKeyedHash,
	}))
	return hash(out[:hashSize])
}

// hashes is a list of hashes, end to end, as it is stored and sent.
type hashes []byte

func (h hashes) len() int               { return len(h) / hashSize }
func (h hashes) at(i int) hash          { return hash(h[i*hashSize:]) }
func (h hashes) set(i int, v hash)      { copy(h[i*hashSize:], v[:]) }
func (h hashes) add(v hash) hashes      { return append(h, v[:]...) }
func (h hashes) span(i, end int) hashes { return h[i*hashSize : end*hashSize : end*hashSize] }

// leftSize is the number of leaves in the left subtree: the largest power of two
// below count. A tree's shape depends on nothing else.
func leftSize(count int) int { return 1 << (bits.Len(uint(count-1)) - 1) }

func (h hashes) root() hash {
	if h.len() == 1 {
		return h.at(0)
	}
	left := leftSize(h.len())
	return innerHash(h.span(0, left).root(), h.span(left, h.len()).root())
}

// appendPath appends the siblings of leaf i, from the root down.
func (h hashes) appendPath(path hashes, i int) hashes {
	if h.len() == 1 {
		return path
	}
	left := leftSize(h.len())
	near, far := h.span(0, left), h.span(left, h.len())
	if i >= left {
		near, far, i = far, near, i-left
	}
	return near.appendPath(path.add(far.root()), i)
}

func pathLen(count, i int) int {
	if count == 1 {
		return 0
	}
	left := leftSize(count)
	if i < left {
		return 1 + pathLen(left, i)
	}
	return 1 + pathLen(count-left, i-left)
}

// climb returns the root that a path of pathLen(count, i) hashes leads to.
func climb(leaf hash, count, i int, path hashes) hash {
	if count == 1 {
		return leaf
	}
	left := leftSize(count)
	if i < left {
		return innerHash(climb(leaf, left, i, path[hashSize:]), path.at(0))
	}
	return innerHash(path.at(0), climb(leaf, count-left, i-left, path[hashSize:]))
}
