package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/spf13/cobra"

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

// isFile reports whether the path is to become a regular file.
func (d destination) isFile() bool {
	info, err := os.Stat(d.path)
	return !d.isStdout() && (err != nil || info.Mode().IsRegular())
}

// save copies what open returns, which it calls only once there is a place for it.
func (d destination) save(ctx context.Context, open func() (io.ReadCloser, error)) error {
	if d.isFile() {
		return d.replace(ctx, open)
	}
	fill := func(to *os.File) error {
		body, err := open()
		if err != nil {
			return err
		}
		defer body.Close()
		if d.path == "" && isTerminal(to) {
			_, err = transport.Copy(textOnly{to}, body)
		} else {
			_, err = transport.Copy(to, body)
		}
		return err
	}
	if d.isStdout() {
		return fill(os.Stdout)
	}
	switch info, err := os.Stat(d.path); {
	case err != nil:
		return err
	case info.IsDir():
		return fault.Malformed.Errorf("%s is a folder, and this object has no name of its own: give -o a file's name", d.path)
	case info.Mode()&(fs.ModeCharDevice|fs.ModeNamedPipe) == 0 && !d.force:
		return d.errTaken()
	}
	file, err := os.OpenFile(d.path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	return errors.Join(fill(file), file.Close())
}

func (d destination) taken() bool {
	_, err := os.Lstat(d.path)
	return err == nil && !d.force
}

func (d destination) errTaken() error {
	return fault.Conflict.Errorf("%s exists already: choose another name, or overwrite it with --force", d.path)
}

// replace gives the file its name only once all of it is on disk.
func (d destination) replace(ctx context.Context, open func() (io.ReadCloser, error)) error {
	file, err := tree.OpenPartialFile(ctx, d.path, d.force, 0, nil)
	if err != nil {
		return err
	}
	defer file.Close()
	body, err := open()
	if err != nil {
		return err
	}
	defer body.Close()
	if err := file.Fill(body); err != nil {
		return err
	}
	return file.Finish(time.Time{})
}

// textOnly keeps stored bytes from steering a terminal.
type textOnly struct{ to io.Writer }

func (t textOnly) Write(p []byte) (int, error) {
	if bytes.ContainsAny(p, "\x00\x0e\x1b\u009b\u009d") {
		return 0, fault.Malformed.Errorf("this is not plain text, and could upset the terminal: save it with -o FILE, or print it anyway with -o -")
	}
	return t.to.Write(p)
}
