package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/keyguard"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// upload is what to pin, and how.
type upload struct {
	path    string
	options client.PathOptions
	isTar   bool
	wait    waitFlag
}

// send returns both a pin and an error if what it pinned is not all that is at the
// path now.
func (u upload) send(ctx context.Context, c *client.Client) (api.Pin, error) {
	if u.path == "-" {
		return u.sendStream(ctx, c)
	}
	info, err := os.Stat(u.path)
	if err != nil {
		return api.Pin{}, tree.Unreadable(err)
	}
	put, size := c.PutFile, info.Size()
	if info.IsDir() {
		put, size = c.PutDir, 0
	} else if u.isTar {
		return u.sendStream(ctx, c)
	}
	var done func()
	u.options.Transfer, done = u.wait.watch("put", size, true)
	defer done()
	return put(ctx, u.path, u.options)
}

func (u upload) sendStream(ctx context.Context, c *client.Client) (api.Pin, error) {
	file, err := openInput(u.path)
	if err != nil {
		return api.Pin{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err == nil {
		err = keyguard.New(u.options.Home).Refuse(u.path, file, info)
	}
	if err != nil {
		return api.Pin{}, tree.Unreadable(err)
	}
	var source io.Reader = file
	var watched *tree.WatchedFile
	if info.Mode().IsRegular() {
		watched = tree.Watch(file, info)
		source = watched
	}
	put := c.PutStream
	if u.isTar {
		put = c.PutTarStream
	}
	transfer, done := u.wait.watch("put", 0, !isTerminal(file))
	defer done()
	pin, err := put(ctx, source, u.options.PutOptions, transfer)
	switch name := fault.Printable(file.Name()); {
	case errors.Is(err, tree.ErrChanged):
		err = fmt.Errorf("%s changed while it was read, so nothing was pinned; try again when nothing writes to it", name)
	case err == nil && u.path != "-" && watched != nil && watched.Displaced():
		err = fmt.Errorf("%s was deleted, moved or replaced while it was read; what it held before is pinned", name)
	}
	return pin, tree.Unreadable(err)
}

// openInput opens a file, or for "-" returns standard input.
func openInput(path string) (*os.File, error) {
	if path != "-" {
		file, err := os.Open(path)
		return file, tree.Unreadable(err)
	}
	if isTerminal(os.Stdin) {
		warn("reading from the terminal; end with Ctrl-D")
	}
	return os.Stdin, nil
}
