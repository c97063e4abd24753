package object

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"filippo.io/age"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const someBlob = "000102030405060708090a0b0c0d0e0f"

func openUpload(s *Service, directory, encrypt bool) api.Upload {
	return must(s.OpenUpload(context.Background(), UploadOptions{PutOptions{Name: "name", Encrypt: encrypt}, directory, "source"}))
}

func putPiece(s *Service, upload api.Upload, o PieceOptions, data []byte) (api.Item, error) {
	o.Length = int64(len(data))
	piece, err := s.PutPiece(context.Background(), upload.ID, o, bytes.NewReader(data))
	return api.Item{Type: api.ItemPiece, CID: piece.CID, Blob: o.Blob, Hash: piece.Hash}, err
}

func manifestOf(items ...api.Item) []byte {
	var text []byte
	for _, item := range items {
		text = append(append(text, must(json.Marshal(item))...), '\n')
	}
	return text
}

func sealUpload(s *Service, upload api.Upload, items ...api.Item) (stripe.Pin, error) {
	return s.SealUpload(context.Background(), upload.ID, PinOptions{Name: "name"}, bytes.NewReader(manifestOf(items...)))
}

func fileItem(path string, size int64) api.Item {
	return api.Item{Type: api.TypeFile, Path: []byte(path), Size: size}
}

func endItem(size int64) api.Item { return api.Item{Type: api.ItemEnd, Size: size} }

// putSecretFolder stores an encrypted folder with one small file.
func putSecretFolder(s *Service, data []byte) stripe.Pin {
	upload, size := openUpload(s, true, true), int64(len(data))
	return must(sealUpload(s, upload, fileItem("a", size), must(putPiece(s, upload, PieceOptions{Blob: someBlob, Last: true}, data)), endItem(size)))
}

func TestPiecesInAnyOrderMakeAnAgeFile(t *testing.T) {
	s, store := newService()
	upload := openUpload(s, false, true)
	data := random(1, upload.PieceBytes+ageChunkBytes)
	second := must(putPiece(s, upload, PieceOptions{Blob: someBlob, Index: 1, Last: true}, data[upload.PieceBytes:]))
	first := must(putPiece(s, upload, PieceOptions{Blob: someBlob}, data[:upload.PieceBytes]))
	pin := must(sealUpload(s, upload, first, second, endItem(int64(len(data)))))
	if again := must(sealUpload(s, upload)); again.ID != pin.ID {
		t.Errorf("a repeated seal gave the pin %s", again.ID)
	}
	var sealed []byte
	for _, child := range must(parseIndex(store.Payloads()[pin.Root])).Children {
		sealed = append(sealed, store.Payloads()[child.CID]...)
	}
	if got := must(io.ReadAll(must(age.Decrypt(bytes.NewReader(sealed), s.keys.identities...)))); !bytes.Equal(got, data) {
		t.Error("age reads other bytes")
	}
	offset := upload.PieceBytes - 5
	if got := must(readRange(t, must(another(store, testKey).Open(t.Context(), pin.Root)), int64(offset), 10)); !bytes.Equal(got, data[offset:][:10]) {
		t.Error("a range across two pieces has other bytes")
	}
}

func TestAPlaceInABlobTakesOnePlaintext(t *testing.T) {
	s, store := newService()
	upload, place := openUpload(s, false, true), PieceOptions{Blob: someBlob, Index: 1, Last: true, Stamp: "stamp"}
	must(putPiece(s, upload, place, []byte("first")))
	for _, restart := range []bool{false, true} {
		if restart {
			s = must(New(store.Crash(), Options{Identity: testKey}))
		}
		must(putPiece(s, upload, place, []byte("first")))
		_, err := putPiece(s, upload, place, []byte("other"))
		wantKind(t, err, fault.Conflict)
	}
	place.Index, place.Stamp = 2, "changed"
	_, err := putPiece(s, upload, place, []byte("next"))
	wantKind(t, err, fault.Conflict)
	if stripes := store.Counters().Stripes; stripes != 1 {
		t.Errorf("%d stripes are stored", stripes)
	}
}

func TestAWrongManifestPinsNothing(t *testing.T) {
	s, store := newService()
	secret := put(t, s, []byte("secret"), PutOptions{Encrypt: true})
	upload := openUpload(s, true, false)
	piece := must(putPiece(s, upload, PieceOptions{}, []byte("12345")))
	named := func(cid kzgfree.CID) api.Item { return api.Item{Type: api.ItemPiece, CID: cid.String()} }
	for name, items := range map[string][]api.Item{
		"no end":              {fileItem("a", 5), piece},
		"more after the end":  {fileItem("a", 5), piece, endItem(5), endItem(5)},
		"a shorter piece":     {fileItem("a", 6), piece, endItem(6)},
		"a longer pack":       {fileItem("a", 4), piece, endItem(5)},
		"no pieces":           {fileItem("a", ownObjectBytes), endItem(0)},
		"pieces for nothing":  {piece, fileItem("a", 5), endItem(5)},
		"a way out":           {fileItem("../a", 5), piece, endItem(5)},
		"a negative size":     {fileItem("a", -1), endItem(0)},
		"an unknown type":     {{Type: "socket", Path: []byte("a")}, endItem(0)},
		"an encrypted stripe": {fileItem("a", cipherLength(6)), named(secret.Root), endItem(cipherLength(6))},
	} {
		if _, err := sealUpload(s, upload, items...); !fault.Malformed.Is(err) {
			t.Errorf("%s: %v", name, err)
		}
	}
	_, err := sealUpload(s, upload, fileItem("a", 5), named(kzgfree.CID{1}), endItem(5))
	wantKind(t, err, fault.Conflict)
	if pins := store.Counters().Pins; pins != 1 {
		t.Fatalf("%d pins", pins)
	}

	// What the failures have left under the draft's pin must not stay with the object.
	pin := must(sealUpload(s, upload, fileItem("a", 5), piece, endItem(5)))
	awaitDrafts(s)
	if got, want := store.Counters().Stripes, must(s.Check(t.Context(), pin.Root)).Stripes+1; got != want {
		t.Errorf("%d stripes are stored, not %d", got, want)
	}
}

func awaitDrafts(s *Service) {
	s.drafts.mu.Lock()
	var gone []chan struct{}
	for _, d := range s.drafts.byID {
		gone = append(gone, d.gone)
	}
	s.drafts.mu.Unlock()
	for _, c := range gone {
		<-c
	}
}

func TestDigestsCountOnlyFromAHolderOfTheSecretKey(t *testing.T) {
	s, store := newService()
	putSecretFolder(s, []byte("own"))
	if blobs := openUpload(another(store, testKey), true, true).Blobs; len(blobs) != 1 || len(blobs[0].Pieces) != 1 {
		t.Fatalf("the writer's other machine is offered %+v", blobs)
	}
	forger := another(store, testKey)
	forger.keys.secret = "only the public key is known"
	putSecretFolder(forger, []byte("forged"))
	if blobs := openUpload(another(store, testKey), true, true).Blobs; len(blobs) != 1 || len(blobs[0].Pieces) != 0 {
		t.Errorf("forged digests are offered as %+v", blobs)
	}
}

func TestTheStalestDraftMakesRoom(t *testing.T) {
	s, store := newService()
	must(putPiece(s, openUpload(s, false, false), PieceOptions{}, []byte("x")))
	for i := range maxDrafts {
		must(s.OpenUpload(t.Context(), UploadOptions{Source: fmt.Sprint(i)}))
	}
	if c := store.Counters(); len(store.ListDrafts()) != maxDrafts || c.Stripes != 0 {
		t.Errorf("%d drafts, with %+v", len(store.ListDrafts()), c)
	}
}

func TestDraftVectors(t *testing.T) {
	wantHex(t, "start", codec.Marshal(draftNote{Start: &draftStart{draftVersion, code4.Class(), code4.Seats(), 3, true, false}}),
		"a1 657374617274 a6 6176 01 65636c617373 01 657365617473 04 666e6565646564 03 696469726563746f7279 f4 69656e63727970746564 f5")
	hash := kzgfree.CID{7}
	wantHex(t, "intent", codec.Marshal(draftNote{Blob: "b", Index: 2, Intent: &intent{[]byte{1}, "s", hash, true}}),
		"a3 64626c6f62 6162 65696e646578 02 66696e74656e74 a4 6468617368 5820 CID 646c617374 f5 657374616d70 6173 66686561646572 4101", hash)
	wantHex(t, "stored", codec.Marshal(draftNote{Stored: &ref{CID: hash, Length: 5}}), "a1 6673746f726564 82 5820 CID 05", hash)
	wantHex(t, "copied", codec.Marshal(recodeNote{place{Blob: hash, Chunk: 6, Offset: 12}, ref{CID: hash, Length: 5}}),
		"a2 626174 83 5820 CID 06 0c 64636f7079 82 5820 CID 05", hash, hash)

	keys, hi := keyring{secret: "AGE-SECRET-KEY-1"}, blake3.Sum256([]byte("hi"))
	wantHex(t, "digests", must(keys.marshalDigests([]digests{{arrived(ref{CID: hash}), 2, hi[:]}})),
		"CID 0000000000000002 CID 02c947d2a9016c57062a434e175fc3ec65db151e8f6929eab648b43df6a13d12 0000000000000048"+hex.EncodeToString([]byte("digests1")), hash, hi)
}

func FuzzManifest(f *testing.F) {
	piece := api.Item{Type: api.ItemPiece, CID: put(f, must(New(stripetest.New(4), Options{})), []byte("12345"), PutOptions{}).Root.String()}
	f.Add(manifestOf(fileItem("a/b", 5), api.Item{Type: api.ItemHardLink, Path: []byte("c"), Target: []byte("a/b")}, piece, endItem(5)))
	f.Add([]byte(strings.Repeat("{", maxItemBytes+1)))
	f.Fuzz(func(t *testing.T, text []byte) {
		s, _ := newService()
		upload := openUpload(s, true, false)
		must(putPiece(s, upload, PieceOptions{}, []byte("12345")))
		if pin, err := s.SealUpload(t.Context(), upload.ID, PinOptions{}, bytes.NewReader(text)); err == nil {
			check(t, must(s.Open(t.Context(), pin.Root)).WriteTar(t.Context(), io.Discard))
		} else if fault.KindOf(err) == fault.Other {
			t.Errorf("an error without a kind: %v", err)
		}
	})
}
