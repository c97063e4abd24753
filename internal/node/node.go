// Package node wires a node's parts together, and decides nothing.
//
// Each part owns its state, its locks and its loops, and calls only the parts before it in
// this list: datastore, quorum, seat, repair, status. The writer calls only the first two. So
// locks are taken from the end of the list towards its start; each package states the order of
// its own. A part that has news for a later one sends it a signal, and never waits for it.
package node

import (
	"context"
	"log/slog"
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/health"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/repair"
	"github.com/avidp2p/avidp2p/internal/rescue"
	"github.com/avidp2p/avidp2p/internal/seat"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/status"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/task"
	"github.com/avidp2p/avidp2p/internal/writer"
)

// Limits holds what the simulator shrinks or stretches.
type Limits struct {
	Seat   seat.Limits
	Repair repair.Limits
	Writer writer.Limits
}

// DefaultLimits are those of a daemon.
var DefaultLimits = Limits{seat.DefaultLimits, repair.DefaultLimits, writer.DefaultLimits}

// Options is what a node is made of, besides its membership.
type Options struct {
	// Store is open, and is the node's to close.
	Store *datastore.Store
	// DataDir is its folder.
	DataDir string
	Log     *slog.Logger
	// Now reads the wall clock. Nil means time.Now.
	Now func() time.Time
	// Limits is DefaultLimits if it is zero.
	Limits Limits
}

// Node is one member of a swarm. Every node is a gateway for its writer key, and one that the
// swarm gives seats also stores shares.
type Node struct {
	Writer *writer.Writer
	// Archives adds the writers that the node had before it imported keys.
	Archives writer.Archives
	Rescuer  *rescue.Rescuer
	*status.Source

	store  *datastore.Store
	client *quorum.Client
	seat   *seat.Seat
	repair *repair.Repair
	tasks  *task.Group
}

// OpenStore opens the data of a member.
func OpenStore(members *membership.Service, folder config.DataFolder, log *slog.Logger) (*datastore.Store, error) {
	d, settings := members.Current(), members.Settings()
	return datastore.Open(datastore.Options{
		Dir: folder.Dir, MountMark: folder.MountMark, Swarm: d.ID(), Node: members.Network().Self(), Seats: d.Newest().Seats,
		DiskCapacity: settings.Capacity, Reserve: settings.Reserve, Log: log,
	})
}

// Start begins to serve. Close the node before members.
func Start(members *membership.Service, o Options) *Node {
	if o.Now == nil {
		o.Now = time.Now
	}
	if o.Limits == (Limits{}) {
		o.Limits = DefaultLimits
	}
	keys := members.Keys()
	n := &Node{store: o.Store, client: quorum.Start(members.Network(), members, o.Log), tasks: task.NewGroup(o.Log)}
	n.seat = seat.Start(seat.Options{Client: n.client, Store: o.Store, Identity: keys.Identity, Limits: o.Limits.Seat, Now: o.Now, Log: o.Log})
	n.repair = repair.Start(repair.Options{
		Client: n.client, Store: o.Store, Seat: n.seat, Settings: members.Settings(),
		Limits: o.Limits.Repair, JournalPage: o.Limits.Seat.JournalPage, Now: o.Now, Log: o.Log,
	})
	var writers []*writer.Writer
	var own []sign.PublicKey
	for _, archive := range keys.Archives() {
		own = append(own, sign.Public(archive.Writer))
	}
	for _, archive := range keys.Archives() {
		writers = append(writers, writer.Start(writer.Options{Client: n.client, Disk: o.Store, Key: archive.Writer, Own: own, Limits: o.Limits.Writer, Now: o.Now, Log: o.Log}))
	}
	n.Writer, n.Archives = writers[0], writer.Archives{Writer: writers[0], Former: writers[1:]}
	n.Source = status.New(status.Parts{Client: n.client, Store: o.Store, Seat: n.seat, Repair: n.repair, Writer: n.Writer.Key(), Members: members})
	n.Rescuer = &rescue.Rescuer{Client: n.client, Reader: n.Writer, DataDir: o.DataDir, Log: o.Log}
	members.SetReporter(n.report)
	members.SetAuditor(n.repair.Auditor.Counts)
	n.tasks.Go(n.followStore)
	return n
}

func (n *Node) report() health.Report {
	report := n.repair.Report()
	for _, w := range n.Archives.All() {
		report.Holds = append(report.Holds, w.Writing()...)
	}
	active := n.client.Members.Current().Active().ID
	report.Holds = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(report.Holds))), func(id swarm.GenerationID) bool { return id >= active })
	return report
}

// followStore tells the parts when the database has been opened again, since it may be another.
func (n *Node) followStore(ctx context.Context) {
	for {
		select {
		case <-n.store.Reopened():
			n.seat.Views.Reset()
			n.seat.Needs.Scrub.Send() // a disk that has failed may have lost values without a trace
			for _, w := range n.Archives.All() {
				w.FindAbandoned()
			}
		case <-ctx.Done():
			return
		}
	}
}

// Scrub checks every share now, and waits for the repairs that can be made.
func (n *Node) Scrub(ctx context.Context) (api.Scrub, error) { return n.repair.Scrubber.Scrub(ctx) }

// Fatal delivers an error when the node cannot go on in this process.
func (n *Node) Fatal() <-chan error { return n.store.Fatal() }

// Close stops the node's work and closes its data.
func (n *Node) Close() error {
	n.tasks.Close()
	n.client.Close()
	for _, w := range n.Archives.All() {
		w.Close()
	}
	n.repair.Close()
	n.seat.Close()
	return n.store.Close()
}
