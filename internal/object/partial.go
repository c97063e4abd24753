package object

import (
	"bytes"
	"context"
	"encoding/binary"

	"github.com/avidp2p/avidp2p/internal/codec"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// This file reads only a part of a long index or page, so that a short range stays cheap. It does so
// only for what the gateway's own key has stored, since it counts on how this program writes them.
// Wherever the bytes look otherwise, the whole is read, and checked as anyone's would be.

const (
	// An index of 256 or more children has its height and their count at these places.
	indexHeightAt, indexCountAt, indexChildrenAt = 11, 22, 24
	maxRefBytes                                  = 44
)

// indexAt is indexOf for a reader of one byte. The index may lack all other children.
func (s *Service) indexAt(ctx context.Context, h *kzgfree.Header, offset int64) (*index, error) {
	if _, whole := s.indexes.get(h.CID()); !whole && h.Kind().Base() == kzgfree.Index && h.Length() > wholeListBytes && s.store.Wrote(ctx, h) {
		if x, err := s.partOfIndex(ctx, h, offset); x != nil || err != nil {
			return x, err
		}
	}
	return s.indexOf(ctx, h)
}

// partOfIndex counts on all children between the first and the last having one length. The first is
// longer only if it was an encrypted piece, which has the age header too. Three children then give
// the place of any other, and the length of all.
func (s *Service) partOfIndex(ctx context.Context, h *kzgfree.Header, offset int64) (*index, error) {
	head, err := s.stripeBytes(ctx, h, 0, indexChildrenAt+2*maxRefBytes)
	if err != nil {
		return nil, err
	}
	height, count := int(head[indexHeightAt]), int(binary.BigEndian.Uint16(head[indexCountAt:]))
	first, rest := firstRef(head[indexChildrenAt:])
	second, _ := firstRef(rest)
	width := len(codec.Marshal(second))
	lastAt := indexChildrenAt + (count-1)*width
	if !bytes.HasPrefix(head, indexHead(height)) || height < 1 || height > maxHeight || count > maxFanOut ||
		len(codec.Marshal(first)) != width || lastAt >= h.Length() || lastAt+width < h.Length() ||
		second.Length < 1 || first.Length < second.Length || first.Length > maxSize/maxFanOut {
		return nil, nil
	}
	// childAt reads the window of children around one, unless that is the first or the last.
	childAt := func(i int) (child ref, err error) {
		from, to := i-i%windowChildren, min(i-i%windowChildren+windowChildren, count)
		switch i {
		case 0:
			return first, nil
		case count - 1:
			from = i
		}
		window, err := s.stripeBytes(ctx, h, indexChildrenAt+from*width, min(indexChildrenAt+to*width, h.Length()))
		if err == nil {
			child, _ = firstRef(window[(i-from)*width:])
		}
		return child, err
	}
	last, err := childAt(count - 1)
	if err != nil || last.Length < 1 || last.Length > second.Length {
		return nil, err
	}
	extra := first.Length - second.Length
	i := int(min(max(offset-extra, 0)/second.Length, int64(count-1)))
	child, err := childAt(i)
	if err != nil || 0 < i && i < count-1 && child.Length != second.Length {
		return nil, err
	}
	total := extra + int64(count-1)*second.Length + last.Length
	end := min(extra+int64(i+1)*second.Length, total)
	return &index{Version: indexVersion, Height: height, Children: []ref{child}, ends: []int64{end}, total: total}, nil
}

// firstRef returns the ref that data starts with, or one of no length.
func firstRef(data []byte) (ref, []byte) {
	r, rest, err := codec.UnmarshalFirst[ref](data)
	if err != nil {
		return ref{}, nil
	}
	return r, rest
}

// indexHead returns the bytes before the count of a long index.
func indexHead(height int) []byte {
	const arrayOf16Bits = 0x99
	empty := codec.Marshal(index{Version: indexVersion, Height: height, Children: []ref{}})
	return append(empty[:len(empty)-1], arrayOf16Bits)
}

func (s *Service) stripeBytes(ctx context.Context, h *kzgfree.Header, from, to int) ([]byte, error) {
	key := blockKey{root: h.CID(), pageRef: pageRef{Offset: int64(from), Length: to - from}}
	if data, ok := s.blocks.get(key); ok {
		return data, nil
	}
	buf, err := metered{s}.Read(ctx, h, from, to-from)
	if err != nil {
		return nil, err
	}
	defer buf.Release()
	data := bytes.Clone(buf.B)
	s.remember(h)
	s.blocks.add(key, data, len(data))
	return data, nil
}

// afterFile is the end of a file's entry, which has no page and no target, and the start of the next
// entry. It occurs nowhere else: no name or target has a zero byte, and no number that is below
// 500 billion can hold it. In a larger one it is not followed by a name.
var afterFile = []byte{0x82, 0, 0, 0x40, 0x8a}

// pageWith is page for one who seeks a name. If the page has it, the others may be left out.
// The root must be the gateway's own too, since anyone's root can call a stored file its listing.
func (o *Object) pageWith(ctx context.Context, at pageRef, name string) (*page, error) {
	_, whole := o.s.pages.get(blockKey{root: o.CID, pageRef: at})
	if !whole && at.Length > wholeListBytes && at.Length <= maxPageBytes && o.part(o.dir.Listing).isOwn(ctx) && o.s.store.Wrote(ctx, o.root) {
		if p, err := o.bisect(ctx, at, name); p != nil || err != nil {
			return p, err
		}
	}
	return o.page(ctx, at)
}

// bisect narrows a page of entries down to a part that starts and ends with whole ones.
func (o *Object) bisect(ctx context.Context, at pageRef, name string) (*page, error) {
	read := func(from, to int) ([]byte, error) {
		return o.bytesAt(ctx, blockKey{root: o.CID, pageRef: pageRef{Offset: at.Offset + int64(from), Length: to - from}})
	}
	from, to := 0, at.Length
	for to-from > wholeListBytes {
		middle := (from + to) / 2
		probe, err := read(middle, middle+probeBytes)
		if err != nil {
			return nil, err
		}
		found := bytes.Index(probe, afterFile)
		if found < 0 {
			return nil, nil
		}
		start := found + len(afterFile) - 1
		switch e, _, err := codec.UnmarshalFirst[entry](probe[start:]); {
		case err != nil:
			return nil, nil //nolint:nilerr // the probe has cut it off
		case string(e.Name) <= name:
			from = middle + start
		default:
			to = middle + start
		}
	}
	rest, err := read(from, to)
	if err != nil {
		return nil, err
	}
	if from == 0 {
		rest = skipPageHead(rest)
	}
	for len(rest) > 0 {
		var e entry
		if e, rest, err = codec.UnmarshalFirst[entry](rest); err != nil {
			break
		}
		if string(e.Name) == name && e.valid() {
			return &page{Version: pageVersion, Entries: []entry{e}, partial: true}, nil
		}
	}
	return nil, nil
}

// skipPageHead returns what follows the count of a page's entries, or nil for another kind of page.
func skipPageHead(data []byte) []byte {
	one := codec.Marshal(page{Version: pageVersion, Entries: make([]entry, 1)})
	rest, ok := bytes.CutPrefix(data, one[:len(one)-len(codec.Marshal(entry{}))-1])
	if !ok {
		return nil
	}
	const arrayOf8Bits = 0x98 // and one more for 16
	return rest[1+max(0, min(int(rest[0])-arrayOf8Bits+1, 2)):]
}
