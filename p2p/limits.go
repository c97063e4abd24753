package p2p

import (
	"time"

	"golang.org/x/time/rate"
)

// Frames.
const (
	maxHeadBytes  = 16 << 20 // above any method's own limit
	maxBodyBytes  = 64 << 20 // the largest share, with room to spare
	maxErrorBytes = 1 << 10  // an error is a sentence or two
	// A call weighs its size against the limit on calls, and at least this.
	// A body up to this size travels, and is read, with its head.
	callBytes = 16 << 10
	// Progress is judged by the chunk, so a trickle counts as a stall.
	chunkBytes = muxPayloadBytes
	// A chunk may take so many times limits.stall, while stallTimer sees
	// minProgressBytes move in every half of that.
	maxStallFactor, minProgressBytes = 30, 16 << 10
)

// A caller's side.
const (
	// Bodies sent to one peer without asking first. Past this the link is full
	// anyway, and the round trip of asking costs nothing.
	eagerBytes = 32 << 20
	// libp2p allows 256 streams on a QUIC connection; other protocols need some.
	quicCalls = 224
	// A peer that stays busy for this long is unavailable.
	busyTimeout = 20 * time.Second
	// Pooled streams expire at the caller first, so that they are seldom stale.
	streamIdleTimeout = 30 * time.Second
)

// A handler's side.
const (
	// How long an arriving body waits for its handler before it is set aside.
	bodyGrace = 20 * time.Millisecond
	// After it had to discard a body, a host tells callers to ask first.
	crowdedPeriod = 5 * time.Second
	// What a reply's body is assumed to weigh until its handler returns.
	replyGuessBytes = 1 << 20
	// A peer that lost its standing may still get the replies under way.
	drainTimeout = 2 * time.Second
)

// Connections.
const (
	// A whole share fits, so no round trip is spent on growing a window. What
	// bounds memory is limits.unreadBytes.
	windowBytes = 8 << 20
	// One multiplexer frame is one system call. Between these sizes it holds about what
	// the connection sends in frameTime, as measured over pacerPeriod.
	minMuxFrameBytes, muxFrameBytes = 4 << 10, 128 << 10
	frameTime, pacerPeriod          = 100 * time.Millisecond, time.Second
	// Bulk data queued for one socket, and as much again in the kernel. Votes and
	// small calls wait behind no more than this.
	queuedFrames = 2
	// A connection on which nothing moves is pinged, and dropped if that goes on.
	keepAliveInterval = 5 * time.Second
	keepAliveTimeout  = 15 * time.Second
	keepAliveTick     = keepAliveInterval / 2
	// Inbound handshakes in progress. One address may hold a swarm's worth.
	maxHandshakes           = 1024
	maxHandshakesPerAddress = 128
	// Both ends may dial at once, over TCP, QUIC and a relay.
	maxConnsPerPeer = 8
	// A QUIC connection starts with a window of 768 KiB, which libp2p lets nobody
	// change. So guests, and invitees, have only this many; one more evicts the quietest.
	maxVisitorQUICConns = 16
	// One more guest evicts the guest that has been quiet for longest.
	maxGuests = 128
	// New connections a second from all guests together.
	guestConnRate = 64
	// Above the high mark, connections to all but neighbors are trimmed.
	connsLow, connsHigh = 384, 512
)

// Config.UploadRate and Config.DownloadRate.
const (
	// A socket moves this much at a time, before the next has its turn.
	turnTime                   = 10 * time.Millisecond
	minTurnBytes, maxTurnBytes = 1 << 10, 64 << 10
	// After a pause, this much passes at once.
	burstTime = 50 * time.Millisecond
	// A socket's receive buffer holds this much, which still fills a link with such round trips.
	bufferTime, minBufferBytes = 150 * time.Millisecond, 8 << 10
	// Under a limit, a stream's window starts at the least that yamux allows, and grows if it
	// is read quickly. All of a window can pile up at a relay, ahead of every vote.
	throttledWindowBytes = 256 << 10
)

// Dialling and discovery.
const (
	dialTimeout      = 5 * time.Second
	handshakeTimeout = 10 * time.Second
	lookupTimeout    = 5 * time.Second
	// A dial that takes this long is joined by a search of the DHT.
	slowDial = time.Second
	// How long a call waits for news of a peer that has already failed a dial.
	downWait               = 500 * time.Millisecond
	minBackoff, maxBackoff = 50 * time.Millisecond, 3 * time.Second
	// This many failures in a row take a few seconds, as a restart may.
	briefFailures = 8
	// A failure this old says nothing about the peer any more.
	failureMemory = 30 * time.Second
	// A request to the DHT holds one peer id.
	maxDHTRequestBytes = 1 << 10
	maxAddrsPerPeer    = 16
	maxAddrBytes       = 512
	maxBookBytes       = 16 << 20 // thousands of members with every address used
	maintainInterval   = time.Second
)

// Warnings.
const (
	// A lasting condition is logged at most this often.
	warningGap = 10 * time.Minute
	// Clocks that differ by less than this are not worth a warning.
	maxQuietSkew = 10 * time.Minute
	// Daemons that share an identity are told so this often, and believe it for so long.
	duplicateInterval, duplicateMemory = 10 * time.Second, 30 * time.Second
)

// NAT.
const (
	// Members asked to dial back, for each address that they see this host at.
	probesPerAddress = 4
	probeTimeout     = 2 * time.Second
	probeInterval    = 10 * time.Minute
	maxProbePorts    = 4
	// Relays that a hidden host uses; the second covers the loss of the first.
	wantedRelays = 2
	// What a relay serves. Circuits have no limit on time or bytes, since they
	// carry shares; their memory falls under limits.unreadBytes.
	maxReservations    = 256
	maxCircuitsPerPeer = 256
	reservationTTL     = time.Hour
	relayBufferBytes   = 32 << 10
)

// Gossip.
const (
	maxGossipBytes           = 256 << 10 // in one message
	maxTopics, maxTopicBytes = 2048, 128
	// Messages waiting to go to one peer, and to be delivered from all of them.
	gossipQueue      = 4096
	gossipQueueBytes = 16 << 20
	// How often topics are checked for authors that gossipsub has lost.
	subscriptionInterval = 2 * time.Second
)

// limits bounds what the peers of one standing can make a host hold. Fields
// named "all" cover those peers together. Members have no joint limit on calls,
// because the faulty ones could use it up.
type limits struct {
	streams         int           // inbound, of every protocol
	calls, allCalls int           // being handled, in units of callBytes
	rate, allRate   rate.Limit    // requests a second; the excess is delayed
	aheadBytes      int           // bodies that arrived before their handlers wanted them
	allAheadBytes   int           // past either, a body is discarded and asked for again
	replyBytes      int           // replies being built or waiting for their reader
	allReplyBytes   int           // past it a member gets one reply at a time, others none
	unreadBytes     int           // in the multiplexers of all these peers; see meter
	quicGrowthBytes int           // added to all their QUIC windows; one connection gets up to half
	stall           time.Duration // to move one chunk; see stallTimer
	idle            time.Duration // between calls on a stream
}

var (
	memberLimits = limits{
		streams: 768, calls: 512, allCalls: 1 << 30 / callBytes, rate: rate.Inf, allRate: rate.Inf,
		aheadBytes: 24 << 20, allAheadBytes: 32 << 20, replyBytes: 16 << 20, allReplyBytes: 48 << 20,
		unreadBytes: 32 << 20, quicGrowthBytes: 32 << 20, stall: time.Minute, idle: 2 * streamIdleTimeout,
	}
	// Guests and invitees each have a set of these to themselves.
	visitorLimits = limits{
		streams: 48, calls: 16, allCalls: 128, rate: 500, allRate: 2000,
		aheadBytes: 1 << 20, allAheadBytes: 4 << 20, replyBytes: 4 << 20, allReplyBytes: 16 << 20,
		unreadBytes: 8 << 20, quicGrowthBytes: 4 << 20, stall: 10 * time.Second, idle: 2 * streamIdleTimeout,
	}
)

// tier is what the peers of one standing hold together.
type tier struct {
	limits
	member               bool
	allInCalls           quota
	allAhead, allReplies quota
	pace                 *rate.Limiter
	unread               meter
	quic                 quicWindows
	discardedAt          timestamp // of the last body that was discarded
}

func newTier(l limits, member bool) *tier {
	t := &tier{limits: l, member: member, pace: newPace(l.allRate)}
	t.allInCalls.limit = func() int { return l.allCalls * callBytes }
	t.allAhead.limit = func() int { return l.allAheadBytes }
	t.allReplies.limit = func() int { return l.allReplyBytes }
	t.quic.growth.limit = func() int { return l.quicGrowthBytes }
	t.unread.limit = int64(l.unreadBytes)
	return t
}

// newPace allows a burst of a quarter of a second's worth.
func newPace(r rate.Limit) *rate.Limiter { return rate.NewLimiter(r, int(min(r/4, 1<<20))+1) }

func (t *tier) crowded() bool {
	return t.discardedAt.age() < crowdedPeriod
}
