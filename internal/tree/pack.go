package tree

import (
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

// Pack writes a folder and all below it to w, each folder in byte order of its
// names. It follows no link inside the folder.
//
// What cannot be read or stored is left out, and report is told. It is also told
// of a file that changed while it was read. A large file that fails half way
// cannot be left out any more, and fails Pack.
func Pack(ctx context.Context, w io.Writer, dir string, report func(error)) error {
	p := &packer{ctx: ctx, out: NewWriter(w), dir: dir, report: report, buf: make([]byte, copyBytes)}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return failed("read", dir, err)
	}
	defer root.Close()
	info, err := root.Stat(".")
	if err != nil {
		return failed("read", dir, err)
	}
	names, err := namesIn(root, ".")
	if err != nil {
		return failed("read", dir, err)
	}
	if err := p.out.Add(describe("", info)); err != nil {
		return err
	}
	if err := p.all(root, "", names); err != nil {
		return err
	}
	return p.out.Close()
}

type packer struct {
	ctx    context.Context
	out    *Writer
	dir    string
	report func(error)
	buf    []byte
}

func describe(path string, info fs.FileInfo) Entry {
	return Entry{Path: path, Mode: info.Mode(), ModTime: info.ModTime(), Size: info.Size()}
}

func namesIn(root *os.Root, path string) ([]string, error) {
	folder, err := root.Open(path)
	if err != nil {
		return nil, err
	}
	defer folder.Close()
	names, err := folder.Readdirnames(0)
	slices.Sort(names)
	return names, err
}

func (p *packer) all(folder *os.Root, path string, names []string) error {
	for _, name := range names {
		if err := context.Cause(p.ctx); err != nil {
			return err
		}
		if err := p.one(folder, name, Join(path, name)); err != nil {
			return err
		}
	}
	return nil
}

func (p *packer) one(in *os.Root, name, path string) error {
	info, err := in.Lstat(name)
	switch {
	case err != nil:
		return p.skip(path, err)
	case len(path) > MaxPath:
		return p.skip(path, fmt.Errorf("its path is longer than %d bytes", MaxPath))
	case info.IsDir():
		return p.folder(in, name, describe(path, info))
	case info.Mode().IsRegular():
		return p.file(in, name, path)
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

func (p *packer) folder(in *os.Root, name string, e Entry) error {
	folder, err := in.OpenRoot(name)
	if err != nil {
		return p.skip(e.Path, err)
	}
	defer folder.Close()
	names, err := namesIn(folder, ".")
	if err != nil {
		return p.skip(e.Path, err)
	}
	if err := p.out.Add(e); err != nil {
		return err
	}
	return p.all(folder, e.Path, names)
}

func (p *packer) file(in *os.Root, name, path string) error {
	// A pipe that has taken the file's place must not block the opening.
	file, err := in.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return p.skip(path, err)
	}
	defer file.Close()
	before, err := file.Stat()
	if err != nil {
		return p.skip(path, err)
	}
	if !before.Mode().IsRegular() {
		return p.skip(path, unstorable(before.Mode()))
	}
	e := describe(path, before)
	n, err := io.ReadFull(file, p.buf)
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		e.Size = int64(n)
	case err != nil:
		return p.skip(path, err)
	}
	e.Size = max(e.Size, int64(n))
	if err := p.out.Add(e); err != nil {
		return err
	}
	if err := p.copy(file, e, n); err != nil {
		return err
	}
	if after, err := file.Stat(); err == nil && (after.Size() != before.Size() || !after.ModTime().Equal(before.ModTime())) {
		p.report(fmt.Errorf("%s changed while it was read, and may be stored half old and half new", fault.Printable(p.local(path))))
	}
	return nil
}

// copy writes a file, whose first n bytes are in the buffer.
func (p *packer) copy(file io.Reader, e Entry, n int) error {
	for left := e.Size; ; {
		if _, err := p.out.Write(p.buf[:n]); err != nil {
			return err
		}
		if left -= int64(n); left == 0 {
			return nil
		}
		err := context.Cause(p.ctx)
		if err != nil {
			return err
		}
		n, err = io.ReadFull(file, p.buf[:min(left, copyBytes)])
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = errors.New("it shrank while it was read; try again when nothing writes to it")
		}
		if err != nil {
			return failed("read", p.local(e.Path), err)
		}
	}
}

func (p *packer) local(path string) string { return filepath.Join(p.dir, path) }

func (p *packer) skip(path string, err error) error {
	p.report(fmt.Errorf("left out %s: %w", fault.Printable(p.local(path)), cause(err)))
	return nil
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
