package client

import (
	"context"
	"net/http"

	"github.com/avidp2p/avidp2p/api"
)

// Salvage gives the seats what they lack of the old databases in dir, which is a whole path on
// the gateway's machine. It changes nothing there.
func (c *Client) Salvage(ctx context.Context, dir string) (api.Salvage, error) {
	return post[api.Salvage](ctx, c, "/v1/salvage", api.SalvageRequest{Dir: dir})
}

// Lost lists the stripes that cannot be recovered, with their pins and files.
func (c *Client) Lost(ctx context.Context) (api.Lost, error) {
	return call[api.Lost](ctx, c, http.MethodGet, "/v1/lost", nil)
}

// WriteOff has the seats give up on lost stripes.
func (a Admin) WriteOff(ctx context.Context, r api.WriteOffRequest) (api.WriteOff, error) {
	return post[api.WriteOff](ctx, a.c, "/v1/swarm/write-off", r)
}
