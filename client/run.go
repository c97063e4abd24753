package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/tree"
)

const (
	uploadsPath = "/v1/uploads"
	// A run ends in a conflict if something that it counted on has been unpinned. The next one
	// sends that, so it takes bad luck to need a third.
	maxRuns = 4
	// Telling the gateway that an upload is given up only frees its space sooner.
	abortTimeout = 5 * time.Second
)

// origin is what an upload reads.
type origin struct {
	// name lets the gateway find what an earlier call has stored.
	name string
	// directory means that open returns a tar stream, and repeatable that it can be called again.
	directory, repeatable bool
	open                  func(context.Context) (io.ReadCloser, error)
	// stamp returns something that changes whenever a file does, or for "" the pack or the whole.
	stamp func(path string) string
}

func (c *Client) openUpload(ctx context.Context, o PutOptions, from origin) (api.Upload, error) {
	query := o.query()
	if from.name != "" {
		query.Set("source", fmt.Sprintf("%x", blake3.Sum256([]byte(from.name))))
	}
	if from.directory {
		query.Set("type", api.TypeDirectory)
	}
	return call[api.Upload](ctx, c, http.MethodPost, uploadsPath, query)
}

// DiscardUploads gives up the interrupted uploads that the gateway keeps for resuming, and so frees
// their space now. It spares only those that are sending at this moment.
func (c *Client) DiscardUploads(ctx context.Context) (api.Discarded, error) {
	return call[api.Discarded](ctx, c, http.MethodDelete, uploadsPath, nil)
}

func (c *Client) send(ctx context.Context, o PutOptions, t Transfer, from origin) (api.Pin, error) {
	return c.newTransfer(ctx, t, true).send(o, from)
}

// send makes as many runs as it takes, and ends the transfer.
func (t *transfer) send(o PutOptions, from origin) (pin api.Pin, err error) {
	defer func() { err = t.end(err) }()
	upload, err := t.client.Load().openUpload(t.ctx, o, from)
	if errors.Is(err, ErrNotFound) {
		return t.sendWhole(o, from)
	} else if err != nil {
		return api.Pin{}, err
	}
	t.begin(false)
	for runs := 1; ; runs++ {
		if pin, err = t.run(o, from, upload); !fault.Conflict.Is(err) || !from.repeatable || runs == maxRuns {
			break
		}
		err = t.retry(t.ctx, func(c *Client) error {
			next, err := c.openUpload(t.ctx, o, from)
			if err == nil {
				upload = next
			}
			return err
		})
		if err != nil {
			break
		}
	}
	_, unreadable := errors.AsType[*fs.PathError](err) // as when a disk is unplugged for a while
	switch {
	case err == nil:
	case t.ctx.Err() == nil && !isPassing(err) && !fault.Conflict.Is(err) && !unreadable:
		ctx, cancel := context.WithTimeout(t.ctx, abortTimeout)
		defer cancel()
		_, _ = call[struct{}](ctx, t.client.Load(), http.MethodDelete, uploadPath(upload), nil)
	case t.advances.Load() > 0:
		t.log("the gateway keeps what has been stored for %.0f hours; the same put goes on from there", stripe.DraftLife.Hours())
	}
	return pin, err
}

func uploadPath(upload api.Upload) string { return uploadsPath + "/" + url.PathEscape(upload.ID) }

// sendWhole is for a gateway that is too old to take pieces.
func (t *transfer) sendWhole(o PutOptions, from origin) (api.Pin, error) {
	r, err := from.open(t.ctx)
	if err != nil {
		return api.Pin{}, err
	}
	defer r.Close()
	return t.client.Load().upload(t.ctx, &counted{Reader: r, count: t.progress}, o, formatOf(from.directory))
}

// counted tells how much has been read so far.
type counted struct {
	io.Reader
	bytes int64
	count func(int64)
}

func (c *counted) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.bytes += int64(n)
	c.count(c.bytes)
	return n, err
}

// run reads the origin once, sends the pieces that the gateway lacks, and has it pin the result.
func (t *transfer) run(o PutOptions, from origin, upload api.Upload) (api.Pin, error) {
	s, err := newSender(t, upload, o, from.stamp)
	if err != nil {
		return api.Pin{}, err
	}
	defer s.cancel(nil)
	r, err := from.open(s.ctx)
	if err != nil {
		return api.Pin{}, err
	}
	defer r.Close()
	// The reading has a goroutine of its own, because a stream may block for ever.
	type result struct {
		pin api.Pin
		err error
	}
	done := make(chan result, 1)
	go func() {
		pin, err := s.all(&counted{Reader: r, count: t.progress}, o, from.directory)
		done <- result{pin, err}
	}()
	select {
	case r := <-done:
		if r.err != nil {
			r.err = cmp.Or(context.Cause(s.ctx), r.err)
		}
		return r.pin, r.err
	case <-s.ctx.Done():
	}
	if from.repeatable {
		r.Close()
		<-done // the next run must have the file to itself
	}
	return api.Pin{}, cmp.Or(t.ctx.Err(), context.Cause(s.ctx))
}

func (s *sender) all(r io.Reader, o PutOptions, directory bool) (pin api.Pin, err error) {
	m := new(manifest)
	defer m.close()
	if directory {
		err = s.readTree(m, tree.NewReader(r))
	} else {
		whole := s.content("", o.Size, false)
		if err = whole.readAll(&source{r: r, size: o.Size}); err == nil {
			err = m.add(api.Item{Type: api.ItemEnd, Size: whole.size}, whole.pieces)
		}
	}
	if err == nil {
		err = s.drain()
	}
	if err != nil {
		return api.Pin{}, err
	}
	err = s.t.retry(s.ctx, func(c *Client) error {
		body := m.open()
		defer body.Close()
		request, err := c.request(s.ctx, http.MethodPost, uploadPath(s.upload), PinOptions{o.Name, o.RetainUntil}.query(), body)
		if err == nil {
			request.Header.Set("Content-Type", "application/jsonl")
			pin, err = decode[api.Pin](c, request)
		}
		return err
	})
	return pin, err
}

// readTree holds a large file's item back until the next entry, which may be a notice that voids it.
func (s *sender) readTree(m *manifest, in *tree.Reader) error {
	pack := s.content("", 0, true)
	var large *content
	var largeItem api.Item
	for {
		e, err := in.Next()
		if err != nil && err != io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			return err
		}
		if large != nil && (e.Missing == nil || e.Path != large.path) {
			if err := m.add(largeItem, large.pieces); err != nil {
				return err
			}
		}
		if large = nil; err != nil {
			break
		}
		item := itemOf(e)
		if item.Type == api.TypeFile && e.Size >= s.upload.LargeBytes {
			large, largeItem = s.content(e.Path, e.Size, false), item
			err = large.readAll(in)
		} else if err = m.add(item, nil); err == nil && e.Size > 0 {
			err = pack.read(in)
		}
		if err != nil {
			return err
		}
	}
	if err := pack.finish(); err != nil {
		return err
	}
	return m.add(api.Item{Type: api.ItemEnd, Size: pack.size}, pack.pieces)
}

func itemOf(e tree.Entry) api.Item {
	item := api.Item{
		Type: api.TypeFile, Path: []byte(e.Path), Mode: tree.UnixMode(e.Mode), Size: e.Size,
		Seconds: e.ModTime.Unix(), Nanos: uint32(e.ModTime.Nanosecond()),
	}
	switch {
	case e.Missing != nil:
		return api.Item{Type: api.ItemMissing, Path: item.Path}
	case e.SameAs != "":
		item.Type, item.Target = api.ItemHardLink, []byte(e.SameAs)
	case e.Mode.IsDir():
		item.Type = api.TypeDirectory
	case e.Mode&fs.ModeSymlink != 0:
		item.Type, item.Target = api.TypeSymlink, []byte(e.Target)
	}
	return item
}
