//go:build unix

package tree

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func pack(t testing.TB, dir string) (_ []byte, reports []string) {
	t.Helper()
	var out bytes.Buffer
	check(t, Pack(t.Context(), &out, dir, func(err error) { reports = append(reports, err.Error()) }))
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
	wantKind(t, Pack(t.Context(), io.Discard, dir+"/missing", nil), fault.NotFound)
}

// meddler is a writer that does something first.
type meddler func()

func (m meddler) Write(p []byte) (int, error) {
	m()
	return len(p), nil
}

func TestAFileThatChangesIsNeverPassedOver(t *testing.T) {
	dir := t.TempDir()
	run := func(ctx context.Context, meddle func()) (reports int, err error) {
		check(t, os.WriteFile(dir+"/log", make([]byte, 2*copyBytes), 0o600))
		err = Pack(ctx, meddler(meddle), dir, func(error) { reports++ })
		return reports, err
	}
	if reports, err := run(t.Context(), func() { check(t, os.Truncate(dir+"/log", 3*copyBytes)) }); reports != 1 || err != nil {
		t.Errorf("growing: %d reports, %v", reports, err)
	}
	if _, err := run(t.Context(), func() { check(t, os.Truncate(dir+"/log", 10)) }); err == nil || !strings.Contains(err.Error(), "shrank") {
		t.Errorf("shrinking: %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	if _, err := run(ctx, cancel); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled: %v", err)
	}
}
