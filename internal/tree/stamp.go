package tree

import (
	"crypto/rand"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"lukechampine.com/blake3"
)

// A stamp changes whenever a file is written to. It is a further safeguard, and never
// stands in for comparing contents.

// StampFile returns the stamp of a file, or one that nothing has if the file is gone.
func StampFile(path string) string {
	info, err := os.Stat(path)
	if err != nil {
		return rand.Text()
	}
	hash := blake3.New(16, nil)
	writeStamp(hash, "", info)
	return fmt.Sprintf("%x", hash.Sum(nil))
}

// StampSmallFiles returns one stamp for all files below dir that are smaller than limit.
func StampSmallFiles(dir string, excludes Excludes, limit int64) string {
	hash := blake3.New(16, nil)
	var walk func(path string)
	walk = func(path string) {
		entries, _ := os.ReadDir(filepath.Join(dir, path)) // what cannot be read is not packed either
		for _, e := range entries {
			inner := Join(path, e.Name())
			if excludes.has(inner, e.IsDir()) {
				continue
			}
			if e.IsDir() {
				walk(inner)
			} else if info, err := e.Info(); err == nil && info.Mode().IsRegular() && info.Size() < limit {
				writeStamp(hash, inner, info)
			}
		}
	}
	walk("")
	return fmt.Sprintf("%x", hash.Sum(nil))
}

func writeStamp(w io.Writer, path string, info fs.FileInfo) {
	fmt.Fprintf(w, "%q %d %d %d\n", path, info.Size(), info.ModTime().UnixNano(), changeTime(info).UnixNano())
}
