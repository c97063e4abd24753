package tree

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func readAll(source io.Reader) (entries []Entry, _ error) {
	for r := NewReader(source); ; {
		e, err := r.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			return entries, nil
		}
		if err != nil {
			return entries, err
		}
		entries = append(entries, e)
	}
}

func TestAStreamCutAnywhereIsAnError(t *testing.T) {
	whole, broken := archive("a/", "a/b="+strings.Repeat("x", 512), "c->a"), fmt.Errorf("broken: %w", io.EOF)
	for length := 0; length < len(whole); length += 64 {
		_, err := readAll(iotest.DataErrReader(bytes.NewReader(whole[:length])))
		wantKind(t, err, fault.Malformed)
		if _, err := readAll(io.MultiReader(bytes.NewReader(whole[:length+64]), iotest.ErrReader(broken))); !errors.Is(err, broken) {
			t.Fatalf("after %d bytes: %v", length+64, err)
		}
	}
	for _, padding := range []int{0, 100_000} {
		if entries, err := readAll(iotest.DataErrReader(bytes.NewReader(append(whole, make([]byte, padding)...)))); err != nil || len(entries) != 3 {
			t.Fatal(entries, err)
		}
	}
}

func TestOnlyFilesFoldersAndLinksPass(t *testing.T) {
	for h, ok := range map[*tar.Header]bool{
		{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": "x"}}: true,
		{Typeflag: tar.TypeFifo, Name: "x"}:                                              false,
		{Typeflag: tar.TypeChar, Name: "x"}:                                              false,
		{Typeflag: tar.TypeSymlink, Name: "x"}:                                           false,
		{Typeflag: tar.TypeReg, Name: "."}:                                               false,
		{Typeflag: tar.TypeLink, Name: "x", Linkname: "../y"}:                            false,
		{Typeflag: tar.TypeReg, Name: strings.Repeat("x", MaxPath)}:                      true,
		{Typeflag: tar.TypeReg, Name: strings.Repeat("x/", MaxPath/2) + "x"}:             false,
	} {
		var out bytes.Buffer
		w := tar.NewWriter(&out)
		check(t, errors.Join(w.WriteHeader(h), w.Close()))
		if _, err := readAll(&out); ok != (err == nil) || !ok && !fault.Malformed.Is(err) {
			t.Errorf("%c %.20s: %v", h.Typeflag, h.Name, err)
		}
	}
}

func TestModes(t *testing.T) {
	for bits := range uint32(0o10000) {
		if mode := FileMode(bits); UnixMode(mode) != bits || mode != (&tar.Header{Mode: int64(bits)}).FileInfo().Mode() {
			t.Fatalf("%o became %v", bits, mode)
		}
	}
}

func FuzzReader(f *testing.F) {
	f.Add(archive("./", "/a//b=x", "c->../d", "e=>a/b"))
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, err := readAll(bytes.NewReader(data))
		if err != nil {
			wantKind(t, err, fault.Malformed)
		}
		for _, e := range entries {
			for name := range strings.SplitSeq(e.Path, "/") {
				if len(e.Path) > MaxPath || !ValidName(name) && (e.Path != "" || !e.Mode.IsDir()) {
					t.Fatalf("%+v", e)
				}
			}
		}
	})
}
