package client

import (
	"context"
	"net/http"

	"github.com/avidp2p/avidp2p/api"
)

// Status describes the gateway's node.
func (c *Client) Status(ctx context.Context) (api.Status, error) {
	return call[api.Status](ctx, c, http.MethodGet, "/v1/status", nil)
}

// Health says how the swarm is. A swarm in a bad state is no error.
func (c *Client) Health(ctx context.Context) (api.Health, error) {
	return call[api.Health](ctx, c, http.MethodGet, "/v1/health", nil)
}

// Scrub checks every share on the node, and repairs those that it can.
func (c *Client) Scrub(ctx context.Context) (api.Scrub, error) {
	return call[api.Scrub](ctx, c, http.MethodPost, "/v1/scrub", nil)
}

// GC returns the space of unpinned data to the node's file system.
func (c *Client) GC(ctx context.Context) (api.GC, error) {
	return call[api.GC](ctx, c, http.MethodPost, "/v1/gc", nil)
}

// Swarm asks every member how it is.
func (c *Client) Swarm(ctx context.Context) (api.Swarm, error) {
	return call[api.Swarm](ctx, c, http.MethodGet, "/v1/swarm", nil)
}

// OfferStorage asks the admin of a public swarm to admit the node.
func (c *Client) OfferStorage(ctx context.Context) (api.Change, error) {
	return call[api.Change](ctx, c, http.MethodPost, "/v1/swarm/offer", nil)
}

// Admin changes the swarm. Its calls work only on the node that has the admin key.
type Admin struct{ c *Client }

// Admin returns the calls of the swarm's admin.
func (c *Client) Admin() Admin { return Admin{c} }

// Invite makes an invite for `avidp2p daemon --join`.
func (a Admin) Invite(ctx context.Context, r api.InviteRequest) (api.Invite, error) {
	return post[api.Invite](ctx, a.c, "/v1/swarm/invite", r)
}

// Revoke withdraws an unused invite.
func (a Admin) Revoke(ctx context.Context, r api.RevokeRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/revoke", r)
}

// Admit accepts an offer of storage, or calls off the draining of a member.
func (a Admin) Admit(ctx context.Context, r api.AdmitRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/admit", r)
}

// Remove drains a live member, or replaces a dead one.
func (a Admin) Remove(ctx context.Context, r api.RemoveRequest) (api.Removal, error) {
	return post[api.Removal](ctx, a.c, "/v1/swarm/remove", r)
}

// AddWriter lets a key write.
func (a Admin) AddWriter(ctx context.Context, r api.WriterRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/writers/add", r)
}

// SetQuota changes the quota of a listed writer.
func (a Admin) SetQuota(ctx context.Context, r api.WriterRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/writers/quota", r)
}

// RemoveWriter stops a key from writing. What it has pinned stays.
func (a Admin) RemoveWriter(ctx context.Context, r api.WriterRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/writers/remove", r)
}

// PurgeWriter deletes all that a removed writer has stored, each pin once its retention has ended.
func (a Admin) PurgeWriter(ctx context.Context, r api.PurgeRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/writers/purge", r)
}

// SetOpenWriting says whether anyone may write to a public swarm, and how much.
func (a Admin) SetOpenWriting(ctx context.Context, r api.OpenWriting) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/writers/open", r)
}

// Upgrade raises the swarm to the newest format level. It changes nothing, and
// fails, while a storage node is silent or runs an older release.
func (a Admin) Upgrade(ctx context.Context) (api.Change, error) {
	return call[api.Change](ctx, a.c, http.MethodPost, "/v1/swarm/upgrade", nil)
}

// Grow starts a generation with more seats, and waits up to a minute for it to take over. What is
// stored stays on the old seats until its writer converts it.
func (a Admin) Grow(ctx context.Context, r api.GrowRequest) (api.Change, error) {
	return post[api.Change](ctx, a.c, "/v1/swarm/grow", r)
}

// RotateKey replaces the admin key with a new one.
func (a Admin) RotateKey(ctx context.Context) (api.Change, error) {
	return call[api.Change](ctx, a.c, http.MethodPost, "/v1/swarm/rotate-key", nil)
}
