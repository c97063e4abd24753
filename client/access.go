package client

import (
	"context"
	"net/http"
	"net/url"
	"regexp"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// ShareOptions may be left zero.
type ShareOptions struct {
	// Expires is a duration such as "30d", a date, or "never". The default is "7d".
	Expires string
	// Name is what the link's holder sees the file or folder called. The default is its own
	// name or, for a whole object, that of its pin.
	Name string
}

// Share makes a link with which anyone can read the file or folder, and nothing else.
// The link stays with the version that ref means now.
func (c *Client) Share(ctx context.Context, ref string, o ShareOptions) (api.Share, error) {
	ref, err := c.Resolve(ctx, ref)
	if err != nil {
		return api.Share{}, err
	}
	root, path, _ := strings.Cut(ref, "/")
	query := url.Values{"cid": {root}, "path": {path}, "name": {o.Name}, "expires": {o.Expires}}
	share, err := call[api.Share](ctx, c, http.MethodPost, "/v1/shares", query)
	return c.withAddress(share), err
}

// Shares lists the gateway's links that are neither expired nor revoked.
func (c *Client) Shares(ctx context.Context) (api.Shares, error) {
	list, err := call[api.Shares](ctx, c, http.MethodGet, "/v1/shares", nil)
	for i, share := range list.Shares {
		list.Shares[i] = c.withAddress(share)
	}
	return list, err
}

var linkOrID = regexp.MustCompile(`^(?:.*?/s/([a-z2-7]{26})(?:[/?#].*)?|([a-z0-9]+))$`)

// RevokeShare ends a link, which is given by its ID or its URL, and returns it.
func (c *Client) RevokeShare(ctx context.Context, link string) (api.Share, error) {
	match := linkOrID.FindStringSubmatch(strings.TrimSpace(link))
	if match == nil {
		return api.Share{}, newError(fault.Malformed, "%.80q is neither a shared link nor the id of one; `avidp2p share ls` lists both", link)
	}
	share, err := call[api.Share](ctx, c, http.MethodDelete, "/v1/shares/"+match[1]+match[2], nil)
	return c.withAddress(share), err
}

func (c *Client) withAddress(share api.Share) api.Share {
	if strings.HasPrefix(share.URL, "/") {
		share.URL = c.base + share.URL
	}
	return share
}

// CurrentToken describes the client's own token.
func (c *Client) CurrentToken(ctx context.Context) (api.Token, error) {
	return call[api.Token](ctx, c, http.MethodGet, "/v1/token", nil)
}

// CreateToken makes a further token for the gateway. Only its answer has the secret.
func (c *Client) CreateToken(ctx context.Context, r api.TokenRequest) (api.Token, error) {
	return post[api.Token](ctx, c, "/v1/tokens", r)
}

// Tokens lists the gateway's further tokens.
func (c *Client) Tokens(ctx context.Context) (api.Tokens, error) {
	return call[api.Tokens](ctx, c, http.MethodGet, "/v1/tokens", nil)
}

// RemoveToken ends a token, and the links that were made with it.
func (c *Client) RemoveToken(ctx context.Context, name string) (api.TokenRemoval, error) {
	if strings.Trim(name, "./") == "" {
		return api.TokenRemoval{}, newError(fault.Malformed, "%.80q is not a token's name; `avidp2p token ls` lists them", name)
	}
	return call[api.TokenRemoval](ctx, c, http.MethodDelete, "/v1/tokens/"+url.PathEscape(name), nil)
}
