package datastore

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/durable"
)

// folderWatch syncs the database's folder when a file appears in it, which Badger
// does not, and notices if the folder is deleted under the running node.
type folderWatch struct {
	dir    string
	folder fs.FileInfo
	synced time.Time // the folder's time, once that is known to be its last change
}

func (w *folderWatch) start(dir string) (err error) {
	*w = folderWatch{dir: dir}
	if w.folder, err = os.Stat(dir); err != nil {
		return err
	}
	return w.sync()
}

func (w *folderWatch) check() (fs.FileInfo, error) {
	info, err := os.Stat(w.dir)
	if errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(info, w.folder) {
		return nil, fmt.Errorf("%w: %s has been deleted", ErrDamaged, w.dir)
	}
	return info, err
}

func (w *folderWatch) sync() error {
	now := time.Now()
	info, err := w.check()
	if err != nil || info.ModTime().Equal(w.synced) {
		return err
	}
	if err := durable.SyncDir(w.dir); err != nil {
		return err
	}
	if now.Sub(info.ModTime()) > timeGrain(info.ModTime()) {
		w.synced = info.ModTime()
	}
	return nil
}

// timeGrain bounds how much later a change can come and still get the same time.
func timeGrain(modified time.Time) time.Duration {
	if modified.Nanosecond() == 0 {
		return 2 * time.Second
	}
	return 20 * time.Millisecond
}

// folder lists the database's files. What cannot be listed counts as nothing, and
// is left for Badger to complain of.
type folder []fs.FileInfo

func listFolder(dir string) (files folder) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			files = append(files, info)
		}
	}
	return files
}

// Badger's files are numbered, and these are their extensions.
const (
	tableFile    = ".sst"
	valueLogFile = ".vlog"
	writeLogFile = ".mem"
)

// numbered returns the files with an extension, by number.
func (f folder) numbered(extension string) map[uint64]fs.FileInfo {
	files := map[uint64]fs.FileInfo{}
	for _, file := range f {
		if stem, ok := strings.CutSuffix(file.Name(), extension); ok {
			if number, err := strconv.ParseUint(stem, 10, 32); err == nil {
				files[number] = file
			}
		}
	}
	return files
}

// lastValueLog returns the file that Badger writes to, or 0 and nil.
func (f folder) lastValueLog() (last uint64, info fs.FileInfo) {
	for number, file := range f.numbered(valueLogFile) {
		if number > last {
			last, info = number, file
		}
	}
	return last, info
}

func valueLogName(dir string, number uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%06d%s", number, valueLogFile))
}

// bytes returns the space that the files take, but for holes and for the files
// with the given extensions.
func (f folder) bytes(except ...string) (total int64) {
	for _, file := range f {
		if !slices.Contains(except, filepath.Ext(file.Name())) {
			total += allocatedBytes(file)
		}
	}
	return total
}
