// Package client talks to an avidp2p gateway over its HTTP API.
//
// Objects stream in from an io.Reader and out through an io.Reader or an
// io.ReaderAt, so none has to fit in memory. A read ends with io.EOF only after
// the last byte: a transfer that was cut short is resumed or reported.
//
// The gateway checks every byte against its CID, and the client trusts it to.
// Use a gateway of your own.
package client

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/transport"
)

const (
	// Room for the check of a very large object, yet a bound on a wrong server.
	maxJSONBytes = 1 << 30
	// An error is a few sentences.
	maxProblemBytes = 64 << 10
)

// Client is a connection to one gateway. It is safe for concurrent use.
type Client struct {
	base  string
	token string
	http  *http.Client
}

// New returns a client of the gateway at address, such as
// "http://127.0.0.1:7400". The token is the text of api.token in that node's
// home, and may be empty to read only unencrypted objects.
func New(address, token string) (*Client, error) { return NewWithHTTP(address, token, nil) }

// NewWithHTTP is New with the caller's own HTTP client, for a proxy, a private certificate
// authority or tracing. Its Timeout covers whole transfers, so leave that zero and use
// contexts. Redirects are not followed, whatever it says. Nil stands for the default.
func NewWithHTTP(address, token string, httpClient *http.Client) (*Client, error) {
	base, err := transport.ParseURL(address)
	if err != nil {
		return nil, newError(fault.Malformed, "%w", err)
	}
	token = strings.TrimSpace(token)
	if strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, newError(fault.Malformed, "the API token must be one word of ASCII, as in the file api.token")
	}
	own := transport.For(base.Hostname())
	if httpClient != nil {
		noRedirect := own.CheckRedirect
		*own = *httpClient
		own.CheckRedirect = noRedirect
	}
	return &Client{base: base.String(), token: token, http: own}, nil
}

// URL returns the gateway's address, without a closing slash.
func (c *Client) URL() string { return c.base }

// Close closes idle connections. It does not disturb calls in progress.
func (c *Client) Close() { c.http.CloseIdleConnections() }

// request takes a path that is already escaped.
func (c *Client) request(ctx context.Context, method, path string, query url.Values, body io.Reader) (*http.Request, error) {
	if len(query) > 0 {
		path += "?" + query.Encode()
	}
	request, err := http.NewRequestWithContext(ctx, method, c.base+path, body)
	if err == nil && c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	return request, err
}

// roundTrip turns every status but 2xx into an error.
func (c *Client) roundTrip(request *http.Request) (*http.Response, error) {
	response, err := c.http.Do(request)
	if err != nil {
		return nil, c.lost(request.Context(), err)
	}
	if response.StatusCode/100 != 2 {
		defer response.Body.Close()
		return nil, c.refusal(response)
	}
	return response, nil
}

func decode[T any](c *Client, request *http.Request) (T, error) {
	var value, zero T
	response, err := c.do(request)
	if err != nil {
		return zero, err
	}
	defer response.Body.Close()
	if response.StatusCode == http.StatusNoContent {
		return zero, nil
	}
	text, err := io.ReadAll(io.LimitReader(response.Body, maxJSONBytes))
	if err != nil {
		return zero, c.lost(request.Context(), err)
	}
	if err := json.Unmarshal(text, &value); err != nil {
		return zero, newError(fault.Other, "%s does not answer like an avidp2p gateway (%w); check the address", c.base, err)
	}
	return value, nil
}

func call[T any](ctx context.Context, c *Client, method, path string, query url.Values) (T, error) {
	request, err := c.request(ctx, method, path, query, nil)
	if err != nil {
		return *new(T), err
	}
	return decode[T](c, request)
}

func post[Out, In any](ctx context.Context, c *Client, path string, in In) (Out, error) {
	body, err := json.Marshal(in)
	request, requestErr := c.request(ctx, http.MethodPost, path, nil, bytes.NewReader(body))
	if err := errors.Join(err, requestErr); err != nil {
		return *new(Out), err
	}
	request.Header.Set("Content-Type", "application/json")
	return decode[Out](c, request)
}
