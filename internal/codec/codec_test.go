package codec

import (
	"bytes"
	"encoding/hex"
	"errors"
	"testing"
)

type sample struct {
	Name    string  `cbor:"name"`
	Version uint    `cbor:"v"`
	Key     [2]byte `cbor:"key"`
}

func TestVersionedDecoding(t *testing.T) {
	good := Marshal(sample{"x", 1, [2]byte{1, 2}})
	if got, want := hex.EncodeToString(good), "a3617601636b6579420102646e616d656178"; got != want {
		t.Fatalf("encoded as %s, want %s", got, want)
	}
	if _, err := UnmarshalVersioned[sample](good, len(good), 1); err != nil {
		t.Fatal(err)
	}
	if _, err := UnmarshalVersioned[sample](good, len(good)-1, 1); err == nil {
		t.Error("accepted more than the limit")
	}
	if _, err := UnmarshalVersioned[sample](Marshal(map[string]int{"v": 2, "name": 7}), 99, 1); !errors.Is(err, ErrVersion) {
		t.Errorf("a later version gave %v", err)
	}
	shortKey := bytes.Replace(good, []byte{0x42, 1, 2}, []byte{0x41, 1}, 1)
	if _, err := UnmarshalVersioned[sample](shortKey, 99, 1); err == nil {
		t.Error("accepted a second spelling")
	}
}
