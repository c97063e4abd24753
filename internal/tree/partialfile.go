package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// PartialFile is a download of one file, which gets its name only once it is whole and on disk.
// If it is closed before then, a later one with the same path and key goes on from there.
type PartialFile struct {
	path      string
	overwrite bool
	mode      fs.FileMode
	stash     *stash
	file      *os.File
	buf       []byte
	size      int64
}

// OpenPartialFile checks what an earlier download has left. key is as for OpenRestore, and mode
// as for os.OpenFile. A mode of 0 keeps that of a file that is overwritten, so that a private one stays so.
func OpenPartialFile(ctx context.Context, path string, overwrite bool, mode fs.FileMode, key []byte) (_ *PartialFile, err error) {
	f := &PartialFile{path: path, overwrite: overwrite, mode: mode, buf: make([]byte, SegmentBytes)}
	if err := f.checkFree(); err != nil {
		return nil, err
	}
	if old, err := os.Stat(path); err == nil {
		f.mode = cmp.Or(f.mode, old.Mode().Perm())
		if path, err = filepath.EvalSymlinks(path); err != nil {
			return nil, cannot("write", f.path, err)
		}
	}
	f.path, f.mode = path, cmp.Or(f.mode, 0o666)
	if f.stash, err = openStash(filepath.Dir(path), filepath.Base(path), key); err != nil {
		return nil, cannot("write in", filepath.Dir(path), err)
	}
	staged := f.stash.path("file")
	if info, err := os.Lstat(staged); err == nil && info.Mode().IsRegular() {
		if f.file, err = os.OpenFile(staged, os.O_RDWR, 0); err == nil {
			f.size = f.stash.verify(ctx, "", f.file, f.buf)
		}
	}
	if err = context.Cause(ctx); err != nil {
		f.file.Close()
		f.stash.end(true)
		return nil, err
	}
	if f.size > 0 {
		err = f.file.Truncate(f.size)
	} else {
		f.file.Close()
		if err = os.RemoveAll(staged); err == nil {
			f.file, err = os.OpenFile(staged, os.O_WRONLY|os.O_CREATE|os.O_EXCL, f.mode|0o600)
		}
	}
	if err != nil {
		f.Close()
		return nil, cannot("write in", filepath.Dir(path), err)
	}
	return f, nil
}

func (f *PartialFile) checkFree() error {
	if _, err := os.Lstat(f.path); err == nil && !f.overwrite {
		return fault.Conflict.Errorf("%s exists already: choose another name, or overwrite it with --force", fault.Printable(f.path))
	}
	return nil
}

// Size counts the bytes that are there.
func (f *PartialFile) Size() int64 { return f.size }

// Fill adds all of r, which must end with the file.
func (f *PartialFile) Fill(r io.Reader) error {
	sparse := &SparseWriter{file: f.file, size: f.size, written: f.size}
	for {
		var n int
		var err error
		for n < len(f.buf) && err == nil { // io.ReadFull would take some errors of r for its end
			var more int
			more, err = r.Read(f.buf[n:])
			n += more
		}
		if err != nil && err != io.EOF {
			return err
		}
		if _, err := sparse.Write(f.buf[:n]); err != nil {
			return cannot("write", f.path, err)
		}
		if err := cannot("write", f.path, sparse.Finish()); err != nil {
			return err
		}
		if f.size += int64(n); n < len(f.buf) {
			return nil
		}
		if err := f.stash.record(f.stash.tagOf("", f.size-int64(n), blake3.Sum256(f.buf), nil)); err != nil {
			return err
		}
	}
}

// Finish gives the file its name, and its time unless that is zero.
func (f *PartialFile) Finish(modified time.Time) error {
	staged := f.stash.path("file")
	info, err := f.file.Stat()
	if err == nil && info.Mode()&^f.mode != 0 {
		err = supported(f.file.Chmod(info.Mode() & f.mode))
	}
	if err = errors.Join(err, f.file.Sync(), f.file.Close()); err != nil {
		return cannot("write", f.path, err)
	}
	if !modified.IsZero() {
		if err := SetTime(staged, modified); err != nil {
			return cannot("set the date of", f.path, err)
		}
	}
	// A crash may leave a second link to the user's file. It must not be where a later download writes.
	whole := f.stash.path("whole")
	if err := os.Rename(staged, whole); err != nil {
		return cannot("write", f.path, err)
	}
	if err := f.publish(whole); err != nil {
		_ = os.Rename(whole, staged) // or it is fetched again
		return err
	}
	f.size = 0
	return nil
}

func (f *PartialFile) publish(whole string) error {
	// Unlike a rename, a link spares a file that has appeared meanwhile. Not every
	// file system has links.
	if !f.overwrite && os.Link(whole, f.path) == nil {
		return nil
	}
	if err := f.checkFree(); err != nil {
		return err
	}
	return cannot("write", f.path, os.Rename(whole, f.path))
}

// Close returns the hidden folder's path if that stays, with something that a later download can use.
func (f *PartialFile) Close() (kept string) {
	f.file.Close()
	return f.stash.end(f.size >= SegmentBytes)
}

// cannot is failed without a kind, so that a missing folder is not taken for a missing object.
func cannot(verb, path string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot %s %s: %w", verb, fault.Printable(path), cause(err))
}
