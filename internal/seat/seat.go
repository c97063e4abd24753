// Package seat is what a storage node does when it is asked: it takes shares, votes, answers
// readers, and keeps seals, unpins and heads. What a node does unasked is in package repair.
//
// Locks are taken in this order: the lock of Views, an instance's, the table's. The others
// are leaves. Only that of Views is held while waiting for the disk, and none during a call.
package seat

import (
	"crypto/ed25519"
	"log/slog"
	"time"

	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/wake"
)

// Options is what a Seat works with.
type Options struct {
	Client   *quorum.Client
	Store    *datastore.Store
	Identity ed25519.PrivateKey
	Limits   Limits
	// Now reads the wall clock.
	Now func() time.Time
	Log *slog.Logger
}

// Seat is the parts that serve all of a node's seats.
type Seat struct {
	Views     *Views
	Instances *Instances
	Poller    *Poller
	Shares    *Shares
	Records   *Records
	Withheld  *Withheld
	Needs     Needs

	tasks *task.Group
}

// Needs tells package repair that there is work. Each signal is for one loop.
type Needs struct {
	// Share is sent when one may be missing.
	Share wake.Signal
	// Release is sent when elements are kept for a late seat.
	Release wake.Signal
	// Scrub is sent when damage is found, which seldom comes alone.
	Scrub wake.Signal
	// Reap is sent when an unpin may have left shares to delete.
	Reap wake.Signal
}

// Start serves the node's seats until Close.
func Start(o Options) *Seat {
	s := &Seat{tasks: task.NewGroup(o.Log), Needs: Needs{wake.New(), wake.New(), wake.New(), wake.New()}}
	s.Withheld = &Withheld{self: o.Client.Self(), now: o.Now}
	s.Views = newViews(o.Client, o.Store, s.tasks)
	s.Instances = newInstances(s.Views, o.Store, s.Needs, s.tasks, o.Limits)
	s.Shares = &Shares{client: o.Client, store: o.Store, instances: s.Instances, needs: s.Needs, log: o.Log}
	s.Poller = &Poller{client: o.Client, views: s.Views, instances: s.Instances, shares: s.Shares, tasks: s.tasks}
	quotas := quotas{client: o.Client, store: o.Store}
	s.Records = &Records{views: s.Views, store: o.Store, instances: s.Instances, quotas: quotas, needs: s.Needs, now: o.Now, page: o.Limits.JournalPage}

	gossip := newGossip(o.Client.Network(), s.Views, s.Instances, s.Poller, o.Log)
	s.Views.watch(s.Instances.uponView, gossip.uponView)
	s.Views.Refresh()

	net := o.Client.Network()
	receiver := &receiver{
		views: s.Views, store: o.Store, instances: s.Instances, shares: s.Shares, quotas: quotas, identity: o.Identity,
		inbound: newBudget(inboundBytes, inboundBytesPerPeer),
	}
	receiver.serve(net)
	rescuer{receiver, s.Records}.serve(net)
	(&answerer{withheld: s.Withheld, views: s.Views, store: o.Store, instances: s.Instances, shares: s.Shares, identity: o.Identity, now: o.Now}).serve(net)
	s.Records.serve(net)
	historian{records: s.Records, store: o.Store}.serve(net)

	s.tasks.Go(s.Views.loop)
	s.tasks.Go(gossip.loop)
	s.tasks.Go(s.Poller.loop)
	return s
}

// Close stops the background work.
func (s *Seat) Close() { s.tasks.Close() }
