package client

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"os"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// PinOptions describes a new pin. The zero value is one without a name.
type PinOptions struct {
	Name string
	// RetainUntil, if set, keeps everyone from removing the pin before then.
	RetainUntil time.Time
}

func (o PinOptions) query() url.Values {
	query := url.Values{}
	if o.Name != "" {
		query.Set("name", o.Name)
	}
	if !o.RetainUntil.IsZero() {
		query.Set("retain-until", o.RetainUntil.UTC().Format(time.RFC3339Nano))
	}
	return query
}

// PutOptions says how to store an object. The zero value takes the node's defaults.
type PutOptions struct {
	// Name and RetainUntil are as in PinOptions.
	Name        string
	RetainUntil time.Time
	// Class is "standard", "compact" or "regenerating".
	Class string
	// Gamma is the storage factor that the regenerating class aims for.
	Gamma float64
	// Encrypt hides the contents and the name from the seats, with the node's key.
	Encrypt bool
	// Size, if positive, is the reader's exact length. It makes the upload cheaper,
	// and any other length an error. So is any change to an *os.File while it is read.
	Size int64
}

// Put stores all of r as one object, and returns once its pin is durable. If r
// fails, nothing is pinned and the error is r's. When Put fails for another reason,
// one last Read of r may still be in progress.
func (c *Client) Put(ctx context.Context, r io.Reader, o PutOptions) (api.Pin, error) {
	return c.upload(ctx, r, o, "raw")
}

// PutTar is Put for a tar stream, which it stores as a directory.
func (c *Client) PutTar(ctx context.Context, r io.Reader, o PutOptions) (api.Pin, error) {
	return c.upload(ctx, r, o, "tar")
}

func (o PutOptions) query() url.Values {
	query := PinOptions{o.Name, o.RetainUntil}.query()
	query.Set("class", o.Class)
	query.Set("encrypt", strconv.FormatBool(o.Encrypt))
	if o.Gamma != 0 {
		query.Set("gamma", strconv.FormatFloat(o.Gamma, 'g', -1, 64))
	}
	return query
}

func (c *Client) upload(ctx context.Context, r io.Reader, o PutOptions, format string) (api.Pin, error) {
	query := o.query()
	query.Set("format", format)
	src := &source{r: watchFile(r, o.Size), size: o.Size}
	request, err := c.request(ctx, http.MethodPut, blobsPath, query, io.NopCloser(src))
	if err != nil {
		return api.Pin{}, err
	}
	if request.ContentLength = o.Size; o.Size <= 0 {
		request.ContentLength = -1
	}

	// net/http waits for a Read that blocks, even once ctx has ended.
	var pin api.Pin
	done := make(chan error, 1)
	go func() {
		var err error
		pin, err = decode[api.Pin](c, request)
		done <- err
	}()
	select {
	case <-ctx.Done():
		return api.Pin{}, ctx.Err()
	case err = <-done:
	}
	if own := src.failure.Load(); own != nil {
		return api.Pin{}, *own
	}
	return pin, err
}

// watchFile makes a regular file of a stated size fail if it changes.
func watchFile(r io.Reader, size int64) io.Reader {
	if file, ok := r.(*os.File); ok && size > 0 {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			return tree.Watch(file, info)
		}
	}
	return r
}

// source keeps the caller's error apart from the network's, and holds a reader to
// its stated size.
type source struct {
	r          io.Reader
	size, read int64
	ended      bool
	failure    atomic.Pointer[error]
}

func (s *source) Read(p []byte) (int, error) {
	if s.ended {
		return 0, io.EOF
	}
	n, err := s.r.Read(p)
	s.read += int64(n)
	if s.size > 0 && s.read == s.size && err == nil {
		// The gateway pins on the last byte, so that waits until it is the last.
		var more int
		more, err = io.ReadFull(s.r, make([]byte, 1))
		s.read += int64(more)
	}
	// A wrapped io.EOF is a failure: that of a reader's own source, say.
	s.ended = errors.Is(err, io.EOF) && errors.Unwrap(err) == nil
	if s.size > 0 && (s.read > s.size || s.ended && s.read < s.size) {
		err, s.ended = newError(fault.Malformed, "the source does not have the %d bytes that it should, so nothing was pinned; did it change?", s.size), false
	}
	if err != nil && !s.ended {
		s.failure.Store(&err)
		return 0, err
	}
	return n, err
}

// WriteTo takes larger steps than net/http would.
func (s *source) WriteTo(w io.Writer) (int64, error) { return transport.Copy(w, s) }
