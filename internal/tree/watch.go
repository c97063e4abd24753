package tree

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"time"
)

// clockTick is longer than a step of the coarse clock with which kernels date files.
const clockTick = 20 * time.Millisecond

// ErrChanged is the error of a WatchedFile that has changed since it was opened.
var ErrChanged = errors.New("it changed while it was read")

// WatchedFile reads a regular file, and fails rather than mix two versions of it.
type WatchedFile struct {
	file   *os.File
	opened fs.FileInfo
	// find describes whatever has the file's name now.
	find func() (fs.FileInfo, error)
}

// Watch returns a reader of a regular file, which info must describe.
func Watch(file *os.File, info fs.FileInfo) *WatchedFile {
	return watch(file, info, func() (fs.FileInfo, error) { return os.Stat(file.Name()) })
}

func watch(file *os.File, info fs.FileInfo, find func() (fs.FileInfo, error)) *WatchedFile {
	// A second write within the same tick would leave the file's times as they are.
	if age := time.Since(changeTime(info)); age >= 0 && age < clockTick {
		time.Sleep(clockTick - age)
	}
	return &WatchedFile{file, info, find}
}

// Read looks at the file after it has read, so what it returns is always of the
// version that was opened. That holds for io.EOF too.
func (w *WatchedFile) Read(p []byte) (int, error) {
	n, err := w.file.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		return 0, err
	}
	now, statErr := w.file.Stat()
	switch {
	case statErr != nil:
		return 0, statErr
	case now.Size() != w.opened.Size() || !now.ModTime().Equal(w.opened.ModTime()):
		return 0, ErrChanged
	case !changeTime(now).Equal(changeTime(w.opened)) && !w.Displaced():
		// Losing its name also changes this time, but leaves the bytes as they were.
		return 0, ErrChanged
	}
	return n, err
}

// Displaced reports whether the file has been deleted, moved or replaced.
func (w *WatchedFile) Displaced() bool {
	now, err := w.find()
	return err != nil || !os.SameFile(now, w.opened)
}
