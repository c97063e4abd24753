// Package kzgfree commits to a stripe with hashes alone, and so needs no trusted
// setup. A header holds a Merkle root for every row and column; its hash is the
// stripe's CID.
//
// Bytes from a peer or a disk enter as []byte and leave a Verify method as a
// Line, an Element, a Run, a Slice, a Help or a Fraud. Nothing else makes those types,
// so code that takes one never sees an unverified byte. They share the memory that
// they were verified in.
package kzgfree

import (
	"errors"
	"fmt"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
)

const (
	headerVersion = 1
	// MaxHeaderSize has room for two roots for each seat of the largest group.
	MaxHeaderSize = 2*encoding.MaxSeats*hashSize + 128
)

// ErrMismatch means that bytes are not what the header commits to. It shows that
// their sender or their disk is at fault, not the stripe's writer.
var ErrMismatch = errors.New("does not match the stripe's header")

// Header describes one stripe. It is immutable.
type Header struct {
	encoding.Layout
	fields headerFields
	raw    []byte
	cid    CID
}

type headerFields struct {
	Version uint           `cbor:"v"`
	Class   encoding.Class `cbor:"class"`
	Seats   int            `cbor:"n"`
	Needed  int            `cbor:"l"`
	Kind    Kind           `cbor:"kind"`
	Length  int            `cbor:"length"`
	Element int            `cbor:"element"`
	Rows    hashes         `cbor:"rows"`
	Columns hashes         `cbor:"columns,omitempty"` // standard class only
	Bundles hashes         `cbor:"bundles,omitempty"` // Clay stripes only
}

func newHeader(layout encoding.Layout, kind Kind, rows, columns, bundles hashes) *Header {
	fields := headerFields{
		headerVersion, layout.Class(), layout.Seats(), layout.Needed(), kind,
		layout.Length(), layout.ElementSize(), rows, columns, bundles,
	}
	raw := codec.Marshal(fields)
	return &Header{layout, fields, raw, leafHash(raw)}
}

// ParseHeader accepts only a header's canonical bytes. The caller compares its
// CID with the one it asked for.
func ParseHeader(raw []byte) (*Header, error) {
	f, err := codec.UnmarshalVersioned[headerFields](raw, MaxHeaderSize, headerVersion)
	if err != nil {
		return nil, fmt.Errorf("stripe header: %w", err)
	}
	code, err := encoding.NewCode(f.Class, f.Seats, f.Needed)
	if err != nil {
		return nil, fmt.Errorf("stripe header: %w", err)
	}
	layout, err := code.Layout(f.Length)
	if err != nil {
		return nil, fmt.Errorf("stripe header: %w", err)
	}
	fits := func(roots hashes, expected bool) bool {
		return expected && len(roots) == f.Seats*hashSize || !expected && len(roots) == 0
	}
	if f.Element != layout.ElementSize() || !fits(f.Rows, true) ||
		!fits(f.Columns, layout.HasColumns()) || !fits(f.Bundles, layout.Regenerates()) {
		return nil, errors.New("stripe header: its element size or roots do not fit its class and length")
	}
	return newHeader(layout, f.Kind, f.Rows, f.Columns, f.Bundles), nil
}

// CIDOf returns the CID that these bytes would have as a header.
func CIDOf(header []byte) CID { return leafHash(header) }

// CID returns the stripe's name.
func (h *Header) CID() CID { return h.cid }

// Kind returns how the payload is to be read.
func (h *Header) Kind() Kind { return h.fields.Kind }

// Bytes returns the canonical encoding, which the caller must not change.
func (h *Header) Bytes() []byte { return h.raw }

func (h *Header) isSeat(i int) bool { return i >= 0 && i < h.Seats() }
