package client

import (
	"context"
	"net/http"
	"net/url"
	"strings"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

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
