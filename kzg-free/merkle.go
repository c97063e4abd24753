package kzgfree

import (
	"math/bits"

	"lukechampine.com/blake3"
	"lukechampine.com/blake3/guts"
)

const hashSize = 32

type hash = [hashSize]byte

func leafHash(data []byte) hash { return blake3.Sum256(data) }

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

// hashEach sets the hashes from the first on to those of data's equal parts.
func (h hashes) hashEach(first int, data []byte, size int) {
	for i := 0; i*size < len(data); i++ {
		h.set(first+i, leafHash(data[i*size:][:size]))
	}
}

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
