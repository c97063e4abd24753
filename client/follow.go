package client

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strings"
	"sync"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
)

type followedKey struct{}

// followed is a version that was asked for by name. A conversion may replace its pin during a
// read. The copy has the same bytes and paths, so the read goes on there.
type followed struct {
	first api.Pin

	mu  sync.Mutex
	cid string
}

// Follow is Resolve, and also returns a context for the calls that read the result. If the reference
// was a name, and a conversion replaces that version's pin, those calls go on with the new CID.
// Every method that reads does this by itself for a name that it is given.
func (c *Client) Follow(ctx context.Context, ref string) (context.Context, string, error) {
	resolved, pin, err := c.resolve(ctx, ref)
	if err == nil && pin.Name != "" {
		ctx = context.WithValue(ctx, followedKey{}, &followed{first: pin, cid: pin.CID})
	}
	return ctx, resolved, err
}

func (f *followed) current() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.cid
}

// movedFrom reports whether the version now has another CID than one that has failed.
func (f *followed) movedFrom(ctx context.Context, c *Client, failed string) bool {
	versions, _ := c.Versions(ctx, f.first.Name) // without them, the failure stands
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, pin := range slices.Backward(versions) {
		if names.Origin(pin) == names.Origin(f.first) {
			f.cid = pin.CID
			break
		}
	}
	return f.cid != failed
}

// isGone reports whether an error is what the unpinning of an object causes.
func isGone(err error) bool {
	return errors.Is(err, ErrNotFound) || errors.Is(err, ErrInvalid) || fault.NotFound.Is(err) || fault.Invalid.Is(err)
}

// do is roundTrip, for wherever a followed version is by now.
func (c *Client) do(request *http.Request) (*http.Response, error) {
	ctx := request.Context()
	f, _ := ctx.Value(followedKey{}).(*followed)
	if f == nil || !strings.Contains(request.URL.Path, "/"+f.first.CID) {
		return c.roundTrip(request)
	}
	for again := false; ; again = true {
		cid, next := f.current(), request.Clone(ctx)
		next.URL.Path = strings.Replace(next.URL.Path, f.first.CID, cid, 1)
		next.URL.RawPath = strings.Replace(next.URL.RawPath, f.first.CID, cid, 1)
		if again && request.GetBody != nil {
			next.Body, _ = request.GetBody() // it is in memory
		}
		response, err := c.roundTrip(next)
		if again || !isGone(err) || !f.movedFrom(ctx, c, cid) {
			return response, err
		}
	}
}

// convertedAtFirstLoss returns a check of a stream's notices, which ends the stream if they come
// from a conversion. The next one then asks for the copy.
func (t *transfer) convertedAtFirstLoss() func(error) error {
	f, _ := t.ctx.Value(followedKey{}).(*followed)
	if f == nil {
		return func(error) error { return nil }
	}
	asked, cid := false, f.current()
	return func(missing error) error {
		if asked || !isGone(missing) {
			return nil
		}
		if asked = true; f.movedFrom(t.ctx, t.client.Load(), cid) {
			return errConverted
		}
		return nil
	}
}

var errConverted = errors.New("the pin has been converted")
