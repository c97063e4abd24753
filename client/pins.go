package client

import (
	"context"
	"io"
	"iter"
	"net/http"
	"net/url"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/sign"
)

const pinsPath = "/v1/pins"

// Pins yields all of the node's pins, ordered by CID. It ends at the first error.
func (c *Client) Pins(ctx context.Context) iter.Seq2[api.Pin, error] {
	return pages(func(after string) ([]api.Pin, string, error) {
		page, err := call[api.Pins](ctx, c, http.MethodGet, pinsPath, url.Values{"after": {after}})
		return page.Pins, page.Next, err
	})
}

func pages[T any](fetch func(after string) (items []T, next string, err error)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for after := ""; ; {
			items, next, err := fetch(after)
			if err != nil {
				yield(*new(T), err)
				return
			}
			for _, item := range items {
				if !yield(item, nil) {
					return
				}
			}
			if after = next; after == "" {
				return
			}
		}
	}
}

// Pin pins an object that the swarm already holds, whoever wrote it.
func (c *Client) Pin(ctx context.Context, cid string, o PinOptions) (api.Pin, error) {
	path, err := c.rootRoute(ctx, pinsPath, cid)
	if err != nil {
		return api.Pin{}, err
	}
	return call[api.Pin](ctx, c, http.MethodPut, path, o.query())
}

// Unpin removes one pin by its id, or all of the node's pins of a CID. The swarm
// then deletes whatever no other pin holds.
//
// It also takes a name that has one version, or NAME@WHEN if exactly one version was made
// within WHEN. It never chooses among several. That removes the version's converted copies too.
func (c *Client) Unpin(ctx context.Context, cidOrPin string) error {
	remove := func(path string) error {
		_, err := call[struct{}](ctx, c, http.MethodDelete, path, nil)
		return err
	}
	if id, err := sign.Parse("pin id", cidOrPin); err == nil {
		return remove(pinsPath + "/" + sign.Format(id))
	}
	if _, _, isCID := cutCID(cidOrPin); !isCID {
		return asError(c.finder(ctx).Remove(cidOrPin, func(id string) error { return remove(pinsPath + "/" + id) }))
	}
	path, err := c.rootRoute(ctx, pinsPath, cidOrPin)
	if err != nil {
		return err
	}
	return remove(path)
}

// Check asks every seat to prove a random slice of each of an object's stripes.
// Bad health is a result, not an error.
func (c *Client) Check(ctx context.Context, cid string) (api.Check, error) {
	path, err := c.rootRoute(ctx, "/v1/checks", cid)
	if err != nil {
		return api.Check{}, err
	}
	return call[api.Check](ctx, c, http.MethodGet, path, nil)
}

// Certificate returns the seats' signed word that they store an object, as
// `avidp2p cert verify` reads it. The caller must close it.
func (c *Client) Certificate(ctx context.Context, cid string) (io.ReadCloser, error) {
	path, err := c.rootRoute(ctx, "/v1/certificates", cid)
	if err != nil {
		return nil, err
	}
	return c.stream(ctx, path, nil)
}
