package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// upload is what to pin, and how.
type upload struct {
	path     string
	options  client.PutOptions
	isTar    bool
	excludes tree.Excludes
	keys     keyGuard
}

// send returns both a pin and an error if what it pinned is not all that is at the
// path now.
func (u upload) send(ctx context.Context, c *client.Client) (api.Pin, error) {
	file, err := openInput(u.path)
	if err != nil {
		return api.Pin{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return api.Pin{}, unreadable(err)
	}
	if err := u.keys.refuse(u.path, file, info); err != nil {
		return api.Pin{}, err
	}
	switch {
	case info.IsDir() && u.path != "-":
		return u.sendFolder(ctx, c)
	case info.Mode().IsRegular():
		return u.sendFile(ctx, c, file, info)
	}
	return u.sendStream(ctx, c, file)
}

func (u upload) sendStream(ctx context.Context, c *client.Client, r io.Reader) (api.Pin, error) {
	source, done := withProgress(r, "put", u.options.Size)
	defer done()
	put := c.Put
	if u.isTar {
		put = c.PutTar
	}
	pin, err := put(ctx, source, u.options)
	return pin, unreadable(err)
}

func (u upload) sendFile(ctx context.Context, c *client.Client, file *os.File, info fs.FileInfo) (api.Pin, error) {
	// Files in /proc and /sys claim small sizes that are not theirs, and standard
	// input may have been read in part.
	if info.Size() > int64(os.Getpagesize()) && u.path != "-" {
		u.options.Size = info.Size()
	}
	watched, name := tree.Watch(file, info), fault.Printable(file.Name())
	pin, err := u.sendStream(ctx, c, watched)
	switch {
	case errors.Is(err, tree.ErrChanged):
		err = fmt.Errorf("%s changed while it was read, so nothing was pinned; try again when nothing writes to it", name)
	case err == nil && u.path != "-" && watched.Displaced():
		err = fmt.Errorf("%s was deleted, moved or replaced while it was read; what it held before is pinned", name)
	}
	return pin, err
}

func (u upload) sendFolder(ctx context.Context, c *client.Client) (api.Pin, error) {
	packed, w := io.Pipe()
	defer packed.Close()
	var problems atomic.Int64
	go func() {
		w.CloseWithError(tree.Pack(ctx, w, u.path, u.keys.filter(u.excludes), func(err error) {
			problems.Add(1)
			warn("%v", err)
		}))
	}()
	u.isTar = true
	pin, err := u.sendStream(ctx, c, packed)
	if n := problems.Load(); err == nil && n > 0 {
		err = fmt.Errorf("the rest of %s is pinned, after %s named above", u.path, count(n, "problem"))
	}
	return pin, err
}

// openInput opens a file, or for "-" returns standard input.
func openInput(path string) (*os.File, error) {
	if path != "-" {
		file, err := os.Open(path)
		return file, unreadable(err)
	}
	if isTerminal(os.Stdin) {
		warn("reading from the terminal; end with Ctrl-D")
	}
	return os.Stdin, nil
}

func unreadable(err error) error {
	kind := fault.Other
	if errors.Is(err, fs.ErrNotExist) {
		kind = fault.NotFound
	}
	if cause, ok := errors.AsType[*fs.PathError](err); ok {
		return kind.Errorf("cannot read %s: %w", fault.Printable(cause.Path), cause.Err)
	}
	return err
}
