package object

import (
	"archive/tar"
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// readCold reads a range through a gateway that has just started, and returns all that it fetched.
func readCold(t *testing.T, store *stripetest.Store, cid kzgfree.CID, path string, offset int64, want []byte) int64 {
	t.Helper()
	before := store.Counters().FetchedBytes
	o := must(must(must(New(store, Options{Identity: testKey})).Open(t.Context(), cid)).Lookup(t.Context(), path))
	if got, err := readRange(t, o, offset, int64(len(want))); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("wrong bytes at %d of %q: %v", offset, path, err)
	}
	return store.Counters().FetchedBytes - before
}

func TestAShortRangeReadsLittleOfALongIndex(t *testing.T) {
	const chunk, fanOut = 300, 500
	// One level whose last ref is as wide as the others, and two levels where it is narrower.
	for _, size := range []int{chunk * fanOut, chunk*(fanOut+450) + 7} {
		s, store := newService()
		data := random(1, size)
		cid := putSmall(s, data, false, chunk, fanOut)
		for _, offset := range []int{0, chunk - 1, 64*chunk - 5, 449 * chunk, size / 2, size - chunk - 10, size - 10} {
			if fetched := readCold(t, store, cid, "", int64(offset), data[offset:][:10]); fetched > 6000 {
				t.Errorf("10 bytes at %d of %d fetched %d", offset, size, fetched)
			}
		}
		wantBytes(t, must(New(store, Options{})), cid, data)
	}
}

func TestALongIndexWhoseFirstChildIsLonger(t *testing.T) {
	_, store := newService()
	data := random(1, 484+498*300+290)
	children := []ref{forge(store, kzgfree.Data, data[:484])}
	for piece := range slices.Chunk(data[484:], 300) {
		children = append(children, forge(store, kzgfree.Data, piece))
	}
	top := forge(store, kzgfree.Index, codec.Marshal(index{Version: indexVersion, Height: 1, Children: children}))
	for _, offset := range []int{0, 300, 480, 484 + 300*200 - 5, len(data) - 295, len(data) - 10} {
		if fetched := readCold(t, store, top.CID, "", int64(offset), data[offset:][:10]); fetched > 6000 {
			t.Errorf("10 bytes at %d fetched %d", offset, fetched)
		}
	}
	wantBytes(t, must(New(store, Options{})), top.CID, data)
}

func TestAnotherWritersUnevenIndexIsReadWhole(t *testing.T) {
	_, store := newService()
	even, longer := forge(store, kzgfree.Data, random(1, 300)), forge(store, kzgfree.Data, random(2, 301))
	children := slices.Repeat([]ref{even}, 500)
	children[100] = longer
	top := forge(store, kzgfree.Index, codec.Marshal(index{Version: indexVersion, Height: 1, Children: children}))
	readCold(t, store.Twin(), top.CID, "", 300*300+1, random(1, 300))
}

func TestALookupReadsLittleOfALongPage(t *testing.T) {
	const count = 2500
	name := func(i int) string { return fmt.Sprintf("%04d%s", i, strings.Repeat("\x82\x40\x8a", i%7)) }
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	for i := range count {
		path := name(i)
		if i%10 == 3 {
			path += "/inner"
		}
		check(t, w.WriteHeader(&tar.Header{Name: path, Mode: 0o644, Size: 4, Format: tar.FormatGNU}))
		must(w.Write([]byte(name(i)[:4])))
	}
	check(t, w.Close())
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		cid := must(s.PutTree(t.Context(), bytes.NewReader(archive.Bytes()), PutOptions{Encrypt: encrypt})).Root
		for _, i := range []int{0, 1, 13, 600, 1201, 1800, count - 1} {
			path := name(i)
			if i%10 == 3 {
				path += "/inner"
			}
			if fetched := readCold(t, store, cid, path, 0, []byte(path[:4])); fetched > 20_000 {
				t.Errorf("entry %d, encrypt=%v: fetched %d bytes", i, encrypt, fetched)
			}
		}
		root := must(must(New(store, Options{Identity: testKey})).Open(t.Context(), cid))
		for i := range count {
			if found := must(root.Lookup(t.Context(), name(i))); found.IsDir != (i%10 == 3) {
				t.Fatalf("entry %d is %+v", i, found)
			}
		}
		_, err := root.Lookup(t.Context(), "0600x")
		wantKind(t, err, fault.NotFound)
	}
}
