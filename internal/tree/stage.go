package tree

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// extractor writes the entries of a stream into a hidden folder.
type extractor struct {
	dir   string // for messages
	buf   []byte
	stack *folderStack
	// Links are made last, so that nothing is ever written through one. Folders
	// get their modes and times once nothing changes in them any more.
	links, folders []Entry
	missing        []Entry
	// made holds the paths that were written, as the stream spells them. The file
	// system may take others for the same.
	made  pathSet
	unfit map[string]bool

	stash *stash
	// resumable means that a stream may bring a file that is there already, or the rest of one.
	resumable bool
	held      Holdings
	// bytes counts those that held stands for.
	bytes int64
	// writing is the file that was opened last, which a broken stream may have left unfinished.
	writing string
	// unconfirmed is the last file or segment. A notice may yet say that it is zeros.
	unconfirmed *arrival
}

// arrival is a file that has so many bytes now, with the tag of the last of them.
type arrival struct {
	path string
	size int64
	tag  tag
	// added counts those of its last entry.
	added int64
}

// confirm keeps the last file or segment, unless the next entry voids it.
func (x *extractor) confirm(next Entry) (bool, error) {
	last := x.unconfirmed
	if x.unconfirmed = nil; last == nil || next.Missing != nil && next.Path == last.path {
		return false, nil
	}
	x.held.set(last.path, last.size)
	x.bytes += last.added
	return true, x.stash.record(last.tag)
}

// complete removes the files that are missing in whole or in part, and makes the links.
func (x *extractor) complete() error {
	named := map[string]bool{}
	for _, e := range x.missing {
		named[e.Path] = true
	}
	for _, path := range slices.Sorted(maps.Keys(x.held.partial)) {
		if !named[path] {
			x.missing = append(x.missing, Entry{Path: path, Missing: fault.Unavailable.Errorf("only its start has arrived")})
		}
		if err := x.remove(path); err != nil {
			return err
		}
	}
	for _, link := range x.links {
		if err := x.finish(link.Path, x.link(link)); err != nil {
			return err
		}
	}
	return x.restrictFolders()
}

func (x *extractor) add(ctx context.Context, e Entry, contents io.Reader) error {
	switch {
	case x.isLeftOut(e.Path):
		return nil
	case e.Missing != nil:
		return x.notice(e)
	case x.isLeftOut(e.SameAs):
		return x.leaveOut(e.Path, syscall.EINVAL)
	case runtime.GOOS == "windows":
		if _, err := filepath.Localize(cmp.Or(e.Path, ".")); err != nil {
			return x.leaveOut(e.Path, syscall.EINVAL)
		}
	}
	in, name, err := x.stack.parent(e.Path)
	if err != nil {
		return x.leaveOut(e.Path, err)
	}
	above, _ := Split(e.Path)
	x.made.add(above)
	switch {
	case e.Mode.IsDir():
		return x.finish(e.Path, x.folder(in, name, e))
	case e.SameAs != "":
		return x.finish(e.Path, x.stack.top().Link(e.SameAs, e.Path))
	case e.Mode&fs.ModeSymlink != 0:
		x.links = append(x.links, e)
		return nil
	}
	return x.write(ctx, in, name, e, contents)
}

// finish notes how the making of an entry ended.
func (x *extractor) finish(path string, err error) error {
	if err == nil {
		x.made.add(path)
	}
	return x.leaveOut(path, err)
}

func (x *extractor) folder(in *folder, name string, e Entry) (err error) {
	if x.made.has(e.Path) {
		_, err = x.stack.at(e.Path) // it must be a folder
	} else {
		err = in.Mkdir(name, 0o777)
	}
	if err == nil {
		x.folders = append(x.folders, e)
	}
	return err
}

// notice keeps the start of a file, which a further stream may complete.
func (x *extractor) notice(e Entry) error {
	x.missing = append(x.missing, e)
	if x.held.partial[e.Path] > 0 {
		return nil
	}
	return x.remove(e.Path)
}

// remove takes only what was written under that very name, and so spares README
// when readme is missing.
func (x *extractor) remove(path string) error {
	if !x.made.has(path) {
		return nil
	}
	x.held.set(path, 0)
	in, name, err := x.stack.parent(path)
	if err == nil {
		err = removeFile(in, name)
	}
	return x.failed(path, err)
}

// removeFile spares a folder, whose notice only says that it lacks some entries.
func removeFile(in *folder, name string) error {
	info, err := in.Lstat(cmp.Or(name, "."))
	if err == nil && !info.IsDir() {
		err = in.Remove(name)
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// open returns the file that an entry's bytes go to, cut to where they start.
func (x *extractor) open(in *folder, name string, e Entry) (*os.File, error) {
	if e.Offset == 0 {
		if x.resumable && x.made.has(e.Path) {
			if err := removeFile(in, name); err != nil {
				return nil, err
			}
			x.held.set(e.Path, 0)
		}
		return in.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	}
	if x.held.partial[e.Path] != e.Offset {
		return nil, errors.New("a segment does not follow the one before")
	}
	_ = in.Chmod(name, 0o600) // a void segment may have finished it
	file, err := in.OpenFile(name, os.O_WRONLY, 0)
	if err == nil {
		if err = file.Truncate(e.Offset); err != nil {
			file.Close()
		}
	}
	return file, err
}

func (x *extractor) write(ctx context.Context, in *folder, name string, e Entry, contents io.Reader) error {
	file, err := x.open(in, name, e)
	if err != nil {
		return x.leaveOut(e.Path, err)
	}
	defer file.Close()
	x.made.add(e.Path)
	x.writing = e.Path
	// The file system may refuse a file only once it has grown too large.
	finish := func(err error) error {
		if err != nil && isUnfit(err) {
			file.Close()
			if x.remove(e.Path) != nil {
				return x.failed(e.Path, err)
			}
		}
		return x.finish(e.Path, err)
	}
	sparse := &SparseWriter{file: file, size: e.Offset, written: e.Offset}
	var last []byte
	for left := e.Size; left > 0; left -= int64(len(last)) {
		last = x.buf[:min(left, int64(len(x.buf)))]
		_, err := io.ReadFull(contents, last)
		if err := cmp.Or(context.Cause(ctx), err); err != nil {
			return err
		}
		if _, err := sparse.Write(last); err != nil {
			return finish(err)
		}
	}
	arrived := &arrival{path: e.Path, size: e.Offset + e.Size, added: e.Size}
	var whole fs.FileInfo
	if err = sparse.Finish(); e.More {
		err = cmp.Or(err, file.Close())
	} else {
		mode := e.Mode &^ (fs.ModeSetuid | fs.ModeSetgid)
		err = cmp.Or(err, supported(file.Chmod(mode)), syncFile(file), file.Close(), in.setTime(name, mode, e.ModTime))
		if arrived.size = wholeFile; err == nil && x.resumable {
			whole, err = in.Lstat(name)
		}
	}
	if err != nil {
		return finish(err)
	}
	if x.unconfirmed = arrived; x.resumable {
		arrived.tag = x.stash.tagOf(e.Path, e.Offset+e.Size-int64(len(last)), blake3.Sum256(last), whole)
	}
	return nil
}

func (x *extractor) link(e Entry) error {
	in, name, err := x.stack.parent(e.Path)
	if err != nil {
		return err
	}
	if err := in.Symlink(filepath.FromSlash(e.Target), name); err != nil {
		return err
	}
	return in.setTime(name, e.Mode, e.ModTime)
}

// restrictFolders makes private folders private before anyone can see them. The
// owner keeps all rights for now: moving a folder takes them.
func (x *extractor) restrictFolders() error {
	for _, e := range x.folders {
		in, name, err := x.stack.parent(e.Path)
		if err == nil {
			err = supported(in.Chmod(cmp.Or(name, "."), e.Mode|0o700))
		}
		if err != nil {
			return x.failed(e.Path, err)
		}
	}
	return nil
}

// finishFolders goes from the deepest up, because a mode may bar the way down.
// The tree is at the path top in published. Its top folder is left as it is
// unless it holds only what was extracted.
func (x *extractor) finishFolders(published *folderStack, top string, ownTop bool) error {
	slices.SortStableFunc(x.folders, func(a, b Entry) int { return cmp.Compare(b.Path, a.Path) })
	for _, e := range x.folders {
		path := top
		if e.Path != "" {
			path = Join(top, e.Path)
		} else if !ownTop {
			continue
		}
		in, name, err := published.parent(path)
		if name = cmp.Or(name, "."); err == nil {
			err = cmp.Or(in.setTime(name, e.Mode, e.ModTime), supported(in.Chmod(name, e.Mode)))
		}
		if err != nil {
			return x.failed(e.Path, err)
		}
	}
	return nil
}

func (x *extractor) failed(path string, err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrExist):
		return fault.Conflict.Errorf("cannot write %s: the directory has two entries of that name; fetch it with --tar",
			fault.Printable(filepath.Join(x.dir, path)))
	}
	return failed("write", filepath.Join(x.dir, path), err)
}
