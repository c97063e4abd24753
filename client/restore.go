package client

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"net/http"
	"net/url"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/tree"
)

const restoresPath = "/v1/restores"

// GetOptions is for GetFile and GetDir.
type GetOptions struct {
	Transfer
	// Overwrite replaces a file that is there. In a folder it replaces the files and links of
	// the same names, and leaves all else.
	Overwrite bool
}

// IncompleteError is GetDir's error if parts of a directory cannot be read, or do not fit the
// file system. Dir then holds all the rest.
type IncompleteError = tree.IncompleteError

// MissingEntry is one of those parts. Its Path names it, and its Missing says why.
type MissingEntry = tree.Entry

// GetFile saves a file at path, which appears only once it is whole and on disk. After a failure,
// what has arrived stays in a hidden folder beside it. The same call checks that, and fetches the rest.
func (c *Client) GetFile(ctx context.Context, ref, path string, o GetOptions) (err error) {
	ctx, ref, object, err := c.locate(ctx, ref)
	if err != nil {
		return err
	}
	if object.Type == api.TypeDirectory {
		return newError(fault.Malformed, "%s is a folder, which GetDir restores", fault.Printable(ref))
	}
	file, err := tree.OpenPartialFile(ctx, path, o.Overwrite, fs.FileMode(object.Mode).Perm(), []byte(ref))
	if err != nil {
		return err
	}
	t := c.newTransfer(ctx, o.Transfer, false)
	defer func() { err = t.endRestore(err, file.Close()) }()
	if file.Size() == 0 || file.Size() < object.Size {
		r, err := t.openFile(ref, file.Size(), object.Size)
		if err != nil {
			return err
		}
		if err := file.Fill(&counted{r, file.Size(), t.progress}); err != nil {
			return err
		}
	}
	if file.Size() != object.Size {
		return newError(fault.Other, "%s sent %d bytes of a file that has %d", c.base, file.Size(), object.Size)
	}
	return file.Finish(object.Modified)
}

// locate resolves a name once, since a later version may appear during the transfer.
func (c *Client) locate(ctx context.Context, ref string) (context.Context, string, api.Object, error) {
	ctx, ref, err := c.Follow(ctx, ref)
	if err != nil {
		return ctx, "", api.Object{}, err
	}
	object, err := c.Stat(ctx, ref)
	return ctx, ref, object, err
}

func (t *transfer) endRestore(err error, kept string) error {
	if kept != "" {
		t.log("the same get goes on from what has arrived; to give that up, delete %s", fault.Printable(kept))
	}
	return t.end(err)
}

// GetDir restores a directory, or a folder in one, as the local folder dir. Nothing appears under
// that name before all is on disk. After a failure, what has arrived stays in a hidden folder. The
// same call checks that, and fetches the rest.
func (c *Client) GetDir(ctx context.Context, ref, dir string, o GetOptions) (err error) {
	if ctx, ref, err = c.Follow(ctx, ref); err != nil {
		return err
	}
	restore, err := tree.OpenRestore(ctx, dir, o.Overwrite, []byte(ref))
	if err != nil {
		return err
	}
	t := c.newTransfer(ctx, o.Transfer, false)
	defer func() { err = t.endRestore(err, restore.Close()) }()
	body, err := c.rest(t.ctx, ref, "segments", restore.Have())
	if errors.Is(err, ErrNotFound) {
		restore.Close()
		return t.getWholeDir(ref, dir, o.Overwrite)
	} else if err != nil {
		return err
	}
	t.begin(false)
	if err := t.unpack(ref, restore, body); err != nil {
		return err
	}
	return restore.Finish()
}

// rest returns a folder's tar stream, without what the caller has.
func (c *Client) rest(ctx context.Context, ref, format string, have tree.Have) (io.ReadCloser, error) {
	ctx, path, err := c.route(ctx, restoresPath, ref)
	if err != nil {
		return nil, err
	}
	request, err := c.request(ctx, http.MethodPost, path, url.Values{"format": {format}}, bytes.NewReader(have))
	if err != nil {
		return nil, err
	}
	return c.streamOf(request)
}

// unpack reads streams until one has brought all that can be had. body is the first.
func (t *transfer) unpack(ref string, restore *tree.Restore, body io.ReadCloser) error {
	arrived := func() {
		t.advance()
		t.progress(restore.Bytes())
	}
	for r, again := (retrier{}), false; ; body = nil {
		var err error
		if body == nil {
			body, err = t.client.Load().rest(t.ctx, ref, "segments", restore.Have())
		}
		before := t.advances.Load()
		if err == nil {
			outage, converted := t.outageAtFirstLoss(), t.convertedAtFirstLoss()
			err = restore.Unpack(t.ctx, body, arrived, func(missing error) error { return cmp.Or(outage(missing), converted(missing)) })
			if body.Close(); errors.Is(err, errConverted) {
				continue
			}
		}
		if err == nil {
			// Seats may have been away for just a moment. Only a stream that brings nothing shows
			// that the rest is lost.
			if !restore.MayGetMore() || t.Wait < 0 || !t.sound.Load() || again && t.advances.Load() == before {
				return nil
			}
			again = true
		} else if err := r.pause(t.ctx, t, err); err != nil {
			return err
		}
	}
}

// outageAtFirstLoss returns a check of a stream's notices. In an outage the stream would only go
// on to name all that is left.
func (t *transfer) outageAtFirstLoss() func(error) error {
	asked := t.Wait < 0
	return func(missing error) error {
		if asked || !fault.Unavailable.Is(missing) {
			return nil
		}
		asked = true
		<-t.probed
		return t.outage()
	}
}

// getWholeDir is for a gateway that is too old to send part of a folder.
func (t *transfer) getWholeDir(ref, dir string, overwrite bool) error {
	c := t.client.Load()
	body, err := c.GetPartialTar(t.ctx, ref)
	older := errors.Is(err, ErrMalformed)
	if older {
		body, err = c.GetTar(t.ctx, ref)
	}
	if err == nil {
		defer body.Close()
		err = tree.Extract(t.ctx, &counted{Reader: body, count: t.progress}, dir, overwrite)
	}
	if older && (errors.Is(err, ErrUnavailable) || errors.Is(err, ErrInvalid)) {
		t.log("this daemon is too old to go on past lost files: upgrade it to restore the rest")
	}
	return err
}
