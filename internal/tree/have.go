package tree

import (
	"bytes"
	"encoding/binary"
	"math"
	"slices"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/fault"
)

const (
	// SegmentBytes is the most that one entry holds in a stream that can be resumed.
	SegmentBytes = 1 << 20
	// MaxHaveBytes bounds a Have, at two million files. Further ones are fetched again.
	MaxHaveBytes = 2_000_000 * haveRecordBytes

	haveRecordBytes = len(pathKey{}) + 8
	wholeFile       = math.MaxInt64
)

type pathKey [16]byte

func keyOf(path string) pathKey {
	hash := blake3.Sum256([]byte(path))
	return pathKey(hash[:])
}

// Have lists what a restore holds already, in ascending order. A record is the first 16 bytes
// of the BLAKE3 of a file's path, and how many of its bytes are there, as a big-endian number.
type Have []byte

// ParseHave checks a list that comes from a client.
func ParseHave(raw []byte) (Have, error) {
	ok := len(raw)%haveRecordBytes == 0
	for h, i := Have(raw), 0; ok && i < h.len(); i++ {
		ok = h.size(i) >= 0 && (i == 0 || bytes.Compare(h.key(i-1), h.key(i)) < 0)
	}
	if !ok {
		return nil, fault.Malformed.Errorf("the body is not an ascending list of %d-byte records; /openapi.yaml describes it", haveRecordBytes)
	}
	return raw, nil
}

func (h Have) len() int { return len(h) / haveRecordBytes }

func (h Have) key(i int) []byte { return h[i*haveRecordBytes:][:len(pathKey{})] }

func (h Have) size(i int) int64 {
	return int64(binary.BigEndian.Uint64(h[i*haveRecordBytes+len(pathKey{}):]))
}

// Of returns how many bytes of a file are there, and whether it is listed at all.
func (h Have) Of(path string) (int64, bool) {
	if len(h) == 0 {
		return 0, false
	}
	key := keyOf(path)
	for low, high := 0, h.len(); low < high; {
		switch mid := (low + high) / 2; bytes.Compare(h.key(mid), key[:]) {
		case 0:
			return h.size(mid), true
		case -1:
			low = mid + 1
		default:
			high = mid
		}
	}
	return 0, false
}

// Holdings counts the bytes that have arrived of each file of a tree. The zero value is empty.
type Holdings struct {
	whole   map[pathKey]struct{}
	partial map[string]int64
}

// AddWhole notes that a file is complete.
func (h *Holdings) AddWhole(path string) { h.set(path, wholeFile) }

// set forgets the file if size is 0.
func (h *Holdings) set(path string, size int64) {
	if h.whole == nil {
		h.whole, h.partial = map[pathKey]struct{}{}, map[string]int64{}
	}
	key := keyOf(path)
	delete(h.whole, key)
	delete(h.partial, path)
	if size == wholeFile {
		h.whole[key] = struct{}{}
	} else if size > 0 {
		h.partial[path] = size
	}
}

// Has reports whether any of a file is there.
func (h *Holdings) Has(path string) bool {
	_, whole := h.whole[keyOf(path)]
	return whole || h.partial[path] > 0
}

// List returns as much of it as a Have can hold.
func (h *Holdings) List() Have {
	var records [][haveRecordBytes]byte
	add := func(key pathKey, size int64) {
		if len(records) < MaxHaveBytes/haveRecordBytes {
			records = append(records, [haveRecordBytes]byte(binary.BigEndian.AppendUint64(key[:], uint64(size))))
		}
	}
	for path, size := range h.partial {
		add(keyOf(path), size)
	}
	for key := range h.whole {
		add(key, wholeFile)
	}
	slices.SortFunc(records, func(a, b [haveRecordBytes]byte) int { return bytes.Compare(a[:], b[:]) })
	list := make(Have, 0, len(records)*haveRecordBytes)
	for i := range records {
		list = append(list, records[i][:]...)
	}
	return list
}
