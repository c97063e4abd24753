// Package codec is the CBOR dialect of every stored and wire format. Encoding
// is deterministic, with DAG-CBOR's key order. Decoding is bounded, because the
// bytes may come from anyone.
package codec

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/fxamacker/cbor/v2"
)

var (
	encoder = must(cbor.EncOptions{
		Sort:        cbor.SortLengthFirst,
		IndefLength: cbor.IndefLengthForbidden,
		TagsMd:      cbor.TagsForbidden,
	}.EncMode())
	decoder = must(cbor.DecOptions{
		DupMapKey:         cbor.DupMapKeyEnforcedAPF,
		IndefLength:       cbor.IndefLengthForbidden,
		TagsMd:            cbor.TagsForbidden,
		FieldNameMatching: cbor.FieldNameMatchingCaseSensitive,
		MaxNestedLevels:   16,
		MaxArrayElements:  maxItems,
		MaxMapPairs:       maxItems,
	}.DecMode())
)

// maxItems bounds the length of any one array or map.
const maxItems = 1 << 16

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// Marshal encodes v. It panics on a type that CBOR cannot hold, which is a bug
// in the caller and never depends on input. Go strings must be valid UTF-8 to
// decode again: keep anything else in a []byte.
func Marshal[T any](v T) []byte { return must(encoder.Marshal(v)) }

// Unmarshal decodes at most limit bytes. It skips map keys that it does not
// know, so a later release can add optional fields to a message.
func Unmarshal[T any](data []byte, limit int) (T, error) {
	var v, zero T
	if len(data) > limit {
		return zero, fmt.Errorf("%d bytes is over the limit of %d", len(data), limit)
	}
	if err := decoder.Unmarshal(data, &v); err != nil {
		return zero, err
	}
	return v, nil
}

// UnmarshalFirst decodes the first of several items that lie end to end.
func UnmarshalFirst[T any](data []byte) (v T, rest []byte, err error) {
	rest, err = decoder.UnmarshalFirst(data, &v)
	return v, rest, err
}

// UnmarshalCanonical accepts only the very bytes that Marshal would write. Use
// it for whatever is hashed or signed, so that one value has one name.
func UnmarshalCanonical[T any](data []byte, limit int) (T, error) {
	v, err := Unmarshal[T](data, limit)
	if err == nil && !bytes.Equal(Marshal(v), data) {
		var zero T
		return zero, errors.New("not in canonical form")
	}
	return v, err
}

// UnmarshalVersioned is UnmarshalCanonical for a map whose key "v" holds its
// format version. Another version is refused by name, whatever else it holds.
func UnmarshalVersioned[T any](data []byte, limit int, version uint) (T, error) {
	var zero T
	probe, err := Unmarshal[struct {
		Version uint `cbor:"v"`
	}](data, limit)
	if err != nil {
		return zero, err
	}
	if err := CheckVersion(probe.Version, version); err != nil {
		return zero, err
	}
	return UnmarshalCanonical[T](data, limit)
}

// ErrVersion marks a format that this release does not know.
var ErrVersion = errors.New("unknown format version")

// CheckVersion returns an ErrVersion unless got is want.
func CheckVersion(got, want uint) error {
	if got != want {
		return fmt.Errorf("%w %d (this release reads version %d; upgrade avidp2p)", ErrVersion, got, want)
	}
	return nil
}
