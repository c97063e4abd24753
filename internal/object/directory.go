package object

import (
	"encoding/binary"
	"errors"

	"github.com/avidp2p/avidp2p/internal/codec"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	directoryVersion = 1
	// A record of the table is a CID and a big-endian length.
	recordBytes = 32 + 8
	// No record lies in two stripes, so a walk can read each stripe by itself.
	tableStripeBytes = maxListBytes / recordBytes * recordBytes
)

// directory is the payload of a directory's root. It and the table are never
// encrypted, so that anyone can find all of the directory's stripes.
type directory struct {
	Version uint `cbor:"v"`
	// Size counts the bytes of all files.
	Size int64 `cbor:"size"`
	// Listing holds the pages, and ends with the top one, of Top bytes.
	Listing ref `cbor:"listing"`
	Top     int `cbor:"top"`
	// Pack holds the small files, end to end.
	Pack *ref `cbor:"pack,omitempty"`
	// Table holds a record for the root of each large file.
	Table *ref `cbor:"table,omitempty"`
}

func parseDirectory(payload []byte) (*directory, error) {
	d, err := codec.UnmarshalVersioned[directory](payload, maxListBytes, directoryVersion)
	if err != nil {
		return nil, err
	}
	for _, part := range []*ref{&d.Listing, d.Pack, d.Table} {
		if part != nil && (part.Length < 1 || part.Length > maxSize) {
			return nil, errors.New("it claims an impossible length")
		}
	}
	if d.Size < 0 || d.Size > maxSize || d.Top < 1 || d.Top > maxPageBytes || d.Table != nil && d.Table.Length%recordBytes != 0 {
		return nil, errors.New("it claims an impossible size")
	}
	return &d, nil
}

func appendRecord(table []byte, r ref) []byte {
	return binary.BigEndian.AppendUint64(append(table, r.CID[:]...), uint64(r.Length))
}

func parseRecords(table []byte) (refs []ref, _ error) {
	if len(table)%recordBytes != 0 {
		return nil, errors.New("it holds part of a record")
	}
	for ; len(table) > 0; table = table[recordBytes:] {
		length := binary.BigEndian.Uint64(table[len(kzgfree.CID{}):])
		if length > maxSize {
			return nil, errors.New("it claims an impossible length")
		}
		refs = append(refs, ref{CID: kzgfree.CID(table), Length: int64(length)})
	}
	return refs, nil
}
