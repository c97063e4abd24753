package kzgfree

import (
	"encoding/binary"

	"lukechampine.com/blake3/guts"
)

// A leaf is a plain BLAKE3 hash, and so itself the root of a tree over chunks of 1 KiB. An
// excerpt and the chaining values of the subtrees beside it give that root, as in Bao. The
// library's Bao package has no fast path for single chunks, and sends twice the hashes.

// ChunkSize is the unit in which parts of an element are proved.
const ChunkSize = guts.ChunkSize

// excerpt is whole chunks of an element, from the byte at start on.
type excerpt struct {
	start int
	data  []byte
}

// fork returns where BLAKE3 divides the subtree over the bytes lo..hi-1.
func fork(lo, hi int) int { return lo + leftSize((hi-lo+ChunkSize-1)/ChunkSize)*ChunkSize }

// beside visits, from left to right, the largest subtrees of lo..hi-1 that lie outside start..end-1.
func beside(lo, hi, start, end int, visit func(lo, hi int)) {
	switch {
	case hi <= start || end <= lo:
		visit(lo, hi)
	case lo < start || end < hi:
		mid := fork(lo, hi)
		beside(lo, mid, start, end, visit)
		beside(mid, hi, start, end, visit)
	}
}

// appendSiblings appends the proof of an element's bytes start..end-1.
func appendSiblings(dst, element []byte, start, end int) []byte {
	beside(0, len(element), start, end, func(lo, hi int) {
		dst = appendWords(dst, excerpt{0, element}.chain(lo, hi, nil))
	})
	return dst
}

// leaf returns the hash of an element of that size, and takes what it needs off siblings.
func (e excerpt) leaf(size int, siblings *hashes) (sum hash) {
	root := e.node(0, size, siblings)
	root.Flags |= guts.FlagRoot
	appendWords(sum[:0], guts.ChainingValue(root))
	return sum
}

func (e excerpt) node(lo, hi int, siblings *hashes) guts.Node {
	if e.start <= lo && hi <= e.start+len(e.data) && hi-lo <= guts.MaxSIMD*ChunkSize {
		return guts.CompressSlice(e.data[lo-e.start:hi-e.start], &guts.IV, uint64(lo/ChunkSize), 0)
	}
	mid := fork(lo, hi)
	left := e.chain(lo, mid, siblings)
	return guts.ParentNode(left, e.chain(mid, hi, siblings), &guts.IV, 0)
}

func (e excerpt) chain(lo, hi int, siblings *hashes) (words [8]uint32) {
	if e.start < hi && lo < e.start+len(e.data) {
		return guts.ChainingValue(e.node(lo, hi, siblings))
	}
	for i := range words {
		words[i] = binary.LittleEndian.Uint32((*siblings)[4*i:])
	}
	*siblings = (*siblings)[hashSize:]
	return words
}

func appendWords(dst []byte, words [8]uint32) []byte {
	for _, w := range words {
		dst = binary.LittleEndian.AppendUint32(dst, w)
	}
	return dst
}
