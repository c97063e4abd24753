package tree

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Extract unpacks a tar stream as the folder dir. It works in a hidden folder,
// and nothing gets its own name before the whole stream is on disk.
//
// Unless overwrite is set, a dir that exists must be empty; Extract finds that
// out before it reads from r. With overwrite, it replaces files and links of the
// same names and leaves all else. It never replaces a folder.
//
// Files lose their setuid and setgid bits, which would lend the rights of
// whoever extracts them.
func Extract(ctx context.Context, r io.Reader, dir string, overwrite bool) error {
	dir = filepath.Clean(dir)
	_, err := os.Lstat(dir)
	exists := err == nil
	base, name := dir, "."
	if !exists {
		base, name = filepath.Dir(dir), filepath.Base(dir)
	}
	root, err := os.OpenRoot(base)
	if err != nil {
		if info, _ := os.Stat(dir); exists && (info == nil || !info.IsDir()) {
			return fault.Conflict.Errorf("%s exists already and is not a folder: choose another name", fault.Printable(dir))
		}
		return failed("write in", base, err)
	}
	defer root.Close()
	var present []string
	if exists {
		if present, err = namesIn(root, "."); err != nil {
			return failed("read", dir, err)
		}
	}
	if len(present) > 0 && !overwrite {
		return errTaken(dir)
	}

	// The outer folder keeps other users out until the modes are right.
	hidden := ".avidp2p-" + rand.Text()[:8] + ".partial"
	if err := root.Mkdir(hidden, 0o700); err != nil {
		return failed("write in", base, err)
	}
	defer root.RemoveAll(hidden) //nolint:errcheck // its name says what is left
	x := &extractor{dir: dir, overwrite: overwrite, buf: make([]byte, copyBytes)}
	if err := x.stage(ctx, root, hidden+"/tree", NewReader(r)); err != nil {
		return err
	}
	if err := syncAll(root); err != nil {
		return failed("write in", base, err)
	}
	if err := x.publish(root, hidden+"/tree", name); err != nil {
		return err
	}
	if err := root.RemoveAll(hidden); err != nil {
		return failed("remove", filepath.Join(base, hidden), err)
	}
	if err := x.finishFolders(root, name, len(present) == 0); err != nil {
		return err
	}
	return failed("write in", base, syncAll(root))
}

func errTaken(path string) error {
	return fault.Conflict.Errorf("%s exists already: choose another name, or overwrite what is there with --force", fault.Printable(path))
}

type extractor struct {
	dir       string
	overwrite bool
	buf       []byte
	// Links are made last, so that nothing is ever written through one. Folders
	// get their modes and times once nothing changes in them any more.
	links, folders []Entry

	top *os.Root
	// Entries come by folder, so the last one is kept open.
	last     *os.Root
	lastPath string
}

func (x *extractor) stage(ctx context.Context, root *os.Root, path string, in *Reader) (err error) {
	if err = root.Mkdir(path, 0o777); err == nil {
		x.top, err = root.OpenRoot(path)
	}
	if err != nil {
		return x.failed("", err)
	}
	defer x.top.Close()
	defer x.leave()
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
		if err := x.link(link); err != nil {
			return x.failed(link.Path, err)
		}
	}
	return nil
}

func (x *extractor) add(ctx context.Context, e Entry, in io.Reader) error {
	if runtime.GOOS == "windows" {
		if _, err := filepath.Localize(cmp.Or(e.Path, ".")); err != nil {
			return x.failed(e.Path, errors.New("this system has no such names; fetch the directory with --tar"))
		}
	}
	folder, name := Split(e.Path)
	if e.Mode.IsDir() {
		x.folders = append(x.folders, e)
		return x.failed(e.Path, x.enter(e.Path))
	}
	if err := x.enter(folder); err != nil {
		return x.failed(e.Path, err)
	}
	switch {
	case e.SameAs != "":
		return x.failed(e.Path, x.top.Link(e.SameAs, e.Path))
	case e.Mode&fs.ModeSymlink != 0:
		x.links = append(x.links, e)
		return nil
	}
	file, err := x.last.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return x.failed(e.Path, err)
	}
	defer file.Close()
	for left := e.Size; left > 0; {
		n, err := io.ReadFull(in, x.buf[:min(left, copyBytes)])
		if err := cmp.Or(context.Cause(ctx), err); err != nil {
			return err
		}
		if _, err := file.Write(x.buf[:n]); err != nil {
			return x.failed(e.Path, err)
		}
		left -= int64(n)
	}
	mode := e.Mode &^ (fs.ModeSetuid | fs.ModeSetgid)
	return x.failed(e.Path, cmp.Or(supported(file.Chmod(mode)), syncFile(file), file.Close(), x.last.Chtimes(name, e.ModTime, e.ModTime)))
}

// supported forgives a file system that has no modes, such as FAT.
func supported(err error) error {
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, fs.ErrPermission) {
		return nil
	}
	return err
}

func (x *extractor) link(e Entry) error {
	folder, name := Split(e.Path)
	if err := x.enter(folder); err != nil {
		return err
	}
	if err := x.last.Symlink(filepath.FromSlash(e.Target), name); err != nil {
		return err
	}
	return setLinkTime(x.last, name, e.ModTime)
}

// enter opens a folder as x.last, and makes it if need be.
func (x *extractor) enter(path string) (err error) {
	if x.last != nil && x.lastPath == path {
		return nil
	}
	x.leave()
	x.lastPath, path = path, cmp.Or(path, ".")
	if err = x.top.MkdirAll(path, 0o777); err == nil {
		x.last, err = x.top.OpenRoot(path)
	}
	return err
}

func (x *extractor) leave() {
	if x.last != nil {
		x.last.Close()
		x.last = nil
	}
}

func (x *extractor) failed(path string, err error) error {
	if errors.Is(err, fs.ErrExist) {
		return fault.Conflict.Errorf("cannot write %s: the directory has two entries that this file system takes for the same; fetch them one by one",
			fault.Printable(filepath.Join(x.dir, path)))
	}
	return failed("write", filepath.Join(x.dir, path), err)
}

// finishFolders goes from the deepest up, because a mode may bar the way down.
// The top folder is left as it is unless it holds only what was extracted.
func (x *extractor) finishFolders(root *os.Root, top string, ownTop bool) error {
	slices.SortStableFunc(x.folders, func(a, b Entry) int { return cmp.Compare(b.Path, a.Path) })
	for _, e := range x.folders {
		if e.Path == "" && !ownTop {
			continue
		}
		path := filepath.Join(top, e.Path)
		if err := cmp.Or(supported(root.Chtimes(path, e.ModTime, e.ModTime)), supported(root.Chmod(path, e.Mode))); err != nil {
			return x.failed(e.Path, err)
		}
	}
	return nil
}
