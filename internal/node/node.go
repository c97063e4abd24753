// Package node runs the protocol of package avid against the network and the disk.
//
// Every node is a gateway: it implements stripe.Store for its writer key. One
// that the swarm gives seats also stores shares, and keeps them whole unaided: it
// follows its peers' journals, recovers what it lacks, scrubs what it has and
// returns the space of what was unpinned.
package node

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/membership"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/wake"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Node is one member of a swarm.
type Node struct {
	members  *membership.Service
	host     rpc.Network
	store    *datastore.Store
	keys     config.Keys
	settings config.Settings
	self     sign.PublicKey
	swarm    sign.SwarmID
	log      *slog.Logger

	// ctx ends at Close, which waits for all that was spawned.
	ctx      context.Context
	stop     context.CancelFunc
	spawning sync.RWMutex
	spawned  sync.WaitGroup

	placing sync.Mutex // held to replace view
	view    atomic.Pointer[view]

	peers     *peers
	table     table
	outbox    outbox
	inbound   *budget
	healer    *healer
	scrubber  scrubber
	abandoned abandoned
	// unpinned asks for the deletion of what a large pin's tombstone left over.
	unpinned wake.Signal

	// checked holds the stripes that this node has encoded, or retrieved in full.
	checked *lru.Cache[kzgfree.CID, struct{}]
	// vouched holds who has the records of writers that are not listed.
	vouched *lru.Cache[voucher, struct{}]

	votesByGossip, votesByStatus atomic.Int64
}

var _ stripe.Store = (*Node)(nil)

// Start opens the home's data and begins to serve. Close the node before members.
func Start(members *membership.Service, home config.Home, log *slog.Logger) (*Node, error) {
	d, settings := members.Current(), members.Settings()
	n := &Node{
		members: members, host: members.Network(), keys: members.Keys(), settings: settings,
		self: members.Network().Self(), swarm: d.ID(), log: log,
		peers: newPeers(), table: newTable(), outbox: outbox{wake: wake.New()},
		inbound: newBudget(inboundBytes, inboundBytesPerPeer), healer: newHealer(settings.RebuildRate),
		scrubber: scrubber{early: wake.New()}, unpinned: wake.New(), abandoned: abandoned{wake: wake.New()},
	}
	n.checked, _ = lru.New[kzgfree.CID, struct{}](checkedStripes) // fails only for a size below 1
	n.vouched, _ = lru.New[voucher, struct{}](maxVouchers)
	var err error
	n.store, err = datastore.Open(datastore.Options{
		Dir: home.DataDir(), Swarm: n.swarm, Node: n.self, Seats: d.Seats(),
		Capacity: settings.Capacity, Reserve: settings.Reserve, Log: log,
	})
	if err != nil {
		return nil, err
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.findAbandoned()
	n.view.Store(&view{Descriptor: d})
	n.place(false)
	n.serve()
	members.SetReporter(n.report)
	n.host.OnConnect(n.onConnect)
	for _, loop := range []func(){
		n.placeLoop, n.gossipLoop, n.pollLoop, n.probeLoop, n.healLoop, n.releaseLoop,
		n.scrubLoop, n.reapLoop, n.reclaimLoop, n.damageLoop, n.abandonLoop,
	} {
		n.spawn(loop)
	}
	return n, nil
}

// Close stops the node's work and closes its data.
func (n *Node) Close() error {
	n.spawning.Lock()
	n.stop()
	n.spawning.Unlock()
	n.spawned.Wait()
	return n.store.Close()
}

// Seats implements stripe.Store.
func (n *Node) Seats() int { return n.view.Load().Seats() }

// spawn runs f in the background, unless the node is closing. f must end with n.ctx.
func (n *Node) spawn(f func()) {
	n.spawning.RLock()
	defer n.spawning.RUnlock()
	if n.ctx.Err() == nil {
		n.spawned.Go(f)
	}
}

func (n *Node) onConnect(peer sign.PublicKey) {
	if member, ok := n.view.Load().Member(peer); !ok || member.Node == n.self {
		return
	}
	n.peers.reconnected(peer)
	if f := n.view.Load().followers[peer]; f != nil {
		f.wake.Send()
		n.healer.retryAll()
	}
	n.abandoned.wake.Send()
}

// warn logs a failure of background work, unless the node is closing anyway.
func (n *Node) warn(what string, err error) {
	if err != nil && n.ctx.Err() == nil {
		n.log.Warn(what, "error", err)
	}
}

// doubled returns the next wait of a backoff.
func doubled(wait, least, most time.Duration) time.Duration { return min(max(2*wait, least), most) }
