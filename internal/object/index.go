package object

import (
	"errors"
	"fmt"
	"slices"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const indexVersion = 1

// ref names a run of stored bytes: a data stripe, or an index over several.
type ref struct {
	_      struct{} `cbor:",toarray"`
	CID    kzgfree.CID
	Length int64
}

// index is the payload of an index stripe. It is immutable once parsed.
type index struct {
	Version uint `cbor:"v"`
	// Height is 1 above data stripes, and one more above indexes.
	Height   int   `cbor:"height"`
	Children []ref `cbor:"children"`

	ends []int64 // where each child's bytes end
	// total counts the bytes below it, also those of children that indexAt has left out.
	total int64
}

func parseIndex(payload []byte) (*index, error) {
	x, err := codec.UnmarshalVersioned[index](payload, maxListBytes, indexVersion)
	if err != nil {
		return nil, err
	}
	if x.Height < 1 || x.Height > maxHeight {
		return nil, fmt.Errorf("its height is %d, not 1 to %d", x.Height, maxHeight)
	}
	if len(x.Children) < 1 || len(x.Children) > maxFanOut {
		return nil, fmt.Errorf("it lists %d stripes, not 1 to %d", len(x.Children), maxFanOut)
	}
	var end int64
	for _, child := range x.Children {
		if child.Length < 1 || child.Length > maxSize-end {
			return nil, errors.New("it claims an impossible length")
		}
		end += child.Length
		x.ends = append(x.ends, end)
	}
	x.total = end
	return &x, nil
}

func (x *index) length() int64 { return x.total }

// childAt returns the child that holds a byte, and where that child starts.
func (x *index) childAt(offset int64) (ref, int64) {
	i, _ := slices.BinarySearch(x.ends, offset+1)
	return x.Children[i], x.ends[i] - x.Children[i].Length
}

// anyHeight is the claimed height of a root, which nothing above it states.
const anyHeight = -1

// claim is what one stripe says about another that it refers to.
type claim struct {
	ref
	flag   kzgfree.Kind // Encrypted or 0
	height int
}

// shape is what a data or index stripe turns out to be.
type shape struct {
	length int64
	kind   kzgfree.Kind
	height int8
}

// shapeOf describes a stripe, given its index if it is one.
func shapeOf(h *kzgfree.Header, x *index) shape {
	if x == nil {
		return shape{int64(h.Length()), h.Kind(), 0}
	}
	return shape{x.length(), h.Kind(), int8(x.Height)}
}

func (c claim) child(r ref, x *index) claim { return claim{r, c.flag, x.Height - 1} }

func (c claim) check(s shape) error {
	kind := kzgfree.Data | c.flag
	if s.height > 0 {
		kind = kzgfree.Index | c.flag
	}
	if s.kind != kind || c.height != anyHeight && c.height != int(s.height) {
		return invalid(c.CID, errors.New("it is not the kind of stripe that belongs there"))
	}
	if s.length != c.Length {
		return invalid(c.CID, fmt.Errorf("it holds %d bytes where %d are claimed", s.length, c.Length))
	}
	return nil
}

func invalid(cid kzgfree.CID, reason error) error {
	if errors.Is(reason, codec.ErrVersion) {
		return fault.Invalid.Errorf("stripe %s has an %w", cid, reason)
	}
	return fault.Invalid.Errorf("stripe %s was written wrongly: %w; only its writer can store the object again", cid, reason)
}

func unknownKind(h *kzgfree.Header) error {
	return fault.Invalid.Errorf("stripe %s is of kind %d, which this release does not know; upgrade avidp2p", h.CID(), h.Kind())
}
