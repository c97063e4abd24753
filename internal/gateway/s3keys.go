package gateway

import (
	"context"
	"net/http"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// S3Keys are the further access keys of the node's S3 API.
type S3Keys interface {
	CreateKey(context.Context, api.S3KeyRequest) (api.S3Key, error)
	Keys(context.Context) (api.S3Keys, error)
	RemoveKey(ctx context.Context, name string) (api.S3Key, error)
}

var errNoS3Keys = fault.Conflict.Errorf("this node does not serve S3, and so does not have the S3 keys: start its daemon with --s3-listen HOST:PORT, or use the node that does")

func (g *Gateway) createS3Key(ctx context.Context, r api.S3KeyRequest) (api.S3Key, error) {
	if g.S3Keys == nil {
		return api.S3Key{}, errNoS3Keys
	}
	return g.S3Keys.CreateKey(ctx, r)
}

func (g *Gateway) listS3Keys(ctx context.Context) (api.S3Keys, error) {
	if g.S3Keys == nil {
		return api.S3Keys{}, errNoS3Keys
	}
	return g.S3Keys.Keys(ctx)
}

func (g *Gateway) removeS3Key(w *reply, r *http.Request) error {
	if g.S3Keys == nil {
		return errNoS3Keys
	}
	return answer(func(ctx context.Context) (api.S3Key, error) { return g.S3Keys.RemoveKey(ctx, r.PathValue("name")) })(w, r)
}
