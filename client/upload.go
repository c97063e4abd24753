package client

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/keyguard"
	"github.com/avidp2p/avidp2p/internal/tree"
)

const (
	// Less than this is not worth resuming, and goes in one request.
	smallBytes = 1 << 20
	// A stream that takes longer to get that far is told meanwhile if it could not be stored.
	slowStartTime = time.Second
)

// PathOptions is for PutFile and PutDir.
type PathOptions struct {
	PutOptions
	Transfer
	// Exclude holds patterns of paths that PutDir leaves out. docs/directories.md has their rules.
	Exclude []string
	// Home is a node's home whose keys and token must not be stored, beside the user's default one.
	Home string
}

// PutFile stores a local file. Repeated after a failure, it sends only what the gateway lacks.
// It pins nothing if the file changes while it is read, or if it holds a node's keys.
//
// If the file is deleted or replaced meanwhile, PutFile returns both the pin and an error.
func (c *Client) PutFile(ctx context.Context, path string, o PathOptions) (api.Pin, error) {
	file, info, err := c.openPath(path, o)
	if err != nil {
		return api.Pin{}, err
	}
	defer file.Close()
	if info.IsDir() {
		return api.Pin{}, newError(fault.Malformed, "%s is a folder, which PutDir stores", path)
	} else if !info.Mode().IsRegular() {
		return c.PutStream(ctx, file, o.PutOptions, o.Transfer)
	}
	// Files in /proc and /sys claim small sizes that are not theirs.
	if o.Size = 0; info.Size() > int64(os.Getpagesize()) {
		o.Size = info.Size()
	}
	watched := tree.Watch(file, info)
	var pin api.Pin
	if o.Size < smallBytes {
		pin, err = c.Put(ctx, watched, o.PutOptions)
	} else {
		pin, err = c.send(ctx, o.PutOptions, o.Transfer, origin{
			name: localName(path), repeatable: true,
			stamp: func(string) string { return tree.StampFile(path) },
			open: func(context.Context) (io.ReadCloser, error) {
				_, err := file.Seek(0, io.SeekStart)
				return io.NopCloser(watched), err
			},
		})
	}
	switch name := fault.Printable(path); {
	case errors.Is(err, tree.ErrChanged):
		err = fmt.Errorf("%s changed while it was read, so nothing was pinned; try again when nothing writes to it", name)
	case err == nil && watched.Displaced():
		err = fmt.Errorf("%s was deleted, moved or replaced while it was read; what it held before is pinned", name)
	}
	return pin, tree.Unreadable(err)
}

func (c *Client) openPath(path string, o PathOptions) (*os.File, fs.FileInfo, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, nil, tree.Unreadable(err)
	}
	info, err := file.Stat()
	if err == nil {
		err = keyguard.New(o.Home).Refuse(path, file, info)
	}
	if err != nil {
		file.Close()
		return nil, nil, tree.Unreadable(err)
	}
	return file, info, nil
}

// localName tells this machine's files from those of the gateway's other clients.
func localName(path string) string {
	host, _ := os.Hostname() // without one, uploads of the same path and name share their pieces
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	return host + ":" + path
}

// PutDir stores a local folder as a directory. It reads every file, but sends only what neither
// the last version of the same name nor an earlier, failed call has stored.
//
// It leaves out nodes' keys, and whatever cannot be read or changes meanwhile, and tells Log of
// each. After any but the first kind, it returns both the pin of the rest and an error.
func (c *Client) PutDir(ctx context.Context, dir string, o PathOptions) (api.Pin, error) {
	excludes, err := tree.ParseExcludes(dir, o.Exclude)
	if err != nil {
		return api.Pin{}, err
	}
	file, info, err := c.openPath(dir, o)
	if err != nil {
		return api.Pin{}, err
	}
	if file.Close(); !info.IsDir() {
		return api.Pin{}, newError(fault.Malformed, "%s is not a folder; PutFile stores a file", dir)
	}
	o.Size = 0
	t := c.newTransfer(ctx, o.Transfer, true)
	var said sync.Map // a second run meets the same things again
	say := func(message string) {
		if _, again := said.LoadOrStore(message, true); !again {
			t.log("%s", message)
		}
	}
	from := origin{name: localName(dir), directory: true, repeatable: true}
	from.stamp = func(path string) string {
		if path == "" {
			return tree.StampSmallFiles(dir, excludes, smallBytes)
		}
		return tree.StampFile(filepath.Join(dir, path))
	}
	var latest atomic.Pointer[atomic.Int64]
	from.open = func(ctx context.Context) (io.ReadCloser, error) {
		packed, w := io.Pipe()
		count := new(atomic.Int64)
		latest.Store(count)
		go func() {
			w.CloseWithError(tree.Pack(ctx, w, dir, keyguard.New(o.Home).Filter(excludes, say), func(problem error) {
				if say(problem.Error()); !errors.Is(problem, tree.ErrGrown) {
					count.Add(1)
				}
			}))
		}()
		return packed, nil
	}
	pin, err := t.send(o.PutOptions, from)
	if err != nil {
		return api.Pin{}, err
	}
	problems := latest.Load().Load()
	switch problems {
	case 0:
		return pin, nil
	case 1:
		return pin, fmt.Errorf("the rest of %s is pinned, after 1 problem named above", fault.Printable(dir))
	}
	return pin, fmt.Errorf("the rest of %s is pinned, after %d problems named above", fault.Printable(dir), problems)
}

// PutStream is Put that waits out an outage. Repeated with the same bytes after a failure, it
// reads them all and sends only what the gateway lacks.
func (c *Client) PutStream(ctx context.Context, r io.Reader, o PutOptions, t Transfer) (api.Pin, error) {
	return c.putStream(ctx, r, o, t, false)
}

// PutTarStream is PutStream for a tar stream, which it stores as PutDir would store its contents.
func (c *Client) PutTarStream(ctx context.Context, r io.Reader, o PutOptions, t Transfer) (api.Pin, error) {
	return c.putStream(ctx, r, o, t, true)
}

func (c *Client) putStream(ctx context.Context, r io.Reader, o PutOptions, t Transfer, directory bool) (api.Pin, error) {
	r = &source{r: watchFile(r, o.Size), size: o.Size}
	start, err := c.readStart(ctx, r, o)
	if err != nil {
		return api.Pin{}, err
	}
	if len(start) < smallBytes {
		return c.upload(ctx, bytes.NewReader(start), o, formatOf(directory))
	}
	// Nothing shows that a stream which comes again is untouched, so each call has its own stamp.
	stamp := rand.Text()
	return c.send(ctx, o, t, origin{
		name: fmt.Sprintf("stream:%x", blake3.Sum256(start)), directory: directory,
		stamp: func(string) string { return stamp },
		open: func(context.Context) (io.ReadCloser, error) {
			return io.NopCloser(io.MultiReader(bytes.NewReader(start), r)), nil
		},
	})
}

func formatOf(directory bool) string {
	if directory {
		return "tar"
	}
	return "raw"
}

// readStart returns up to smallBytes of a stream, by which a repeated upload is recognised.
func (c *Client) readStart(ctx context.Context, r io.Reader, o PutOptions) ([]byte, error) {
	var start bytes.Buffer
	read := make(chan error, 1)
	go func() {
		_, err := start.ReadFrom(io.LimitReader(r, smallBytes))
		read <- err
	}()
	for slow := time.After(slowStartTime); ; {
		select {
		case err := <-read:
			return start.Bytes(), err
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-slow:
			if _, err := c.openUpload(ctx, o, origin{}); err != nil && !errors.Is(err, ErrNotFound) {
				return nil, err
			}
		}
	}
}
