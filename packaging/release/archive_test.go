package main

import (
	"archive/zip"
	"bytes"
	"io/fs"
	"testing"
	"time"
)

func sample() contents {
	return contents{
		program:     []byte("program"),
		manual:      tree{"README.md": plain([]byte("read me")), "docs/web.md": plain(nil), unitFile: plain([]byte("ExecStart=/usr/local/bin/avidp2p"))},
		completions: map[string][]byte{"powershell": []byte("complete")},
	}
}

func TestWindowsArchive(t *testing.T) {
	data, err := zipped(sample().archive("windows/arm64").under("top"), time.Now())
	if err != nil {
		t.Fatal(err)
	}
	archive, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{"top/avidp2p.exe": "program", "top/README.md": "read me", "top/completions/avidp2p.ps1": "complete"} {
		if got, err := fs.ReadFile(archive, name); err != nil || string(got) != want {
			t.Errorf("%s holds %q (%v), want %q", name, got, err, want)
		}
	}
}

func TestTheSameFilesGiveTheSameBytes(t *testing.T) {
	for name, write := range map[string]func(tree, time.Time) ([]byte, error){"tar": tarball, "zip": zipped} {
		seen := map[string]bool{}
		for range 10 {
			data, err := write(sample().archive("linux/amd64"), time.Unix(2e9, 0))
			if err != nil {
				t.Fatal(err)
			}
			seen[string(data)] = true
		}
		if len(seen) != 1 {
			t.Errorf("%s came out in %d ways", name, len(seen))
		}
	}
}
