package client

import (
	"context"
	"net/http"
	"net/url"

	"github.com/avidp2p/avidp2p/api"
)

// CreateS3Key makes a further access key for the node's S3 API. No other call returns
// its secret.
func (c *Client) CreateS3Key(ctx context.Context, r api.S3KeyRequest) (api.S3Key, error) {
	return post[api.S3Key](ctx, c, "/v1/s3/keys", r)
}

// S3Keys lists the further access keys.
func (c *Client) S3Keys(ctx context.Context) (api.S3Keys, error) {
	return call[api.S3Keys](ctx, c, http.MethodGet, "/v1/s3/keys", nil)
}

// RemoveS3Key ends a further access key, and the URLs and forms that it signed.
func (c *Client) RemoveS3Key(ctx context.Context, name string) (api.S3Key, error) {
	return call[api.S3Key](ctx, c, http.MethodDelete, "/v1/s3/keys/"+url.PathEscape(name), nil)
}
