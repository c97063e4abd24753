package object

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// member is an entry of an archive with its bytes.
type member struct {
	tree.Entry
	data []byte
}

var someTime = time.Unix(1_700_000_000, 123_456_789)

func file(path string, data []byte) member {
	return member{tree.Entry{Path: path, Mode: 0o640, ModTime: someTime, Size: int64(len(data))}, data}
}

func dir(path string) member {
	return member{Entry: tree.Entry{Path: path, Mode: fs.ModeDir | fs.ModeSticky | 0o750, ModTime: time.Unix(-5, 1)}}
}

func link(path, target string) member {
	return member{Entry: tree.Entry{Path: path, Mode: fs.ModeSymlink | 0o777, ModTime: someTime, Target: target}}
}

func tarOf(members ...member) []byte {
	var out bytes.Buffer
	w := tree.NewWriter(&out)
	for _, m := range members {
		must(0, w.Add(m.Entry))
		must(w.Write(m.data))
	}
	must(0, w.Close())
	return out.Bytes()
}

func membersOf(archive []byte) (members []member) {
	for r := tree.NewReader(bytes.NewReader(archive)); ; {
		e, err := r.Next()
		if errors.Is(err, io.EOF) {
			return members
		}
		members = append(members, member{must(e, err), must(io.ReadAll(r))})
	}
}

func putTree(t testing.TB, s *Service, archive []byte, encrypt bool) *Object {
	t.Helper()
	pin, err := s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{Encrypt: encrypt})
	check(t, err)
	return must(s.Open(t.Context(), pin.Root))
}

// wantTar compares a folder with an archive, but for order and implied folders.
func wantTar(t testing.TB, o *Object, archive []byte) {
	t.Helper()
	var out bytes.Buffer
	check(t, o.WriteTar(t.Context(), &out))
	got := map[string]member{}
	for _, m := range membersOf(out.Bytes()) {
		got[m.Path] = m
	}
	for _, want := range membersOf(archive) {
		if m := got[want.Path]; m.Entry != want.Entry || !bytes.Equal(m.data, want.data) {
			t.Fatalf("got %+v, want %+v", m.Entry, want.Entry)
		}
		delete(got, want.Path)
	}
	for path, m := range got {
		if m.Mode != fs.ModeDir|0o755 {
			t.Fatalf("%q was never stored", path)
		}
	}
}

func listAll(t testing.TB, o *Object, limit int) (entries []api.Entry) {
	t.Helper()
	for next := ""; ; {
		page, err := o.List(t.Context(), next, limit)
		check(t, err)
		if len(page.Entries) > cmp.Or(limit, maxListing) || len(page.Entries) == 0 && next != "" {
			t.Fatalf("a page of %d entries", len(page.Entries))
		}
		if entries, next = append(entries, page.Entries...), page.Next; next == "" {
			return entries
		}
	}
}

func TestDirectoryRoundTrip(t *testing.T) {
	members := []member{
		dir(""), file(" 50% <b>#+\\\n", []byte("odd")), dir("a"), dir("a/empty"), file("a/large", random(1, ownObjectBytes)),
		link("a/link", "../\xff"), file("a/nothing", nil), file("a/packed", random(2, ownObjectBytes-1)), file("a.b", []byte("dot")),
		file("e\u0301", []byte("NFD")), file(strings.Repeat("n", tree.MaxPath), []byte("long")), file("\u00e9", []byte("NFC")), file("\xfe\xff", []byte("no text")),
	}
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		root := putTree(t, s, tarOf(members...), encrypt).CID
		s = another(store, testKey)
		o := must(s.Open(t.Context(), root))
		var out bytes.Buffer
		check(t, o.WriteTar(t.Context(), &out))
		if !bytes.Equal(out.Bytes(), tarOf(members...)) || o.Size != 2*ownObjectBytes+22 {
			t.Errorf("the archive of %d bytes of files has changed", o.Size)
		}
		for _, m := range members[1:] {
			found := must(o.Lookup(t.Context(), m.Path))
			if found.Mode != m.Mode || !found.ModTime.Equal(m.ModTime) || found.Target != m.Target || found.Path != m.Path {
				t.Errorf("%q: %+v", m.Path, found)
			}
			if got, err := readRange(t, found, 0, found.Size); m.Mode.IsRegular() != (err == nil) || !bytes.Equal(got, m.data) {
				t.Errorf("%q: %d bytes: %v", m.Path, len(got), err)
			}
		}
		if got := must(readRange(t, must(o.Lookup(t.Context(), "/a//./packed")), 700_000, 9)); !bytes.Equal(got, members[7].data[700_000:700_009]) {
			t.Error("wrong bytes in a range of a packed file")
		}
		wantTar(t, must(o.Lookup(t.Context(), "a")), tarOf(dir(""), dir("empty"), file("large", members[4].data), link("link", "../\xff"), file("nothing", nil), file("packed", members[7].data)))
		for _, path := range []string{"b", "a/l", "a/link/x", "a.b/x", "a/empty/x", "\xff"} {
			_, err := o.Lookup(t.Context(), path)
			wantKind(t, err, fault.NotFound)
		}
		entries := listAll(t, o, 2)
		if last := entries[6]; len(entries) != 7 || string(last.NameBytes) != "\xfe\xff" || entries[1].Size != 2*ownObjectBytes-1 || entries[1].Mode != 0o1750 {
			t.Errorf("%+v", entries)
		}
		must(s.PinRemove(t.Context(), root))
		wantEmpty(t, store)
		wantIdle(t, s)
	}
}

func TestAnEmptyDirectory(t *testing.T) {
	s, _ := newService()
	o := putTree(t, s, tarOf(), false)
	wantTar(t, o, tarOf())
	if entries := listAll(t, o, 0); len(entries) != 0 || !o.IsDir {
		t.Fatal(entries)
	}
	_, err := o.List(t.Context(), "not a token", 0)
	wantKind(t, err, fault.Malformed)
}

func TestAnUnchangedLargeFileIsNotSentAgain(t *testing.T) {
	s, store := newService()
	var members []member
	for i := range sized(maxInFlight*shortStripeShare+2, 2) {
		members = append(members, file(fmt.Sprint("large", i), random(byte(i), ownObjectBytes+i)))
	}
	put(t, s, members[0].data, PutOptions{})
	putTree(t, s, tarOf(members[1:]...), false)
	before, archive := store.Counters().PutBytes, tarOf(append(members, file("new", []byte("new")))...)
	wantTar(t, putTree(t, s, archive, false), archive)
	if sent := store.Counters().PutBytes - before; sent > 5000 {
		t.Fatalf("sent %d bytes", sent)
	}
	wantIdle(t, s)
}

func TestATallFolderInAnyOrder(t *testing.T) {
	count, padding := sized(2500, 750), strings.Repeat("x", 2000)
	var members []member
	for _, i := range rand.New(rand.NewPCG(1, 1)).Perm(count) {
		members = append(members, file(fmt.Sprintf("%05d%s", i, padding), random(byte(i), 500)))
	}
	s, store := newService()
	archive := tarOf(members...)
	root := putTree(t, s, archive, false).CID
	held := store.Counters().HeldBytes

	o := must(another(store, "").Open(t.Context(), root))
	if top := must(o.page(t.Context(), must(o.self(t.Context())).Page)); top.Height < 2 {
		t.Fatalf("the listing has height %d", top.Height)
	}
	must(o.Lookup(t.Context(), members[0].Path))
	if fetched := store.Counters().FetchedBytes; fetched > 4*listingStripeBytes {
		t.Errorf("a lookup fetched %d bytes", fetched)
	}
	entries := listAll(t, o, 0)
	if len(entries) != count || !slices.IsSortedFunc(entries, func(a, b api.Entry) int { return cmp.Compare(a.Name, b.Name) }) {
		t.Errorf("listed %d of %d entries, or not in order", len(entries), count)
	}
	before := store.Counters().ReadBytes
	wantTar(t, o, archive)
	if read := store.Counters().ReadBytes - before; read > held*5/4 {
		t.Errorf("read %d bytes of %d", read, held)
	}
	wantIdle(t, o.s)
}

func TestFoldersAreWrittenAsTheStreamLeavesThem(t *testing.T) {
	if testing.Short() {
		t.Skip("too large for -short")
	}
	var members []member
	for i := range dirFlushBytes * 3 / 2 / 8000 {
		members = append(members, link(fmt.Sprintf("%d/%d/%04000d", i/1000, i/50, i), strings.Repeat("t", 4000)))
	}
	s, store := newService()
	// The upload gets less memory than all of its entries would take.
	const taken = dirBuilderBytes - dirFlushBytes*5/4
	check(t, s.dirMemory.Acquire(t.Context(), taken))
	archive := tarOf(members...)
	o := putTree(t, s, archive, false)
	wantTar(t, o, archive)
	must(s.PinRemove(t.Context(), o.CID))

	_, err := s.PutTree(t.Context(), bytes.NewReader(tarOf(append(members, file("0/late", nil))...)), PutOptions{})
	wantKind(t, err, fault.TooLarge)
	check(t, s.dirMemory.Acquire(t.Context(), dirFlushBytes))
	_, err = s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{})
	wantKind(t, err, fault.Unavailable)
	s.dirMemory.Release(taken + dirFlushBytes)
	wantEmpty(t, store)
	wantIdle(t, s)
}

func TestReadingOneFileFetchesOnePack(t *testing.T) {
	data := random(1, sized(3, 1)*stripeSize+1_000_000)
	var members []member
	for contents := range slices.Chunk(data, 100_000) {
		members = append(members, file(fmt.Sprint(len(members)), contents))
	}
	s, store := newService()
	root := putTree(t, s, tarOf(members...), false).CID
	if held := store.Counters().HeldBytes; held > int64(len(data))*1001/1000 {
		t.Errorf("%d bytes take %d", len(data), held)
	}
	found := must(must(another(store, "").Open(t.Context(), root)).Lookup(t.Context(), "7"))
	if got := must(readRange(t, found, 0, found.Size)); !bytes.Equal(got, members[7].data) || store.Counters().FetchedBytes > int64(stripeSize+listingStripeBytes) {
		t.Errorf("fetched %d bytes", store.Counters().FetchedBytes)
	}
}

func TestEveryFailureOfTheStoreFailsTheTar(t *testing.T) {
	s, store := newService()
	root := putTree(t, s, tarOf(file("a", random(1, 300_000)), file("b/1", random(2, ownObjectBytes)), file("b/2", random(3, ownObjectBytes))), true).CID
	for n := int64(1); ; n++ {
		twin := store.Twin()
		o := must(must(New(twin, Options{Identity: testKey})).Open(t.Context(), root))
		reached := failNth(twin, n)
		var out bytes.Buffer
		err := o.WriteTar(t.Context(), &out)
		if !reached() {
			check(t, err)
			return
		}
		if !errors.Is(err, errDown) || n <= 4 && out.Len() > 0 || bytes.HasSuffix(out.Bytes(), make([]byte, 1024)) {
			t.Fatalf("call %d: %d bytes and %v", n, out.Len(), err)
		}
		wantIdle(t, o.s)
	}
}
