package catalog

import (
	"bytes"
	"encoding/hex"
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// The vectors in testdata are made of these values. docs/formats-catalog.md describes them.
var (
	vectorKeys = newKeys([]byte("secret"))
	vectorSalt = []byte("0123456789abcdef")
	vectorSelf = &blob{place: place{Pin: avid.PinID{1}, Size: 1000, Salt: vectorSalt, Pack: true}}
	vectorBlob = &blob{place: place{Pin: avid.PinID{2}, Root: kzgfree.CID{3}, Size: 1 << 20}}

	vectorChanges = []change{
		{"gone", nil},
		{"large", &Entry{"large", []byte("meta"), Data{{vectorBlob, 5, 1000}}}},
		{"small", &Entry{"small", nil, Data{{vectorSelf, int64(prefixSize), 5}}}},
	}
	vectorRecord = record{
		Version: version, Seq: 12, Pin: vectorSelf.Pin, First: 10, Links: []kzgfree.CID{{11}, {10}},
		Checkpoint: &checkpoint{[]place{{Pin: avid.PinID{4}, Root: kzgfree.CID{5}, Size: 300, Salt: vectorSalt}}},
		changeSet:  encodeChanges(vectorChanges, vectorSelf),
	}
)

func vector(name string) []byte {
	return must(hex.DecodeString(strings.Join(strings.Fields(string(must(os.ReadFile("testdata/"+name+".hex")))), "")))
}

func TestLogStripeVector(t *testing.T) {
	want := vector("log-stripe")
	if got := vectorKeys.sealRecord(append(make([]byte, prefixSize), "hello"...), vectorSalt, vectorRecord); !bytes.Equal(got, want) {
		t.Errorf("the format has changed:\n%x", got)
	}
	r, salt, err := vectorKeys.openRecord(want)
	check(t, err)
	if changes := must(r.decode(vectorSelf)); !reflect.DeepEqual(r, vectorRecord) || !reflect.DeepEqual(changes, vectorChanges) {
		t.Errorf("read %+v", r)
	}
	inline := make([]byte, 5)
	if vectorKeys.stream(salt, int64(prefixSize)).XORKeyStream(inline, want[prefixSize:][:5]); string(inline) != "hello" {
		t.Errorf("the inline data is %q", inline)
	}
}

func TestFrameVector(t *testing.T) {
	want := vector("frame")
	if got := appendFrame(nil, vectorChanges[:2]); !bytes.Equal(got, want) {
		t.Errorf("the format has changed:\n%x", got)
	}
	if changes := must(parseFrame(want[4:])); !reflect.DeepEqual(changes, vectorChanges[:2]) {
		t.Errorf("read %+v", changes)
	}
}

func TestUnknownVersionsAreRefused(t *testing.T) {
	payload, later := vector("log-stripe"), vectorRecord
	payload[len(magic)], later.Version = newestVersion+1, newestVersion+1
	_, _, stripeErr := vectorKeys.openRecord(payload)
	_, recordErr := parseRecord(codec.Marshal(later))
	_, frameErr := parseFrame(codec.Marshal(frame{Version: version + 1}))
	for _, err := range []error{stripeErr, recordErr, frameErr} {
		if !errors.Is(err, codec.ErrVersion) {
			t.Error("got:", err)
		}
	}
}

func TestLinksReachEveryRecordQuickly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first := rapid.Uint64Range(1, 1<<40).Draw(t, "first")
		last := first + rapid.Uint64Range(0, 4095).Draw(t, "more")
		seen, depth := map[uint64]bool{last: true}, 0
		for level := []uint64{last}; len(level) > 0; depth++ {
			var next []uint64
			for _, seq := range level {
				for _, earlier := range linked(seq, first) {
					if !seen[earlier] {
						seen[earlier], next = true, append(next, earlier)
					}
				}
			}
			level = next
		}
		if uint64(len(seen)) != last-first+1 || depth > 2*12+1 {
			t.Fatalf("reached %d records in %d steps", len(seen), depth)
		}
	})
}

func TestKeyStreamStartsAnywhere(t *testing.T) {
	whole := make([]byte, 100)
	vectorKeys.stream(vectorSalt, 0).XORKeyStream(whole, whole)
	for offset := range whole {
		rest := make([]byte, len(whole)-offset)
		if vectorKeys.stream(vectorSalt, int64(offset)).XORKeyStream(rest, rest); !bytes.Equal(rest, whole[offset:]) {
			t.Fatal("differs from offset", offset)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(vector("log-stripe"))
	f.Add(vector("frame")[4:])
	f.Add(codec.Marshal(vectorRecord))
	f.Fuzz(func(t *testing.T, data []byte) {
		if r, _, err := vectorKeys.openRecord(data); err == nil && !reflect.DeepEqual(r, vectorRecord) {
			t.Error("opened a forged record")
		}
		changes, _ := parseFrame(data)
		if r, err := parseRecord(data); err == nil {
			changes, _ = r.decode(vectorSelf)
		}
		for _, ch := range changes {
			if ch.entry == nil {
				continue
			}
			for _, e := range ch.entry.Data {
				if end := e.offset + e.length; e.offset < 0 || end <= e.offset || end > e.blob.Size {
					t.Errorf("accepted bytes %d to %d of %d", e.offset, end, e.blob.Size)
				}
			}
		}
	})
}
