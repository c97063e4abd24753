package client

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
)

// QuoteName returns a pin's name as it is written in a reference. Most names stay as they are.
// One that could be read as something else, such as a CID or a path, gets the prefix "name:"
// and %XX escapes.
func QuoteName(name string) string { return names.Quote(name) }

// Versions returns the pins of exactly that name, the oldest first. There may be none.
func (c *Client) Versions(ctx context.Context, name string) ([]api.Pin, error) {
	page, err := call[api.Pins](ctx, c, http.MethodGet, "/v1/versions", url.Values{"name": {name}})
	if !errors.Is(err, ErrNotFound) {
		return page.Pins, err
	}
	// An older gateway lacks that route.
	for pin, err := range c.Pins(ctx) {
		if err != nil {
			return nil, err
		}
		if pin.Name == name {
			page.Pins = append(page.Pins, pin)
		}
	}
	slices.SortFunc(page.Pins, func(a, b api.Pin) int { return cmp.Or(a.Created.Compare(b.Created), cmp.Compare(a.Pin, b.Pin)) })
	return page.Pins, nil
}

// Resolve turns a reference into "CID" or "CID/PATH". A reference is whatever ParseRef takes,
// or NAME[@WHEN][/PATH]. NAME is a pin's name, as QuoteName gives it. WHEN is a date such as
// 2031-12-31 or 2031-12-31T18:00, in local time unless it names a zone, and selects the latest
// version that there was at its end. Without it the latest of all is meant.
//
// Every method that takes a reference resolves it. Resolve it yourself if several calls must
// read the same version.
func (c *Client) Resolve(ctx context.Context, ref string) (string, error) {
	resolved, _, err := c.resolve(ctx, ref)
	return resolved, err
}

// resolve also returns the pin, if the reference was a name.
func (c *Client) resolve(ctx context.Context, ref string) (_ string, pin api.Pin, err error) {
	root, path, ok := cutCID(ref)
	if !ok {
		if c.token == "" {
			return "", pin, newError(fault.Malformed, "%.80q is not a CID, and looking up a name needs the API token", ref)
		}
		if pin, path, err = c.finder(ctx).ToRead(ref); err != nil {
			return "", pin, asError(err)
		}
		root = pin.CID
	}
	root, path, err = checkPath(root, path)
	return strings.TrimSuffix(root+"/"+path, "/"), pin, err
}

// PruneOptions says which versions a prune keeps. Set KeepLast, KeepWithin or both: a version
// that either keeps stays.
type PruneOptions struct {
	KeepLast   int
	KeepWithin time.Duration
	// DryRun only reports what would be removed.
	DryRun bool
}

// Prune removes old versions of a name. The latest always stays, and so does one that is retained.
func (c *Client) Prune(ctx context.Context, name string, o PruneOptions) (api.Pruned, error) {
	query := url.Values{"name": {name}, "dry-run": {strconv.FormatBool(o.DryRun)}}
	if o.KeepLast != 0 {
		query.Set("keep-last", strconv.Itoa(o.KeepLast))
	}
	if o.KeepWithin != 0 {
		query.Set("keep-within", o.KeepWithin.String())
	}
	return call[api.Pruned](ctx, c, http.MethodPost, "/v1/prune", query)
}

func (c *Client) finder(ctx context.Context) names.Finder {
	return names.Finder{Zone: time.Local, Versions: func(name string) ([]api.Pin, error) { return c.Versions(ctx, name) }}
}

// asError gives an error of package names the type that this package promises.
func asError(err error) error {
	if _, ok := errors.AsType[*Error](err); ok || fault.KindOf(err) == fault.Other {
		return err
	}
	return newError(fault.KindOf(err), "%w", err)
}
