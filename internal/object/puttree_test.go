package object

import (
	"archive/tar"
	"bytes"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func withHardLink(archive []byte, path, original string) []byte {
	out := bytes.NewBuffer(bytes.Clone(archive[:len(archive)-1024]))
	w := tar.NewWriter(out)
	must(0, w.WriteHeader(&tar.Header{Format: tar.FormatPAX, Typeflag: tar.TypeLink, Name: path, Linkname: original, Mode: 0o640, ModTime: someTime}))
	must(0, w.Close())
	return out.Bytes()
}

func TestArchivesOfOtherPrograms(t *testing.T) {
	s, _ := newService()
	small, large := []byte("small"), random(1, ownObjectBytes)
	archive := tarOf(file("./x/y/small", small), file("/twice", []byte("first")), file("z/large", large), file("twice", []byte("second")), dir("x"))
	archive = withHardLink(withHardLink(archive, "x/same", "./x/y/small"), "x/large", "z/large")
	wantTar(t, putTree(t, s, archive, false), tarOf(
		dir("x"), file("x/y/small", small), file("x/same", small), file("z/large", large), file("x/large", large), file("twice", []byte("second"))))
}

func TestBadArchivesPinNothing(t *testing.T) {
	good := tarOf(file("a", random(1, 1024)), file("b", nil))
	for name, archive := range map[string][]byte{
		"empty":               nil,
		"no tar":              random(1, 5000),
		"no end marker":       good[:len(good)-1024],
		"cut in a file":       good[:2000],
		"two archives":        append(bytes.Clone(good), good...),
		"outside":             tarOf(file("a/../../x", nil)),
		"below a link":        tarOf(link("a", "b"), file("a/x", nil)),
		"file over a folder":  tarOf(file("a/x", nil), file("a", nil)),
		"folder over a file":  tarOf(file("a", nil), dir("a")),
		"hard link to none":   withHardLink(good, "c", "a/missing"),
		"hard link to folder": withHardLink(tarOf(dir("a")), "a/c", "a"),
	} {
		s, store := newService()
		if _, err := s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{}); !fault.Malformed.Is(err) {
			t.Errorf("%s: %v", name, err)
		}
		wantEmpty(t, store)
		wantIdle(t, s)
	}
}

func FuzzPutTree(f *testing.F) {
	f.Add(withHardLink(tarOf(dir("a"), file("a/b", []byte("x")), link("c", "a")), "d", "a/b"))
	f.Fuzz(func(t *testing.T, archive []byte) {
		if bytes.Contains(archive, []byte("GNU.sparse")) {
			t.Skip("may unfold to any size")
		}
		s, store := newService()
		pin, err := s.PutTree(t.Context(), bytes.NewReader(archive), PutOptions{})
		if err != nil {
			wantEmpty(t, store)
			return
		}
		var out bytes.Buffer
		check(t, must(s.Open(t.Context(), pin.Root)).WriteTar(t.Context(), &out))
		wantTar(t, putTree(t, s, out.Bytes(), false), out.Bytes())
	})
}
