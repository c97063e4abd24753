package client

import (
	"context"

	"github.com/avidp2p/avidp2p/api"
)

// ExportKeys returns the file that `avidp2p keys export` writes, and ends the node's reminder to
// make one. It needs an admin's token. Importing needs a stopped daemon: see config.Home.ImportKeys.
func (c *Client) ExportKeys(ctx context.Context, passphrase string) ([]byte, error) {
	keys, err := post[api.ExportedKeys](ctx, c, "/v1/keys/export", api.ExportRequest{Passphrase: passphrase})
	return []byte(keys.File), err
}
