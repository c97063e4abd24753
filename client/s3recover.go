package client

import (
	"context"
	"io"

	"github.com/avidp2p/avidp2p/api"
)

// RecoverS3 puts every version whose compliance lock still holds back into its bucket, and
// waits for that. Call it again if the report counts failures.
func (c *Client) RecoverS3(ctx context.Context, o api.S3RecoverOptions) (api.S3Recovery, error) {
	return post[api.S3Recovery](ctx, c, "/v1/s3/recover", o)
}

// LockedS3Versions returns a tar archive of those versions, and changes nothing in the swarm.
// The archive's last file is api.S3RecoveryFile.
func (c *Client) LockedS3Versions(ctx context.Context) (io.ReadCloser, error) {
	return c.stream(ctx, "/v1/s3/locked", nil)
}
