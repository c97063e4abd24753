package object

import (
	"bytes"
	"context"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func forgeIndex(store *stripetest.Store, height int, children ...ref) ref {
	r := forge(store, kzgfree.Index, codec.Marshal(index{Version: indexVersion, Height: height, Children: children}))
	r.Length = 0
	for _, child := range children {
		r.Length += child.Length
	}
	return r
}

func TestHostileIndexesAreInvalid(t *testing.T) {
	s, store := newService()
	leaf := forge(store, kzgfree.Data, []byte("0123456789"))
	claiming := func(r ref, length int64) ref { return ref{CID: r.CID, Length: length} }
	secret := put(t, s, []byte("secret"), PutOptions{Encrypt: true})
	for name, root := range map[string]ref{
		"longer than it is":     forgeIndex(store, 1, leaf, claiming(leaf, 11)),
		"shorter than it is":    forgeIndex(store, 1, claiming(leaf, 9)),
		"longer than a stripe":  forgeIndex(store, 1, claiming(leaf, 1<<40)),
		"negative":              forgeIndex(store, 1, leaf, claiming(leaf, -1)),
		"overflowing":           forgeIndex(store, 1, claiming(leaf, 1<<62), claiming(leaf, 1<<62)),
		"wrong inner length":    forgeIndex(store, 2, claiming(forgeIndex(store, 1, leaf), 5)),
		"index as data":         forgeIndex(store, 1, forgeIndex(store, 1, leaf)),
		"data as index":         forgeIndex(store, 2, leaf),
		"level repeated":        forgeIndex(store, 2, forgeIndex(store, 2, forgeIndex(store, 1, leaf))),
		"too high":              forgeIndex(store, maxHeight+1, leaf),
		"too wide":              forgeIndex(store, 1, slices.Repeat([]ref{leaf}, maxFanOut+1)...),
		"empty":                 forgeIndex(store, 1),
		"missing child":         forgeIndex(store, 1, ref{CID: kzgfree.CID{1}, Length: 1}),
		"plain over encrypted":  forgeIndex(store, 1, ref{CID: secret.Root, Length: cipherLength(6)}),
		"noise":                 forge(store, kzgfree.Index, random(1, 100)),
		"huge":                  forge(store, kzgfree.Index, make([]byte, maxListBytes+1)),
		"unknown kind":          forge(store, 9, nil),
		"impossible ciphertext": forge(store, kzgfree.Data|kzgfree.Encrypted, make([]byte, ageHeaderBytes+3)),
	} {
		if _, err := read(t, s, root.CID); !fault.Invalid.Is(err) {
			t.Errorf("reading %s: %v", name, err)
		}
		if _, err := s.PinAdd(t.Context(), root.CID, PinOptions{}); !fault.Invalid.Is(err) {
			t.Errorf("pinning %s: %v", name, err)
		}
	}
	wantIdle(t, s)
}

func TestAWalkVisitsARepeatedStripeOnce(t *testing.T) {
	_, store := newService()
	root := forge(store, kzgfree.Data, []byte("x"))
	for height := 1; height <= maxHeight; height++ {
		root = forgeIndex(store, height, slices.Repeat([]ref{root}, maxFanOut)...)
	}
	var visits atomic.Int64
	size, err := Walk(t.Context(), store, root.CID, func(context.Context, *kzgfree.Header) error {
		visits.Add(1)
		return nil
	})
	if err != nil || visits.Load() != maxHeight+1 || size != 1<<48 {
		t.Fatalf("%d visits to %d bytes: %v", visits.Load(), size, err)
	}
}

// forgery is a listing that is written by hand.
type forgery struct{ bytes.Buffer }

func (f *forgery) page(p page) pageRef {
	p.Version = pageVersion
	at := pageRef{Offset: int64(f.Len())}
	at.Length, _ = f.Write(codec.Marshal(p))
	return at
}

func (f *forgery) folder(entries ...entry) pageRef { return f.page(page{Entries: entries}) }

// store ends the listing with a top folder, whose pack holds ten bytes.
func (f *forgery) store(store *stripetest.Store, top pageRef, size int64) kzgfree.CID {
	end := f.folder(entry{Type: folder, Size: size, Page: top})
	pack := forge(store, kzgfree.Data, []byte("0123456789"))
	d := directory{Version: directoryVersion, Size: size, Listing: forge(store, kzgfree.Data, f.Bytes()), Top: end.Length, Pack: &pack}
	return forge(store, kzgfree.Directory, codec.Marshal(d)).CID
}

func TestHostileListingsAreInvalid(t *testing.T) {
	s, store := newService()
	ten := entry{Name: "a", Type: packedFile, Size: 10}
	changed := func(change func(*entry)) func(*forgery) pageRef {
		e := ten
		change(&e)
		return func(f *forgery) pageRef { return f.folder(e) }
	}
	for name, top := range map[string]func(*forgery) pageRef{
		"honest":            changed(func(*entry) {}),
		"dot dot":           changed(func(e *entry) { e.Name = ".." }),
		"slash":             changed(func(e *entry) { e.Name = "../x" }),
		"zero byte":         changed(func(e *entry) { e.Name = "a\x00" }),
		"no name":           changed(func(e *entry) { e.Name = "" }),
		"beyond the pack":   changed(func(e *entry) { e.Pack = 1 }),
		"before the pack":   changed(func(e *entry) { e.Pack = -1 }),
		"no such record":    changed(func(e *entry) { e.Type = largeFile }),
		"unknown type":      changed(func(e *entry) { e.Type = 9 }),
		"year 30000":        changed(func(e *entry) { e.Seconds = 1 << 40 }),
		"less than claimed": changed(func(e *entry) { e.Size = 9 }),
		"same name twice":   func(f *forgery) pageRef { return f.folder(ten, entry{Name: "a", Type: symlink, Target: "/"}) },
		"beyond the end":    func(*forgery) pageRef { return pageRef{Offset: 1 << 62, Length: 10} },
		"wrong last name": func(f *forgery) pageRef {
			return f.page(page{Height: 1, Branches: []branch{{Last: "z", Page: f.folder(ten)}}})
		},
		"page below itself": func(f *forgery) pageRef {
			self := new(forgery).page(page{Height: 1, Branches: []branch{{Last: "z", Page: pageRef{Length: 30}}}})
			return f.page(page{Height: 1, Branches: []branch{{Last: "z", Page: self}}})
		},
		"folder in itself": func(f *forgery) pageRef {
			self := new(forgery).folder(entry{Name: "a", Type: folder, Page: pageRef{Length: 30}})
			return f.folder(entry{Name: "a", Type: folder, Page: self})
		},
		"doubling folders": func(f *forgery) (at pageRef) {
			for range 100 {
				at = f.folder(entry{Name: "a", Type: folder, Page: at}, entry{Name: "b", Type: folder, Page: at})
			}
			return at
		},
	} {
		f := new(forgery)
		err := must(s.Open(t.Context(), f.store(store, top(f), 10))).WriteTar(t.Context(), io.Discard)
		if name == "honest" && err != nil || name != "honest" && !fault.Invalid.Is(err) {
			t.Errorf("%s: %v", name, err)
		}
	}
	wantIdle(t, s)
}

func TestAPlainDirectoryCannotRevealAnEncryptedOne(t *testing.T) {
	s, store := newService()
	secret := putTree(t, s, tarOf(file("secret", []byte("secret"))), true)
	listAll(t, secret, 0) // the caches now hold its plaintext
	o := must(s.Open(t.Context(), forge(store, kzgfree.Directory, store.Payloads()[secret.CID]).CID))
	_, err := o.List(t.Context(), "", 0)
	wantKind(t, err, fault.Invalid)
}

func TestUnknownVersionsAreRefusedByName(t *testing.T) {
	s, store := newService()
	later := codec.Marshal(map[string]int{"v": 2, "new": 1})
	f := new(forgery)
	f.Write(later)
	_, pageErr := must(s.Open(t.Context(), f.store(store, pageRef{Length: len(later)}, 0))).List(t.Context(), "", 0)
	_, indexErr := s.Open(t.Context(), forge(store, kzgfree.Index, later).CID)
	_, rootErr := s.Open(t.Context(), forge(store, kzgfree.Directory, later).CID)
	for _, err := range []error{pageErr, indexErr, rootErr} {
		if !fault.Invalid.Is(err) || !strings.Contains(err.Error(), "version 2") {
			t.Error(err)
		}
	}
}

func wantInvalidAtWorst(t *testing.T, errs ...error) {
	for _, err := range errs {
		if err != nil && !fault.Invalid.Is(err) && !fault.NotFound.Is(err) {
			t.Fatal(err)
		}
	}
}

func FuzzRoot(f *testing.F) {
	fill := func(s *Service) []kzgfree.CID {
		return []kzgfree.CID{putSmall(s, random(1, 50), false, 10, 3), putTree(f, s, tarOf(file("a/b", []byte("x"))), false).CID}
	}
	s, store := newService()
	for i, root := range fill(s) {
		f.Add(uint8(kzgfree.Index)+uint8(i), store.Payloads()[root])
	}
	f.Fuzz(func(t *testing.T, kind uint8, payload []byte) {
		up := must(store.Begin(t.Context(), time.Time{}))
		defer up.Abort()
		root := must(up.Put(t.Context(), code4, kzgfree.Kind(kind), payload))
		_, checkErr := s.Check(t.Context(), root)
		o, err := s.Open(t.Context(), root)
		if err == nil && o.IsDir {
			err = o.WriteTar(t.Context(), io.Discard)
		} else if err == nil {
			_, err = readRange(t, o, 0, min(o.Size, 1000))
		}
		wantInvalidAtWorst(t, err, checkErr)
	})
}

func FuzzListing(f *testing.F) {
	seed := new(forgery)
	inner := seed.folder(entry{Name: "a", Type: packedFile, Size: 10}, entry{Name: "b", Type: symlink, Target: "a"})
	top := seed.page(page{Height: 1, Branches: []branch{{Last: "a", Page: seed.folder(entry{Name: "a", Type: folder, Size: 10, Page: inner})}}})
	f.Add(seed.Bytes(), top.Offset, top.Length)
	f.Fuzz(func(t *testing.T, listing []byte, offset int64, length int) {
		s, store := newService()
		forged := new(forgery)
		forged.Write(listing)
		o := must(s.Open(t.Context(), forged.store(store, pageRef{Offset: offset, Length: length}, 10)))
		_, listErr := o.List(t.Context(), "", 0)
		_, lookupErr := o.Lookup(t.Context(), "a/a")
		var out bytes.Buffer
		err := o.WriteTar(t.Context(), &out)
		if wantInvalidAtWorst(t, listErr, lookupErr, err); err == nil {
			wantTar(t, putTree(t, s, out.Bytes(), false), out.Bytes())
		}
	})
}

func FuzzTable(f *testing.F) {
	f.Add(appendRecord(nil, ref{CID: kzgfree.CID{1}, Length: 5}))
	f.Fuzz(func(t *testing.T, table []byte) {
		refs, err := parseRecords(table)
		var again []byte
		for _, r := range refs {
			again = appendRecord(again, r)
		}
		if err == nil && !bytes.Equal(again, table) {
			t.Fatalf("%x became %x", table, again)
		}
	})
}
