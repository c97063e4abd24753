//go:build unix

package tree

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func pack(t testing.TB, dir string) (_ []byte, reports []string) {
	t.Helper()
	var out bytes.Buffer
	check(t, Pack(t.Context(), &out, dir, Filter{}, func(err error) { reports = append(reports, err.Error()) }))
	return out.Bytes(), reports
}

// tempDir is t.TempDir for a test that leaves read-only folders.
func tempDir(t testing.TB) string {
	dir := t.TempDir()
	t.Cleanup(func() {
		_ = filepath.WalkDir(dir, func(path string, d fs.DirEntry, err error) error {
			if err == nil && d.IsDir() {
				return os.Chmod(path, 0o700)
			}
			return err
		})
	})
	return dir
}

func TestAFolderComesBackIdentical(t *testing.T) {
	from, to := tempDir(t), filepath.Join(tempDir(t), "copy")
	root := must(os.OpenRoot(from))
	defer root.Close()
	check(t, errors.Join(root.MkdirAll("a/empty", 0o700), root.Mkdir("closed", 0o755)))
	names := map[string]int{"a/nothing": 0, "a/full": copyBytes, "a/large": 2*copyBytes + 1, "closed/x": 1, "-50% <b>\\\n": 2, strings.Repeat("n", 255): 3}
	if runtime.GOOS == "linux" {
		names["\xff\xfe"], names["\u00e9"], names["e\u0301"] = 4, 5, 6
	}
	for name, size := range names {
		check(t, root.WriteFile(name, bytes.Repeat([]byte{byte(size)}, size), 0o600))
	}
	check(t, errors.Join(
		root.Symlink("/nowhere", "dangling"), root.Symlink("..", "a/up"), root.Link("closed/x", "hard"),
		root.Chtimes("a/large", time.Time{}, time.Unix(-1e6, 5)), root.Chmod("a/full", 0o457),
		root.Chmod("a/empty", fs.ModeSticky|0o777), root.Chmod("closed", 0o555), root.Chmod(".", 0o750)))
	stream, reports := pack(t, from)
	for _, overwrite := range []bool{false, true} {
		check(t, Extract(t.Context(), bytes.NewReader(stream), to, overwrite))
		wantSnapshot(t, to, snapshot(t, from))
		if again, _ := pack(t, to); !overwrite && !bytes.Equal(again, stream) || len(reports) > 0 {
			t.Errorf("the copy packs differently, or with reports: %q", reports)
		}
	}
	if left := must(os.ReadDir(filepath.Dir(to))); len(left) != 1 {
		t.Errorf("beside the copy: %v", left)
	}
}

func TestWhatCannotBeStoredIsReported(t *testing.T) {
	dir := t.TempDir()
	check(t, errors.Join(syscall.Mkfifo(dir+"/pipe\x1b", 0o600), os.WriteFile(dir+"/z", nil, 0o600)))
	want := []string{`pipe\x1b: a named pipe`}
	if os.Getuid() != 0 { // who may read anything
		check(t, errors.Join(os.WriteFile(dir+"/secret", nil, 0), os.Mkdir(dir+"/shut", 0)))
		want = append(want, "secret: permission denied", "shut: permission denied")
	}
	stream, reports := pack(t, dir)
	if entries := must(readAll(bytes.NewReader(stream))); len(entries) != 2 || entries[1].Path != "z" || len(reports) != len(want) {
		t.Fatal(entries, reports)
	}
	for i, report := range reports {
		if !strings.Contains(report, want[i]) {
			t.Error(report)
		}
	}
	wantKind(t, Pack(t.Context(), io.Discard, dir+"/missing", Filter{}, nil), fault.NotFound)
}

// meddler is a buffer that does something before it takes its first bytes.
type meddler struct {
	bytes.Buffer
	first func()
}

func (m *meddler) Write(p []byte) (int, error) {
	if m.Len() == 0 {
		m.first()
	}
	return m.Buffer.Write(p)
}

func TestWhatChangesIsNamedAndAllElseIsPacked(t *testing.T) {
	old := bytes.Repeat([]byte("old "), copyBytes)
	rewrite := func(path string) error {
		file := must(os.OpenFile(path, os.O_WRONLY, 0))
		_, err := file.WriteAt([]byte("new "), 3*copyBytes)
		return errors.Join(err, file.Close())
	}
	// The change comes while in/large is read, and so before in/later is.
	for name, c := range map[string]struct {
		change       func(in string) error
		report, gone string
	}{
		"truncated":           {func(in string) error { return os.Truncate(in+"/large", 10) }, "large: it changed", "in/large"},
		"grown":               {func(in string) error { return os.Truncate(in+"/large", 5*copyBytes) }, "large grew", ""},
		"grown and rewritten": {func(in string) error { return os.WriteFile(in+"/large", make([]byte, 5*copyBytes), 0o600) }, "large: it changed", "in/large"},
		"rewritten":           {func(in string) error { return rewrite(in + "/large") }, "large: it changed", "in/large"},
		"rewritten under its old date": {func(in string) error {
			date := must(os.Stat(in + "/large")).ModTime()
			return errors.Join(rewrite(in+"/large"), os.Chtimes(in+"/large", date, date))
		}, "large: it changed", "in/large"},
		"deleted": {func(in string) error { return os.Remove(in + "/large") }, "large was deleted", ""},
		"turned into a folder": {func(in string) error {
			return errors.Join(os.Remove(in+"/large"), os.Mkdir(in+"/large", 0o700))
		}, "large was deleted, moved or replaced", ""},
		"deleted before its turn": {func(in string) error { return os.Remove(in + "/later") }, "later: it was deleted", "in/later"},
		"new":                     {func(in string) error { return os.WriteFile(in+"/a", nil, 0o600) }, "in/a: it appeared", ""},
		"folder moved away":       {func(in string) error { return os.Rename(in, in+"/../../away") }, "in was deleted, moved", ""},
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir() + "/top"
			want := map[string][]byte{"in/large": old, "in/later": []byte("later"), "z": []byte("z")}
			check(t, os.MkdirAll(dir+"/in", 0o700))
			for path, data := range want {
				check(t, os.WriteFile(filepath.Join(dir, path), data, 0o600))
			}
			var reports []string
			out := &meddler{first: func() { check(t, c.change(dir+"/in")) }}
			check(t, Pack(t.Context(), out, dir, Filter{}, func(err error) { reports = append(reports, err.Error()) }))
			if len(reports) != 1 || !strings.Contains(reports[0], c.report) {
				t.Errorf("reports: %q", reports)
			}
			delete(want, c.gone)
			if got := filesOf(out); !maps.EqualFunc(got, want, bytes.Equal) {
				t.Errorf("packed %q", slices.Sorted(maps.Keys(got)))
			}
		})
	}
}

// filesOf returns the files that a tar reader is left with if it knows no notices.
func filesOf(stream io.Reader) map[string][]byte {
	files := map[string][]byte{}
	for in := tar.NewReader(stream); ; {
		h, err := in.Next()
		if errors.Is(err, io.EOF) {
			return files
		}
		if delete(files, must(h, err).Name); h.Typeflag == tar.TypeReg {
			files[h.Name] = must(io.ReadAll(in))
		}
	}
}

func TestAFileThatFailsHalfWayIsTakenBack(t *testing.T) {
	for want, rest := range map[string]io.Reader{
		"input/output error": iotest.ErrReader(syscall.EIO),
		"that it claims":     bytes.NewReader(nil),
		"does not have":      bytes.NewReader(make([]byte, 2*copyBytes)),
	} {
		var out bytes.Buffer
		var report error
		p := &packer{ctx: t.Context(), out: NewWriter(&out), buf: make([]byte, copyBytes), report: func(err error) { report = err }}
		stored, err := p.copy(Entry{Path: "bad", Size: 2 * copyBytes}, io.MultiReader(bytes.NewReader(make([]byte, copyBytes)), rest))
		check(t, errors.Join(err, p.out.Close()))
		if stored || report == nil || !strings.Contains(report.Error(), want) || len(filesOf(&out)) > 0 {
			t.Errorf("%s: stored=%v, reported %v", want, stored, report)
		}
	}
}

func TestPackingStopsWhenCancelled(t *testing.T) {
	dir := t.TempDir()
	check(t, os.WriteFile(dir+"/log", make([]byte, 2*copyBytes), 0o600))
	ctx, cancel := context.WithCancel(t.Context())
	if err := Pack(ctx, &meddler{first: cancel}, dir, Filter{}, nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
