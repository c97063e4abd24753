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
	"slices"
	"syscall"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// copyBytes is how much of a file is read before its entry is written.
const copyBytes = 1 << 20

// Filter says what Pack leaves out on purpose. The zero value leaves out nothing.
type Filter struct {
	Excludes Excludes
	// Choose, if set, returns those of a folder's sorted names that are to be packed, and
	// must not change names. A folder below the top that loses all of them is left out.
	Choose func(path string, names []string) []string
	// SkipFile, if set, gets the first MiB of each file. Both get local paths.
	SkipFile func(path string, start []byte) bool
}

// Pack writes a folder and all below it to w, each folder in byte order of its
// names. It follows no link inside the folder.
//
// What cannot be read or stored is left out, and so is a file that changes while
// it is read, unless it only grows. report is told of each, and of what appears or is
// replaced meanwhile.
func Pack(ctx context.Context, w io.Writer, dir string, filter Filter, report func(error)) error {
	p := &packer{Filter: filter, ctx: ctx, out: NewWriter(w), dir: dir, report: report, buf: make([]byte, copyBytes)}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return failed("read", dir, err)
	}
	defer root.Close()
	info, err := root.Stat(".")
	if err != nil {
		return failed("read", dir, err)
	}
	names, err := namesIn(root)
	if err != nil {
		return failed("read", dir, err)
	}
	if err := p.all(root, describe("", info), names); err != nil {
		return err
	}
	if now, err := os.Stat(dir); err != nil || !os.SameFile(now, info) {
		p.displaced("")
	}
	return p.out.Close()
}

type packer struct {
	Filter
	ctx    context.Context
	out    *Writer
	dir    string
	report func(error)
	buf    []byte
}

var errReplaced = errors.New("it was replaced while it was read")

func describe(path string, info fs.FileInfo) Entry {
	return Entry{Path: path, Mode: info.Mode(), ModTime: info.ModTime(), Size: info.Size()}
}

func namesIn(root *os.Root) ([]string, error) {
	folder, err := root.Open(".")
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	slices.Sort(names)
	return names, err
}

func (p *packer) all(folder *os.Root, e Entry, names []string) error {
	chosen := names
	if p.Choose != nil {
		chosen = p.Choose(p.local(e.Path), names)
	}
	if len(chosen) == 0 && len(names) > 0 && e.Path != "" {
		return nil
	}
	if err := p.out.Add(e); err != nil {
		return err
	}
	for _, name := range chosen {
		if err := context.Cause(p.ctx); err != nil {
			return err
		}
		if err := p.one(folder, name, Join(e.Path, name)); err != nil {
			return err
		}
	}
	p.reportNew(folder, e.Path, names)
	return nil
}

// reportNew names what has appeared in a folder since it was listed. That may be
// an old file, moved here from a folder that has not been read yet.
func (p *packer) reportNew(folder *os.Root, path string, listed []string) {
	names, _ := namesIn(folder) // a folder that has gone is reported by the caller
	for _, name := range names {
		if _, known := slices.BinarySearch(listed, name); known {
			continue
		}
		if info, err := folder.Lstat(name); err == nil && !p.Excludes.has(Join(path, name), info.IsDir()) {
			p.leftOut(Join(path, name), errors.New("it appeared while its folder was read"))
		}
	}
}

func (p *packer) one(in *os.Root, name, path string) error {
	info, err := in.Lstat(name)
	switch {
	case p.Excludes.has(path, err != nil || info.IsDir()):
		return nil
	case err != nil:
		return p.skip(path, err)
	case len(path) > MaxPath:
		return p.skip(path, fmt.Errorf("its path is longer than %d bytes", MaxPath))
	case info.IsDir():
		return p.folder(in, name, path, info)
	case info.Mode().IsRegular():
		return p.file(in, name, path, info)
	case info.Mode()&fs.ModeSymlink == 0:
		return p.skip(path, unstorable(info.Mode()))
	}
	target, err := in.Readlink(name)
	if err != nil {
		return p.skip(path, err)
	}
	link := describe(path, info)
	link.Target = filepath.ToSlash(target)
	return p.out.Add(link)
}

func unstorable(mode fs.FileMode) error {
	what := "special file"
	switch {
	case mode&fs.ModeSocket != 0:
		what = "socket"
	case mode&fs.ModeNamedPipe != 0:
		what = "named pipe"
	case mode&fs.ModeDevice != 0:
		what = "device"
	}
	return fmt.Errorf("a %s cannot be stored", what)
}

func (p *packer) folder(in *os.Root, name, path string, listed fs.FileInfo) error {
	folder, err := in.OpenRoot(name)
	if err != nil {
		return p.skip(path, err)
	}
	defer folder.Close()
	info, err := folder.Stat(".")
	switch {
	case err != nil:
		return p.skip(path, err)
	case !os.SameFile(info, listed): // perhaps by a link, which the opening followed
		return p.skip(path, errReplaced)
	}
	names, err := namesIn(folder)
	if err != nil {
		return p.skip(path, err)
	}
	if err := p.all(folder, describe(path, info), names); err != nil {
		return err
	}
	if now, err := in.Lstat(name); err != nil || !os.SameFile(now, info) {
		p.displaced(path)
	}
	return nil
}

func (p *packer) file(in *os.Root, name, path string, listed fs.FileInfo) error {
	// A pipe that has taken the file's place must not block the opening.
	file, err := in.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return p.skip(path, err)
	}
	defer file.Close()
	info, err := file.Stat()
	switch {
	case err != nil:
		return p.skip(path, err)
	case !info.Mode().IsRegular() || !os.SameFile(info, listed):
		return p.skip(path, errReplaced)
	}
	watched := &growingFile{WatchedFile: watch(file, info, func() (fs.FileInfo, error) { return in.Lstat(name) })}
	stored, err := p.copy(describe(path, info), watched)
	if stored && watched.grown {
		p.report(fmt.Errorf("%s %w; its first %d bytes are stored", fault.Printable(p.local(path)), ErrGrown, info.Size()))
	}
	if stored && watched.Displaced() {
		p.displaced(path)
	}
	return err
}

// copy writes a file. One that fails after its entry has gone out is taken back
// with a notice.
func (p *packer) copy(e Entry, file io.Reader) (stored bool, _ error) {
	n, more, err := p.fill(file)
	switch {
	case err != nil:
		return false, p.skip(e.Path, err)
	case p.SkipFile != nil && p.SkipFile(p.local(e.Path), p.buf[:n]):
		return false, nil
	case !more:
		e.Size = int64(n) // files in /proc and /sys claim sizes that are not theirs
	}
	if err := p.out.Add(e); err != nil {
		return false, err
	}
	for left := e.Size; err == nil; n, more, err = p.fill(file) {
		if left -= int64(n); left < 0 || left > 0 && !more {
			err = fmt.Errorf("it does not have the %d bytes that it claims", e.Size)
			break
		}
		_, err := p.out.Write(p.buf[:n])
		if err := cmp.Or(err, context.Cause(p.ctx)); err != nil || !more {
			return err == nil, err
		}
	}
	p.leftOut(e.Path, err)
	return false, p.out.AddMissing(e.Path, cause(err))
}

// fill reads into the buffer. more is false once the file has ended.
func (p *packer) fill(file io.Reader) (n int, more bool, err error) {
	n, err = io.ReadFull(file, p.buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return n, false, nil
	}
	return n, true, err
}

func (p *packer) local(path string) string { return filepath.Join(p.dir, path) }

func (p *packer) skip(path string, err error) error {
	p.leftOut(path, err)
	return nil
}

func (p *packer) leftOut(path string, err error) {
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("it was deleted or moved while its folder was read")
	}
	p.report(fmt.Errorf("left out %s: %w", fault.Printable(p.local(path)), cause(err)))
}

func (p *packer) displaced(path string) {
	p.report(fmt.Errorf("%s was deleted, moved or replaced while it was read; what it held before is stored", fault.Printable(p.local(path))))
}

// cause drops an error's own path, which is relative to some root and may hold
// any bytes.
func cause(err error) error {
	for {
		if e, ok := errors.AsType[*fs.PathError](err); ok {
			err = e.Err
		} else if e, ok := errors.AsType[*os.LinkError](err); ok {
			err = e.Err
		} else {
			return err
		}
	}
}

// failed explains a local error, and returns nil for none.
func failed(verb, path string, err error) error {
	kind := fault.Other
	switch {
	case err == nil:
		return nil
	case errors.Is(err, fs.ErrNotExist):
		kind = fault.NotFound
	case errors.Is(err, syscall.ENOSPC):
		kind = fault.NoSpace
	}
	return kind.Errorf("cannot %s %s: %w", verb, fault.Printable(path), cause(err))
}

// Unreadable explains an error that names a local path, and returns any other as it is.
func Unreadable(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return failed("read", e.Path, err)
	}
	return err
}
