package tree

import (
	"archive/tar"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantKind(t testing.TB, err error, kind fault.Kind) {
	t.Helper()
	if !kind.Is(err) {
		t.Fatalf("got %v (%v), want %v", err, fault.KindOf(err), kind)
	}
}

// archive makes a tar stream, with no checks, from lines such as "folder/",
// "file=contents", "link->target" and "hard=>original".
func archive(lines ...string) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, line := range lines {
		h := &tar.Header{Typeflag: tar.TypeDir, Name: line, Mode: 0o750, ModTime: time.Unix(1e9, 0)}
		var contents string
		if name, target, ok := strings.Cut(line, "->"); ok {
			h.Typeflag, h.Name, h.Linkname = tar.TypeSymlink, name, target
		} else if name, target, ok := strings.Cut(line, "=>"); ok {
			h.Typeflag, h.Name, h.Linkname = tar.TypeLink, name, target
		} else if h.Name, contents, ok = strings.Cut(line, "="); ok {
			h.Typeflag, h.Size, h.Mode = tar.TypeReg, int64(len(contents)), 0o6755
		}
		must(0, w.WriteHeader(h))
		must(w.Write([]byte(contents)))
	}
	must(0, w.Close())
	return out.Bytes()
}

func extract(t testing.TB, dir string, overwrite bool, lines ...string) error {
	return Extract(t.Context(), bytes.NewReader(archive(lines...)), dir, overwrite)
}

// snapshot describes all that is below dir.
func snapshot(t testing.TB, dir string) map[string]string {
	t.Helper()
	all := map[string]string{}
	check(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err != nil || path == dir {
			return err
		}
		var contents string
		if info.Mode().IsRegular() {
			contents = fmt.Sprintf("%x", sha256.Sum256(must(os.ReadFile(path))))
		} else if info.Mode()&fs.ModeSymlink != 0 {
			contents = must(os.Readlink(path))
		}
		all[must(filepath.Rel(dir, path))] = fmt.Sprint(info.Mode(), info.ModTime().UnixNano(), contents)
		return nil
	}))
	return all
}

func wantSnapshot(t testing.TB, dir string, want map[string]string) {
	t.Helper()
	if got := snapshot(t, dir); !maps.Equal(got, want) {
		t.Fatalf("\n got %q\nwant %q", got, want)
	}
}

func wantFile(t testing.TB, path, contents string) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || string(got) != contents {
		t.Fatalf("%s holds %q, not %q: %v", path, got, contents, err)
	}
}
