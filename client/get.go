package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"net/http"
	"net/url"
	"sync"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// A download gives up after so many connections in a row that bring no byte.
const maxFruitless = 2

// Stat describes what ref names. Here and below, ref is whatever Resolve takes.
func (c *Client) Stat(ctx context.Context, ref string) (api.Object, error) {
	ctx, path, err := c.route(ctx, "/v1/objects", ref)
	if err != nil {
		return api.Object{}, err
	}
	return call[api.Object](ctx, c, http.MethodGet, path, nil)
}

// List yields the entries of a folder in byte order of their names. It ends at the
// first error.
func (c *Client) List(ctx context.Context, ref string) iter.Seq2[api.Entry, error] {
	return c.entries(ctx, blobsPath, ref, "format", "json")
}

// Find yields the entries at any depth below a folder whose names hold text, in any case.
// Each is named by its path from that folder. It ends at the first error.
func (c *Client) Find(ctx context.Context, ref, text string) iter.Seq2[api.Entry, error] {
	return c.entries(ctx, "/v1/matches", ref, "text", text)
}

// entries pages through a route that answers with a listing, and takes one more parameter.
func (c *Client) entries(ctx context.Context, prefix, ref, parameter, value string) iter.Seq2[api.Entry, error] {
	resolve := sync.OnceValues(func() (path string, err error) {
		ctx, path, err = c.route(ctx, prefix, ref)
		return path, err
	})
	return pages(func(after string) ([]api.Entry, string, error) {
		path, err := resolve()
		if err != nil {
			return nil, "", err
		}
		page, err := call[api.Listing](ctx, c, http.MethodGet, path, url.Values{parameter: {value}, "after": {after}})
		return page.Entries, page.Next, err
	})
}

// Get returns the bytes of a file, which the caller must close. ctx covers the
// whole download. One that breaks off is taken up again where it stopped.
func (c *Client) Get(ctx context.Context, ref string) (io.ReadCloser, error) {
	return c.GetRange(ctx, ref, 0, math.MaxInt64)
}

// GetRange is Get for length bytes from offset on, or as many as the file has from
// there. The gateway fetches only the stripes that hold them.
func (c *Client) GetRange(ctx context.Context, ref string, offset, length int64) (io.ReadCloser, error) {
	return c.getRange(ctx, ref, offset, length, false)
}

func (c *Client) getRange(ctx context.Context, ref string, offset, length int64, resumed bool) (io.ReadCloser, error) {
	ctx, path, err := c.route(ctx, blobsPath, ref)
	if err != nil {
		return nil, err
	}
	if offset < 0 || length <= 0 {
		return nil, newError(fault.Malformed, "cannot read %d bytes from offset %d", length, offset)
	}
	d := &download{client: c, path: path, offset: offset, end: offset + min(length, math.MaxInt64-offset), resumed: resumed}
	d.ctx, d.cancel = context.WithCancel(ctx)
	if err := d.connect(); err != nil {
		d.cancel()
		return nil, err
	}
	return d, nil
}

// Open gives random access to a file, for as long as ctx lasts. Each ReadAt is one
// request, and several may run at once. To read from start to end, Get is faster.
func (c *Client) Open(ctx context.Context, ref string) (*io.SectionReader, error) {
	ctx, ref, err := c.Follow(ctx, ref)
	if err != nil {
		return nil, err
	}
	object, err := c.Stat(ctx, ref)
	if err != nil {
		return nil, err
	}
	if object.Type != api.TypeFile {
		return nil, newError(fault.Malformed, "%s is a %s, not a file", ref, object.Type)
	}
	return io.NewSectionReader(remoteFile{ctx, c, ref}, 0, object.Size), nil
}

type remoteFile struct {
	ctx    context.Context
	client *Client
	ref    string
}

func (f remoteFile) ReadAt(p []byte, offset int64) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	r, err := f.client.GetRange(f.ctx, f.ref, offset, int64(len(p)))
	if err != nil {
		return 0, err
	}
	defer r.Close()
	n, err := io.ReadFull(r, p)
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		err = newError(fault.Other, "%s sent less of %s than it said there is", f.client.base, f.ref)
	}
	return n, err
}

// download reads up to end, over as many connections as that takes. The gateway
// aborts one when a stripe fails, and the next then gets the reason as a status.
type download struct {
	ctx         context.Context
	cancel      context.CancelFunc
	client      *Client
	path        string
	offset, end int64
	body        io.ReadCloser
	fruitless   int
	err         error
	// resumed leaves it to the caller to connect again, once that is of use.
	resumed bool
}

func (d *download) connect() error {
	query := url.Values{"format": {"raw"}}
	if d.resumed {
		query.Set("frugal", "true")
	}
	request, err := d.client.request(d.ctx, http.MethodGet, d.path, query, nil)
	if err != nil {
		return err
	}
	request.Header.Set("Range", fmt.Sprintf("bytes=%d-%d", d.offset, d.end-1))
	response, err := d.client.do(request)
	if err != nil {
		return err
	}
	first, last, size := int64(0), response.ContentLength-1, response.ContentLength
	if response.StatusCode == http.StatusPartialContent {
		_, err = fmt.Sscanf(response.Header.Get("Content-Range"), "bytes %d-%d/%d", &first, &last, &size)
	}
	end := min(d.end, size)
	if err != nil || size < 0 || first != d.offset || last != end-1 || d.body != nil && end != d.end {
		response.Body.Close()
		return newError(fault.Other, "%s did not send the range that was asked for; is a proxy in between changing replies?", d.client.base)
	}
	d.body, d.end = response.Body, end
	return nil
}

func (d *download) Read(p []byte) (int, error) {
	for d.err == nil {
		if d.offset == d.end {
			return 0, io.EOF
		}
		n, err := d.body.Read(p[:min(int64(len(p)), d.end-d.offset)])
		if n > 0 || err == nil {
			d.offset, d.fruitless = d.offset+int64(n), 0
			return n, nil // an error comes again with the next read
		}
		d.body.Close()
		if d.fruitless++; d.fruitless > maxFruitless || d.resumed {
			d.err = d.client.lost(d.ctx, err)
		} else {
			d.err = d.connect()
		}
	}
	return 0, d.err
}

// Close may be called during a Read, and so only ends the request's context.
func (d *download) Close() error {
	d.cancel()
	return nil
}

// GetTar returns a folder with all that is below it as a tar stream, which the
// caller must close.
func (c *Client) GetTar(ctx context.Context, ref string) (io.ReadCloser, error) {
	ctx, path, err := c.route(ctx, blobsPath, ref)
	if err != nil {
		return nil, err
	}
	return c.stream(ctx, path, url.Values{"format": {"tar"}})
}

// GetPartialTar is GetTar, but goes on past what cannot be read. In the place of
// each such file, and of each folder that cannot be listed in full, the stream has
// a symbolic link whose PAX record "AVIDP2P.missing" gives the reason. A file of the
// same name just before that link is void. The stream then ends without an error.
//
// A gateway that is too old for this answers with ErrMalformed.
func (c *Client) GetPartialTar(ctx context.Context, ref string) (io.ReadCloser, error) {
	ctx, path, err := c.route(ctx, blobsPath, ref)
	if err != nil {
		return nil, err
	}
	return c.stream(ctx, path, url.Values{"format": {"partial-tar"}})
}

// stream returns a body that cannot be resumed.
func (c *Client) stream(ctx context.Context, path string, query url.Values) (io.ReadCloser, error) {
	request, err := c.request(ctx, http.MethodGet, path, query, nil)
	if err != nil {
		return nil, err
	}
	return c.streamOf(request)
}

func (c *Client) streamOf(request *http.Request) (io.ReadCloser, error) {
	response, err := c.do(request)
	if err != nil {
		return nil, err
	}
	if response.ContentLength < 0 && response.ProtoMajor == 1 && len(response.TransferEncoding) == 0 {
		response.Body.Close()
		return nil, newError(fault.Other, "%s sends a reply whose end cannot be told from a failure; use HTTP/1.1 all the way", c.base)
	}
	return wholeBody{response.Body, request.Context(), c}, nil
}

type wholeBody struct {
	io.ReadCloser
	ctx    context.Context
	client *Client
}

func (b wholeBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = b.client.lost(b.ctx, err)
	}
	return n, err
}
