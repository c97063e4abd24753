// Package quorum asks the seats of a group until enough of them agree. It keeps what the
// node has seen of its peers, and decides whom to ask first, when to ask another, and
// when to give up. None of that affects safety: it stores nothing and believes nothing.
//
// Its locks are leaves: nothing is called while one is held, but for the network's counters.
package quorum

import (
	"context"
	"errors"
	"log/slog"
	"slices"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
)

// Members is what a node's parts need of its membership.
type Members interface {
	// Current returns the latest epoch that the node knows.
	Current() *swarm.Descriptor
	// Changed returns a channel that is closed at the next epoch.
	Changed() <-chan struct{}
	// SyncFrom exchanges epochs with a node.
	SyncFrom(ctx context.Context, node sign.PublicKey) error
	// ReportOf asks a node, which may be this one, how its storage is.
	ReportOf(ctx context.Context, node sign.PublicKey) (health.Report, error)
}

// Client is one node's way of calling the others. It is safe for concurrent use.
type Client struct {
	Members Members
	Peers   *Peers

	net     rpc.Network
	log     *slog.Logger
	tasks   *task.Group
	reports reports
	line    *line
	windows [2]window // by Direction
	trials  trials
}

// Start returns a client that watches its peers until Close.
func Start(net rpc.Network, members Members, log *slog.Logger) *Client {
	c := &Client{Members: members, Peers: newPeers(), net: net, log: log, tasks: task.NewGroup(log)}
	c.reports.known = map[sign.PublicKey]*lastReport{}
	c.line = &line{moved: net.Moved, flows: map[sign.PublicKey]*flow{}}
	c.windows = [2]window{{line: c.line, way: Up}, {line: c.line, way: Down}}
	c.tasks.Go(c.probeLoop)
	net.OnConnect(func(peer sign.PublicKey) {
		if _, member := members.Current().Member(peer); member {
			c.Peers.reconnected(peer)
		}
	})
	return c
}

// Close ends every request, and the calls that outlived theirs.
func (c *Client) Close() { c.tasks.Close() }

// Self returns the node's identity.
func (c *Client) Self() sign.PublicKey { return c.net.Self() }

// Network returns the node's end of the network.
func (c *Client) Network() rpc.Network { return c.net }

// Go runs a call that may outlive its request. f must end with ctx.
func (c *Client) Go(f func(ctx context.Context)) { c.tasks.Go(f) }

// Formed returns the current epoch, or why nothing can be stored or read yet.
func (c *Client) Formed() (*swarm.Descriptor, error) {
	d := c.Members.Current()
	if _, member := d.Member(c.Self()); !member && !d.Public() {
		return nil, fault.Forbidden.Errorf("this node has been removed from the swarm: to return, get a new invite and run `avidp2p daemon --join INVITE`")
	}
	if d.Forming() {
		return nil, fault.Unavailable.Errorf("the swarm is still forming: it needs %d storage nodes (see avidp2p swarm ls)", d.Seats())
	}
	return d, nil
}

// ErrTimeout is why a call that was made Within a limit ended. Its peer counts as lagging.
var ErrTimeout = errors.New("no answer in time")

// Call runs a method, and notes what the outcome shows about the peer.
func Call[Req, Resp any](ctx context.Context, c *Client, m rpc.Method[Req, Resp], to sign.PublicKey, req Req, body ...[]byte) (Resp, *pool.Buffer, error) {
	resp, data, err := m.Call(ctx, c.net, to, req, body...)
	switch {
	case !fault.Unavailable.Is(err):
		c.Peers.heard(to)
	case errors.Is(context.Cause(ctx), ErrTimeout):
		c.Peers.Lagged(to)
		err = fault.Unavailable.Errorf("node %s: %w", swarm.PeerID(to), ErrTimeout)
	case ctx.Err() == nil:
		c.Peers.failed(to)
		c.Peers.noteRefusal(to, err)
	}
	if fault.Stale.Is(err) {
		c.Sync(ctx, to)
	}
	return resp, data, err
}

// Ask is Call for a method that has no bodies, and so has a time limit.
func Ask[Req, Resp any](ctx context.Context, c *Client, m rpc.Method[Req, Resp], to sign.PublicKey, req Req) (Resp, error) {
	ctx, cancel := c.Within(ctx, to, CallTimeout, 0)
	defer cancel()
	resp, _, err := Call(ctx, c, m, to, req)
	return resp, err
}

// Sync exchanges epochs with a peer, and reports whether that answered. Exchanges with
// one peer are spaced out, so never make one for each item of a batch.
func (c *Client) Sync(ctx context.Context, peer sign.PublicKey) (answered bool) {
	ctx, cancel := c.Within(ctx, peer, CallTimeout, 0)
	defer cancel()
	err := c.Members.SyncFrom(ctx, peer)
	if err != nil {
		c.log.Debug("could not exchange epochs", "error", err)
	}
	// Rival epochs are for the admin to settle, and nothing here waits for it.
	return !fault.Unavailable.Is(err)
}

// Caught notes that a peer's reply failed verification, and returns an error for it.
func (c *Client) Caught(peer sign.PublicKey, err error) error {
	if c.Peers.lied(peer) {
		c.log.Warn("a peer sent something that fails verification", "peer", c.Members.Current().Name(peer), "error", fault.Printable(err.Error()))
	}
	return fault.Other.Errorf("its reply is wrong: %w", err)
}

// Advice ends the message of a request that too few of these seats have served. A node that
// was removed while it was off does not know so, and only finds that the others turn it away.
func (c *Client) Advice(seats []sign.PublicKey) string {
	if c.Peers.Where(seats, func(p Peer) bool { return p.Refusing }).Len() >= avid.ThresholdsOf(len(seats)).OneHonest {
		return "they do not know this node as a member: if it has been removed, get a new invite and run `avidp2p daemon --join INVITE`"
	}
	return "see avidp2p status"
}

// Names lists the holders of some seats for a message.
func Names(d *swarm.Descriptor, seats []sign.PublicKey, among avid.Seats) string {
	var list []string
	for seat := range among.Each() {
		list = append(list, d.Name(seats[seat]))
	}
	slices.Sort(list)
	return fault.List(list)
}
