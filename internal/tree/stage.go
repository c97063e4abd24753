package tree

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"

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
}

func (x *extractor) stage(ctx context.Context, root *os.Root, path string, in *Reader) (err error) {
	if err = root.Mkdir(path, 0o777); err == nil {
		x.stack, err = openStack(root, path, true)
	}
	if err != nil {
		return x.failed("", err)
	}
	defer x.stack.close()
	for {
		if err := context.Cause(ctx); err != nil {
			return err
		}
		e, err := in.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			break
		}
		if err == nil {
			err = x.add(ctx, e, in)
		}
		if err != nil {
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

// notice removes only what was written under that very name, and so spares README
// when readme is missing.
func (x *extractor) notice(e Entry) error {
	x.missing = append(x.missing, e)
	if !x.made.has(e.Path) {
		return nil
	}
	in, name, err := x.stack.parent(e.Path)
	if err == nil {
		err = removeFile(in, name)
	}
	return x.failed(e.Path, err)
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

func (x *extractor) write(ctx context.Context, in *folder, name string, e Entry, contents io.Reader) error {
	file, err := in.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return x.leaveOut(e.Path, err)
	}
	defer file.Close()
	// The file system may refuse a file only once it has grown too large.
	finish := func(err error) error {
		if err != nil {
			file.Close()
			if in.Remove(name) != nil {
				return x.failed(e.Path, err)
			}
		}
		return x.finish(e.Path, err)
	}
	sparse := NewSparseWriter(file)
	for left := e.Size; left > 0; {
		n, err := io.ReadFull(contents, x.buf[:min(left, copyBytes)])
		if err := cmp.Or(context.Cause(ctx), err); err != nil {
			return err
		}
		if _, err := sparse.Write(x.buf[:n]); err != nil {
			return finish(err)
		}
		left -= int64(n)
	}
	mode := e.Mode &^ (fs.ModeSetuid | fs.ModeSetgid)
	return finish(cmp.Or(sparse.Finish(), supported(file.Chmod(mode)), syncFile(file), file.Close(), in.setTime(name, mode, e.ModTime)))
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
