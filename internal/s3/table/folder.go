// Package table keeps sorted keys and values in encrypted files that never change.
//
// The S3 catalog's checkpoints are already a log-structured tree, so their local copy
// needs no database of its own. A table is only a cache. Every block is authenticated, so
// damage gives an error and never a wrong answer, and what the disk refuses stays in memory.
// Files are read and not mapped, so they add nothing to the size of the process.
// docs/formats-catalog.md has the format.
package table

import (
	"crypto/cipher"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const suffix = ".table"

// Folder makes and opens tables.
type Folder struct {
	// Dir is made when it is needed. Without one, tables stay in memory.
	Dir string
	// Cipher returns the cipher of the file with that random salt.
	Cipher func(salt []byte) cipher.AEAD
	// BlockBytes is about what one look-up reads.
	BlockBytes int
	// OnDamage is called once for each table that turns out to be unreadable.
	OnDamage func()
	Log      *slog.Logger
}

func (f *Folder) path(name string) string { return filepath.Join(f.Dir, name+suffix) }

// Open returns the table that was kept under a name, with its note. It returns nil if
// there is none that can be read.
func (f *Folder) Open(name string) (*Table, []byte) {
	if f.Dir == "" {
		return nil, nil
	}
	file, err := os.Open(f.path(name))
	if err == nil {
		t := &Table{folder: f, file: file}
		var note []byte
		if note, err = t.readFooter(name); err == nil {
			return t, note
		}
		t.Close()
	}
	if !errors.Is(err, fs.ErrNotExist) {
		f.warnDamaged(err)
	}
	return nil, nil
}

func (f *Folder) warnDamaged(err error) {
	f.Log.Warn("a file of the S3 catalog's local copy is unreadable, and will be fetched again", "folder", f.Dir, "error", err)
}

// Prune deletes all tables but the named ones. None may be in the making. Those that are
// open can still be read, and give their space back when they are garbage.
func (f *Folder) Prune(keep []string) {
	files, _ := os.ReadDir(f.Dir) // what stays is tried again next time
	for _, file := range files {
		if name, ours := strings.CutSuffix(file.Name(), suffix); ours && !slices.Contains(keep, name) {
			_ = os.Remove(f.path(name))
		}
	}
}
