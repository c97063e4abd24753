package membership

import "time"

// Limits on what peers can cause.
const (
	// An exchange's head is two numbers and a hash; descriptors travel in its body.
	maxExchangeBytes = 256
	// A report lists at most every group, in three bytes each.
	maxReportBytes = 8 << 10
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
	// Taking a dead node's seats needs one epoch, or two; this stops a runaway.
	maxEvictionEpochs = 8
)

// timing holds every delay. None of them matters for safety.
type timing struct {
	call       time.Duration // for one request; a node that takes longer is down
	glance     time.Duration // for what a user waits on, though a node may be frozen
	join       time.Duration // of trying to join or restore
	probe      time.Duration // of trying a node before `remove` takes it for dead
	resync     time.Duration // between two exchanges with one node
	gossip     time.Duration // between exchanges with a random member
	busy, idle time.Duration // between the admin's rounds, with and without work
	settle     time.Duration // after the members change, in case more changes follow
	dead       time.Duration // of silence, after which a leaving node is not waited for
	describe   time.Duration // between epochs that nodes cause by describing themselves
	offer      time.Duration // between repeats of an offer
}

var defaultTiming = timing{
	call: 5 * time.Second, glance: 1500 * time.Millisecond, join: 10 * time.Second, probe: 4 * time.Second,
	resync: 100 * time.Millisecond, gossip: 3 * time.Second,
	busy: 500 * time.Millisecond, idle: 30 * time.Second, settle: 5 * time.Second,
	dead: 30 * time.Second, describe: time.Minute, offer: 30 * time.Second,
}
