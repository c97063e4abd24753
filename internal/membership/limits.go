package membership

import (
	"time"
)

// Limits on what peers can cause.
const (
	// An exchange's head is two numbers and a hash; descriptors travel in its body.
	maxExchangeBytes = 256
	// A report lists every group at most once, in three bytes each, and maxFormer
	// seats in six. Nodes of level 1 take no more than 8 KiB, which one generation fills.
	maxReportBytes, maxFormer = 12 << 10, 768
	// A report names at most maxBench benched nodes. Each node that it names takes the
	// room of formerPerNode former seats.
	maxBench, formerPerNode = 40, 7
	// An application is three keys, their signatures and two labels.
	maxApplicationBytes = 1 << 10
	// Exchanges with nodes that are not members, at a time. Members have one each.
	maxOutsiderSyncs = 8
	// Pushed descriptors held at a time, from members and again from all others.
	// A node that has to refuse a push still gets the epoch by asking.
	maxPushedBytes = 2 * maxLineageBytes
	// Offers that the admin's node remembers. One more evicts the stalest.
	maxOffers = 256
	// An offer that has not been repeated for this long is withdrawn.
	offerLifetime = 10 * time.Minute
	// Room for a relayed address or a long host name in an invite.
	maxInviteAddrBytes = 300
	// Members asked at a time: enough for a thousand to answer within a second.
	maxParallelCalls = 256
)

// Reach.
const (
	// The admin tells this many members of an epoch, and each that learns of one
	// tells a few more, so no node's work grows with the swarm.
	adminFanout, relayFanout = 64, 3
	// Connections kept beyond those to the seats of a node's own groups. A guest
	// keeps few, because each member takes only so many guests.
	memberNeighbors, guestNeighbors = 32, 8
	// An invite names the admin's node and a few members that can pass a request on.
	inviteContacts = 3
	// An admin that may have lost epochs skips more numbers than it can have lost.
	epochGap = 1000
	// Taking a dead node's seats needs one epoch, or two, and a new try whenever
	// another epoch comes between. This stops a runaway.
	maxEvictionEpochs = 8
)

// Timing holds every delay. None of them matters for safety.
type Timing struct {
	Call       time.Duration // for one request; a node that takes longer is down
	Glance     time.Duration // for what a user waits on, though a node may be frozen
	Join       time.Duration // of trying to join or restore
	Probe      time.Duration // of trying a node before `remove` takes it for dead
	Resync     time.Duration // between two exchanges with one node
	Gossip     time.Duration // between exchanges with a random member
	Busy, Idle time.Duration // between the admin's rounds, with and without work
	Batch      time.Duration // after the members change, in case more changes follow
	Dead       time.Duration // of silence, after which a leaving node is not waited for
	Describe   time.Duration // between epochs that nodes cause by describing themselves
	Offer      time.Duration // between repeats of an offer
}

// DefaultTiming is what a daemon runs with.
var DefaultTiming = Timing{
	Call: 5 * time.Second, Glance: 1500 * time.Millisecond, Join: 10 * time.Second, Probe: 4 * time.Second,
	Resync: 100 * time.Millisecond, Gossip: 3 * time.Second,
	Busy: 500 * time.Millisecond, Idle: 30 * time.Second, Batch: 5 * time.Second,
	Dead: 30 * time.Second, Describe: time.Minute, Offer: 30 * time.Second,
}
