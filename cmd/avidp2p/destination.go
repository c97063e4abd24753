package main

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// destination is where a download goes.
type destination struct {
	path  string
	force bool
}

func (d *destination) addFlags(command *cobra.Command) {
	command.Flags().StringVarP(&d.path, "output", "o", "", "write to this `path`; - is standard output")
	command.Flags().BoolVarP(&d.force, "force", "f", false, "overwrite what is there")
}

func (d destination) isStdout() bool { return d.path == "" || d.path == "-" }

// save copies what open returns, which it calls only once there is a place for it.
// A file gets the entry's permissions and time, if it has any.
func (d destination) save(size int64, entry api.Entry, open func() (io.ReadCloser, error)) error {
	fill := func(to io.Writer) error {
		body, err := open()
		if err != nil {
			return err
		}
		defer body.Close()
		var from io.Reader = body
		if file, ok := to.(*os.File); !ok || !isTerminal(file) {
			var done func()
			from, done = withProgress(body, "get", size)
			defer done()
		} else if d.path == "" {
			to = textOnly{file}
		}
		_, err = transport.Copy(to, from)
		return err
	}
	if d.isStdout() {
		return fill(os.Stdout)
	}
	info, err := os.Stat(d.path)
	switch {
	case err == nil && info.IsDir():
		return fault.Malformed.Errorf("%s is a folder, and this object has no name of its own: give -o a file's name", d.path)
	case err == nil && info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) != 0, err == nil && !info.Mode().IsRegular() && d.force:
		file, err := os.OpenFile(d.path, os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		return errors.Join(fill(file), file.Close())
	case d.taken():
		return d.errTaken()
	case err == nil:
		if entry.Modified.IsZero() {
			entry.Mode = uint32(info.Mode().Perm()) // a private file stays so
		}
		if d.path, err = filepath.EvalSymlinks(d.path); err != nil {
			return err
		}
	}
	return d.replace(entry, fill)
}

func (d destination) taken() bool {
	_, err := os.Lstat(d.path)
	return err == nil && !d.force
}

func (d destination) errTaken() error {
	return fault.Conflict.Errorf("%s exists already: choose another name, or overwrite it with --force", d.path)
}

// replace gives the file its name only once all of it is on disk.
func (d destination) replace(entry api.Entry, fill func(io.Writer) error) error {
	partial := filepath.Join(filepath.Dir(d.path), ".avidp2p-"+rand.Text()[:8]+".partial")
	mode := fs.FileMode(0o666)
	if entry.Mode != 0 {
		mode = fs.FileMode(entry.Mode).Perm()
	}
	file, err := os.OpenFile(partial, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return fmt.Errorf("cannot write in %s: %w", filepath.Dir(d.path), errors.Unwrap(err))
	}
	defer os.Remove(partial)
	sparse := tree.NewSparseWriter(file)
	if err = fill(sparse); err == nil {
		err = errors.Join(sparse.Finish(), file.Sync())
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}
	if !entry.Modified.IsZero() {
		if err := tree.SetTime(partial, entry.Modified); err != nil {
			return fmt.Errorf("cannot set the date of %s: %w", d.path, err)
		}
	}
	// Unlike a rename, a link spares a file that has appeared meanwhile. Not every
	// file system has links.
	if !d.force && os.Link(partial, d.path) == nil {
		return nil
	}
	if d.taken() {
		return d.errTaken()
	}
	return os.Rename(partial, d.path)
}

// textOnly keeps stored bytes from steering a terminal.
type textOnly struct{ to io.Writer }

func (t textOnly) Write(p []byte) (int, error) {
	if bytes.ContainsAny(p, "\x00\x0e\x1b\u009b\u009d") {
		return 0, fault.Malformed.Errorf("this is not plain text, and could upset the terminal: save it with -o FILE, or print it anyway with -o -")
	}
	return t.to.Write(p)
}
