// Package rescue is for after more than t disks of a group were lost. It gives the seats what old
// databases still hold, lists what stays lost, and has the seats give up on that. The seats decide
// what to believe, by package rules.
//
// Its locks are leaves.
package rescue

import (
	"context"
	"log/slog"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// So many small calls are under way at once, and share the seats' commits.
	parallelCalls = 32
	// So many lines are in memory, each of up to a few MiB.
	parallelLines = 4
	// One listing has at most this many lost stripes under their pins, and takes at most this
	// many pages from one seat.
	maxLost, maxLostPages = 100_000, 4096
	// A seat that was slower to write a stripe off can make another vote again.
	writeOffRounds = 8
)

// Reader is the part of a stripe.Store that tells how a stripe is.
type Reader interface {
	Header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error)
	Read(ctx context.Context, header *kzgfree.Header, offset, length int) (*pool.Buffer, error)
	Check(ctx context.Context, header *kzgfree.Header) ([]stripe.SeatHealth, error)
}

// Rescuer acts for one node's operator.
type Rescuer struct {
	Client *quorum.Client
	Reader Reader
	// DataDir is the node's own, whose open database is not salvaged.
	DataDir string
	Log     *slog.Logger
}

func routeTo(d *swarm.Descriptor, g swarm.GroupID) wire.Route {
	return wire.Route{Group: g, View: d.Group(g).View}
}

// ask does not wait for a node that has stopped answering, since there are many calls to make.
func ask[Req, Resp any](ctx context.Context, c *quorum.Client, m rpc.Method[Req, Resp], to sign.PublicKey, req Req) (none Resp, _ error) {
	if to != c.Self() && c.Peers.Of(to).Frozen() {
		return none, fault.Unavailable.Errorf("it does not answer")
	}
	return quorum.Ask(ctx, c, m, to, req)
}
