package gateway

import (
	"context"
	"io"
	"net/http"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// S3Locks are the versions that the node's S3 API has under compliance locks.
type S3Locks interface {
	Recover(context.Context, api.S3RecoverOptions) (api.S3Recovery, error)
	Export(context.Context, io.Writer) error
}

var errNoS3Locks = fault.Conflict.Errorf("this node does not serve S3: start its daemon with --s3-listen HOST:PORT")

func (g *Gateway) recoverS3(ctx context.Context, options api.S3RecoverOptions) (api.S3Recovery, error) {
	if g.S3Locks == nil {
		return api.S3Recovery{}, errNoS3Locks
	}
	return g.S3Locks.Recover(ctx, options)
}

func (g *Gateway) exportS3(w *reply, r *http.Request) error {
	if g.S3Locks == nil {
		return errNoS3Locks
	}
	w.Header().Set("Content-Type", "application/x-tar")
	return stream(w, r, g.S3Locks.Export)
}
