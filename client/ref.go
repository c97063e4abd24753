package client

import (
	"context"
	"net/url"
	"strings"

	"github.com/ipfs/go-cid"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/names"
)

const (
	blobsPath = "/v1/blobs"
	// The longest spelling of a CID is base2, at 289 characters.
	maxCIDText = 300
)

// ParseRef splits a reference to an object into its CID, in base32, and a path
// within it, which is "" for the object itself. A reference is "CID" or
// "CID/PATH", with the CID in any multibase, or a gateway's URL for either. Of a
// URL only the path counts: the client never contacts the host that it names.
// For a pin's name, see Client.Resolve.
func ParseRef(ref string) (root, path string, err error) {
	if root, path, ok := cutCID(ref); ok {
		return checkPath(root, path)
	}
	return "", "", newError(fault.Malformed, "%.80q is not a CID, CID/PATH or a gateway's URL for one; `avidp2p pin ls` lists your CIDs", ref)
}

func cutCID(ref string) (root, path string, ok bool) {
	text := strings.TrimLeft(ref, " \t\r\n")
	if root, path, ok := splitRef(text); ok || strings.HasPrefix(text, names.Prefix) {
		return root, path, ok
	}
	if _, escaped, isURL := strings.Cut(strings.TrimSpace(text), blobsPath+"/"); isURL {
		escaped, _, _ = strings.Cut(escaped, "#")
		escaped, _, _ = strings.Cut(escaped, "?")
		if text, err := url.PathUnescape(escaped); err == nil {
			return splitRef(text)
		}
	}
	return "", "", false
}

// splitRef tries every slash, because a CID in base64 may hold some itself.
func splitRef(text string) (root, path string, ok bool) {
	for end := 1; end <= min(len(text), maxCIDText); end++ {
		if end < len(text) && text[end] != '/' {
			continue
		}
		if parsed, err := cid.Decode(strings.TrimSpace(text[:end])); err == nil {
			return parsed.String(), text[end:], true
		}
	}
	return "", "", false
}

func checkPath(root, path string) (string, string, error) {
	var parts []string
	for name := range strings.SplitSeq(path, "/") {
		switch name {
		case "", ".":
		case "..":
			return "", "", newError(fault.Malformed, "a path within an object may not hold \"..\"")
		default:
			parts = append(parts, name)
		}
	}
	return root, strings.Join(parts, "/"), nil
}

// route returns the escaped path of ref under prefix.
func route(prefix, ref string) (string, error) {
	root, path, err := ParseRef(ref)
	if err != nil || path == "" {
		return prefix + "/" + root, err
	}
	return prefix + "/" + root + "/" + strings.ReplaceAll(url.PathEscape(path), "%2F", "/"), nil
}

// route is the function of that name for a reference that may be a name. Its context is Follow's.
func (c *Client) route(ctx context.Context, prefix, ref string) (context.Context, string, error) {
	ctx, ref, err := c.Follow(ctx, ref)
	if err != nil {
		return ctx, "", err
	}
	path, err := route(prefix, ref)
	return ctx, path, err
}

// rootRoute is route for the calls that take only a whole object.
func (c *Client) rootRoute(ctx context.Context, prefix, ref string) (string, error) {
	ref, err := c.Resolve(ctx, ref)
	if err != nil {
		return "", err
	}
	root, path, err := ParseRef(ref)
	if path != "" {
		return "", newError(fault.Malformed, "this takes a whole object: leave out /%s", path)
	}
	return prefix + "/" + root, err
}
