package object

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// pattern gives the bytes 0 to 250 over and over.
func pattern(size int) []byte {
	data := make([]byte, size)
	for i := range data {
		data[i] = byte(i % 251)
	}
	return data
}

func wantHex(t *testing.T, what string, got []byte, format string, cids ...kzgfree.CID) {
	t.Helper()
	for _, cid := range cids {
		format = strings.Replace(format, "CID", hex.EncodeToString(cid[:]), 1)
	}
	if want := strings.Join(strings.Fields(format), ""); hex.EncodeToString(got) != want {
		t.Errorf("%s:\n got %x\nwant %s", what, got, want)
	}
}

func wantCID(t *testing.T, got kzgfree.CID, want string) {
	t.Helper()
	if got.String() != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestIndexVector(t *testing.T) {
	s, store := newService()
	data := pattern(stripeSize + 1)
	root := put(t, s, data, PutOptions{}).Root
	wantHex(t, "index", store.Payloads()[root],
		fmt.Sprintf("a3 6176 01  66686569676874 01  686368696c6472656e 82  82 5820 CID 1a%08x  82 5820 CID 01", stripeSize),
		forge(store, kzgfree.Data, data[:stripeSize]).CID, forge(store, kzgfree.Data, data[stripeSize:]).CID)
	wantCID(t, root, "bafyr4iek74tirjh57ntdaazg65ejko5qr4vtno4cnztdo6zx4qwm6gg22y")
	wantCID(t, putSmall(s, pattern(100), false, 10, 3), "bafyr4icr7nljyghsbbcdcmcpgtriv36rmibfj4tp2ns5gnraoh4m4psrxu")
}

func TestDirectoryVector(t *testing.T) {
	s, store := newService()
	o := putTree(t, s, tarOf(dir(""), file("a", []byte("hi")), file("b", pattern(ownObjectBytes)), link("c", "a")), false)
	stored := store.Payloads()
	wantHex(t, "listing", stored[o.dir.Listing.CID], `
		a3 6176 01 66686569676874 00 67656e7472696573 83
			8a 4161 01 1901a0 1a6553f100 1a075bcd15 02         00 00 820000 40
			8a 4162 02 1901a0 1a6553f100 1a075bcd15 1a00100000 02 00 820000 40
			8a 4163 04 1901ff 1a6553f100 1a075bcd15 00         02 00 820000 4161
		a3 6176 01 66686569676874 00 67656e7472696573 81
			8a 40   03 1903e8 24         01         1a00100002 00 00 82001862 40`)
	wantHex(t, "pack", stored[o.dir.Pack.CID], "6869")
	wantHex(t, "table", stored[o.dir.Table.CID], "CID 0000000000100000", forge(store, kzgfree.Data, pattern(ownObjectBytes)).CID)
	wantHex(t, "root", stored[o.CID], `a6 6176 01  63746f70 1829  647061636b 82 5820 CID 02  6473697a65 1a00100002
		657461626c65 82 5820 CID 1828  676c697374696e67 82 5820 CID 188b`, o.dir.Pack.CID, o.dir.Table.CID, o.dir.Listing.CID)
	wantCID(t, o.CID, "bafyr4iaa4ytzco3aiuukftxbx4qji33fo4odjjxcq3e4vcimsgvyd6ooge")
}

// Encryption is random, so its vector is stored stripes that must stay readable.
func TestEncryptedVector(t *testing.T) {
	store := stripetest.New(4)
	var key, name string
	var root kzgfree.CID
	for line := range strings.Lines(string(must(os.ReadFile("testdata/encrypted.txt")))) {
		switch what, value, _ := strings.Cut(strings.TrimSpace(line), " "); what {
		case "key":
			key = value
		case "name":
			name = string(must(hex.DecodeString(value)))
		case "stripe":
			raw := must(hex.DecodeString(value))
			root = forge(store, kzgfree.Kind(raw[0]), raw[1:]).CID
		}
	}
	s := another(store, key)
	o := must(s.Open(t.Context(), root))
	var out bytes.Buffer
	check(t, o.WriteTar(t.Context(), &out))
	if !o.Encrypted || !bytes.Equal(out.Bytes(), tarOf(dir(""), file("a", []byte("hi")))) || s.keys.openName(name, o.kind) != "sample" {
		t.Error("the sample reads differently")
	}
}
