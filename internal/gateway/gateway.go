// Package gateway serves the HTTP API. docs/api.md describes it, and
// openapi.yaml defines it.
//
// A status of 2xx is sent only once the first byte of the body has been verified,
// and a later failure aborts the connection, so no client can take a short body
// for a whole one. Whatever changes or decrypts anything needs an API token of
// the route's role, or a link made with one.
package gateway

import (
	"context"
	"io"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/auth"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/status"
	"github.com/avidp2p/avidp2p/internal/tlspair"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Node is the local node.
type Node interface {
	Status() api.Status
	// Ready returns nil if the node can reach enough seats to read and write.
	Ready() error
	Scrub(context.Context) (api.Scrub, error)
	GC(context.Context) (api.GC, error)
}

// Swarm is the swarm's membership, and what its admin can do to it.
type Swarm interface {
	Overview(context.Context) (api.Swarm, error)
	Invite(context.Context, api.InviteRequest) (api.Invite, error)
	Revoke(context.Context, api.RevokeRequest) (api.Change, error)
	OfferStorage(context.Context) (api.Change, error)
	Admit(context.Context, api.AdmitRequest) (api.Change, error)
	Remove(context.Context, api.RemoveRequest) (api.Removal, error)
	AddWriter(context.Context, api.WriterRequest) (api.Change, error)
	SetQuota(context.Context, api.WriterRequest) (api.Change, error)
	RemoveWriter(context.Context, api.WriterRequest) (api.Change, error)
	PurgeWriter(context.Context, api.PurgeRequest) (api.Change, error)
	SetOpenWriting(context.Context, api.OpenWriting) (api.Change, error)
	RotateAdminKey(context.Context) (api.Change, error)
	Upgrade(context.Context) (api.Change, error)
	Grow(ctx context.Context, seats int) (api.Change, error)
}

// Config holds what a gateway serves. The S3 fields, and those after Token that
// guard it, may be left out.
type Config struct {
	Objects *object.Service
	Node    Node
	Swarm   Swarm
	// Use says what each writer holds. It may be nil.
	Use    func(context.Context) status.Use
	Rescue Rescue
	// Certify writes an object's availability certificate.
	Certify func(context.Context, io.Writer, kzgfree.CID) error
	// ExportKeys encrypts the keys of the node's archives under a passphrase.
	ExportKeys func(context.Context, api.ExportRequest) (api.ExportedKeys, error)
	// S3Ready returns nil while the node's S3 API, if it has one, can serve.
	S3Ready   func() error
	S3Metrics []prometheus.Collector
	S3Keys    S3Keys
	S3Locks   S3Locks
	// S3Objects names up to limit objects that have data under some pins, as BUCKET/KEY.
	S3Objects func(ctx context.Context, pins []avid.PinID, limit int) (map[avid.PinID][]string, error)
	// Token is the node's own, whose role is admin.
	Token string
	// Auth has the further tokens and the shared links. If it is nil, they end with the gateway.
	Auth *auth.Store
	// PrivateReads makes unencrypted objects, and the metrics, need a token too.
	PrivateReads bool
	// Hosts are the names, beside localhost and any IP address, under which a
	// token is accepted.
	Hosts []string
	// PublicURL is what shared links start with, if it is known.
	PublicURL string
	// TLS is nil for plain HTTP. A token is also accepted under its certificate's names.
	TLS     *tlspair.Pair
	Version string
	Log     *slog.Logger
}

// Gateway is the HTTP API of one node.
type Gateway struct {
	Config
	table       []route
	guard       guard
	metrics     *metrics
	connections sync.WaitGroup

	// These limits are fields so that a test can reach them.
	maxConnections                               int64
	stallTimeout, shutdownGrace, farewellTimeout time.Duration
}

// New returns a gateway, on which Serve may be called once.
func New(c Config) *Gateway {
	if c.Auth == nil {
		c.Auth = auth.InMemory()
	}
	g := &Gateway{
		Config: c, guard: newGuard(c), metrics: newMetrics(c),
		maxConnections: maxConnections, stallTimeout: stallTimeout, shutdownGrace: shutdownGrace, farewellTimeout: farewellTimeout,
	}
	g.table = g.routes()
	return g
}
