package client

import (
	"context"
	"errors"
	"io"
	"math"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// GetStream is Get for a file, and GetTar for a folder, but waits out an outage. The caller must
// close the result.
func (c *Client) GetStream(ctx context.Context, ref string, o Transfer) (io.ReadCloser, error) {
	ctx, ref, object, err := c.locate(ctx, ref)
	if err != nil {
		return nil, err
	}
	t := c.newTransfer(ctx, o, false)
	var r io.ReadCloser
	if object.Type == api.TypeDirectory {
		r, err = t.openTar(ref)
	} else {
		r, err = t.openFile(ref, 0, object.Size)
	}
	if err != nil {
		return nil, t.end(err)
	}
	return &transferReader{counted{Reader: r, count: t.progress}, r, t}, nil
}

type transferReader struct {
	counted
	closer io.Closer
	t      *transfer
}

func (r *transferReader) Read(p []byte) (int, error) {
	n, err := r.counted.Read(p)
	if err != nil {
		err = r.t.end(err)
	}
	return n, err
}

func (r *transferReader) Close() error { return errors.Join(r.t.end(nil), r.closer.Close()) }

// fileReader reads a file from offset on, across outages.
type fileReader struct {
	t       *transfer
	ref     string
	offset  int64
	body    io.ReadCloser // nil between connections
	retrier retrier
}

// openFile begins the transfer, once the first byte is at hand.
func (t *transfer) openFile(ref string, offset, size int64) (*fileReader, error) {
	r := &fileReader{t: t, ref: ref, offset: offset}
	if err := r.connect(); err != nil {
		return nil, err
	}
	t.begin(size-offset < smallBytes)
	return r, nil
}

func (r *fileReader) connect() (err error) {
	r.body, err = r.t.client.Load().getRange(r.t.ctx, r.ref, r.offset, math.MaxInt64, r.t.Wait > 0)
	return err
}

func (r *fileReader) Read(p []byte) (n int, err error) {
	for {
		if r.body == nil {
			err = r.connect()
		}
		if err == nil {
			n, err = r.body.Read(p)
		}
		if r.offset += int64(n); n > 0 {
			r.t.advance()
		}
		if err == nil || err == io.EOF { //nolint:errorlint // a download wraps no EOF
			return n, err
		}
		if r.body != nil {
			r.body.Close()
			r.body = nil
		}
		if err = r.retrier.pause(r.t.ctx, r.t, err); err != nil {
			return 0, err
		}
	}
}

// Close leaves it to the end of the transfer to end the request.
func (r *fileReader) Close() error { return nil }

// tarJoiner makes one tar stream out of those that it takes to get a whole folder.
type tarJoiner struct {
	t    *transfer
	ref  string
	out  *tree.Writer
	done tree.Holdings
}

func (t *transfer) openTar(ref string) (io.ReadCloser, error) {
	body, err := t.client.Load().GetTar(t.ctx, ref)
	if err != nil {
		return nil, err
	}
	t.begin(false)
	r, w := io.Pipe()
	j := &tarJoiner{t: t, ref: ref, out: tree.NewWriter(w)}
	go func() {
		err := j.join(body)
		if err != nil {
			j.out.Abort()
		}
		w.CloseWithError(err)
	}()
	return r, nil
}

func (j *tarJoiner) join(first io.ReadCloser) error {
	err := j.t.retry(j.t.ctx, func(c *Client) (err error) {
		body := first
		if first = nil; body == nil {
			if body, err = c.rest(j.t.ctx, j.ref, "tar", j.done.List()); err != nil {
				return err
			}
		}
		defer body.Close()
		return j.copy(tree.NewReader(body))
	})
	if lasting, ok := errors.AsType[lastingError](err); ok {
		err = lasting.cause
	}
	if errors.Is(err, ErrInvalid) || errors.Is(err, ErrNotFound) {
		return newError(fault.Unavailable, "the tar stream was cut short: %s", err.Error())
	} else if err != nil {
		return err
	}
	return j.out.Close()
}

// lastingError is a failure that has had its retries.
type lastingError struct{ cause error }

func (e lastingError) Error() string { return e.cause.Error() }

func (j *tarJoiner) copy(in *tree.Reader) error {
	for {
		e, err := in.Next()
		if err == io.EOF { //nolint:errorlint // a wrapped EOF is a source that broke
			return nil
		} else if err != nil {
			return err
		}
		if j.done.Has(e.Path) {
			continue
		}
		if err := j.out.Add(e); err != nil {
			return err
		}
		j.done.AddWhole(e.Path)
		n, err := transport.Copy(j.out, &counted{Reader: in, count: func(int64) { j.t.moves.Add(1) }})
		if isPassing(err) && n < e.Size {
			// The file's header has gone out, so its rest must come before anything else.
			if _, err := transport.Copy(j.out, &fileReader{t: j.t, ref: j.ref + "/" + e.Path, offset: n}); err != nil {
				return lastingError{err}
			}
		}
		if j.t.advance(); err != nil {
			return err
		}
	}
}
