package tree

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"
	"time"
)

func TestStoredLeftoversDoNotReplaceRestoredFiles(t *testing.T) {
	source, stale := t.TempDir(), stashName("")+"/out/tree/photo"
	var stream bytes.Buffer
	if err := errors.Join(
		os.MkdirAll(filepath.Dir(filepath.Join(source, stale)), 0o700),
		os.WriteFile(filepath.Join(source, stale), []byte("wh"), 0o600),
		os.WriteFile(filepath.Join(source, "photo"), []byte("whole"), 0o600),
		Pack(t.Context(), &stream, source, Filter{}, func(err error) { t.Error(err) }),
	); err != nil {
		t.Fatal(err)
	}
	for _, overwrite := range []bool{true, false} {
		dir := t.TempDir()
		r, err := OpenRestore(t.Context(), dir, overwrite, []byte("key"))
		if err != nil {
			t.Fatal(err)
		}
		if err := errors.Join(r.Unpack(t.Context(), bytes.NewReader(stream.Bytes()), nil, nil), r.Finish()); err != nil {
			t.Error(err)
		}
		r.Close()
		for path, want := range map[string]string{"photo": "whole", stale: "wh"} {
			if got, err := os.ReadFile(filepath.Join(dir, path)); string(got) != want {
				t.Errorf("overwrite %t: %s holds %q: %v", overwrite, path, got, err)
			}
		}
		if left, _ := os.ReadDir(dir); len(left) != 2 {
			t.Errorf("overwrite %t: the folder holds %v", overwrite, left)
		}
	}
}

func TestADownloadNeverWritesToAFileThatWasPublished(t *testing.T) {
	dir, data := t.TempDir(), bytes.Repeat([]byte{1}, SegmentBytes+1)
	path, moved := filepath.Join(dir, "file"), filepath.Join(dir, "moved")
	f, err := OpenPartialFile(t.Context(), path, false, 0, []byte("key"))
	if err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(f.Fill(bytes.NewReader(data)), f.Finish(time.Time{}), os.Rename(path, moved)); err != nil {
		t.Fatal(err)
	}
	f.stash.release() // the process dies before Close
	if f, err = OpenPartialFile(t.Context(), path, false, 0, []byte("key")); err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	if got, err := os.ReadFile(moved); !bytes.Equal(got, data) {
		t.Errorf("the user's file has %d of %d bytes: %v", len(got), len(data), err)
	}
}
