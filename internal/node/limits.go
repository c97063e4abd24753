package node

import "time"

// Memory.
const (
	// Shares and spreads between the network and the disk, and one peer's part.
	// Whatever is beyond that waits with its sender.
	inboundBytes, inboundBytesPerPeer = 48 << 20, 32 << 20
	// Stripes being recovered at once, and the memory that they may take.
	healParallel, healBytes = 32, 64 << 20
	// Instances in memory, and those that one peer can put there by voting or
	// writing. Beyond that, votes are dropped: the journals bring them again.
	maxInstances, maxInstancesPerPeer = 32768, 4096
	// Ready votes from one peer's journal, for one group, that wait to be confirmed
	// or refuted. Beyond that, the node stops following that journal.
	maxDoubts = 1024
	// Unrecoverable stripes that have a backoff of their own, and that status names.
	maxFailures, maxFailuresShown = 4096, 20
	// Forgetting one of these costs a full read.
	checkedStripes = 32768
	// Journals are read side by side, so one is seldom this far ahead of the others.
	maxVouchers = 65536
	// Small calls that one job of the node keeps in flight.
	smallParallel = 16
)

// Time. None of it affects safety: it only decides when to ask again, whom to ask
// instead, and when to tell a user that the swarm is unavailable.
const (
	// A call that carries no share has failed after this long.
	callTimeout = 5 * time.Second
	// A request fails once it has made no progress for patience while too few seats
	// respond. It is long enough for a node to restart.
	patience = 8 * time.Second
	// While enough seats do answer pings, the link may just be slow.
	longPatience = 2 * time.Minute
	// Without progress for this long, a request turns to the seats that it shunned.
	stallTime = time.Second
	// A failed call is repeated after these times, doubling.
	minRetry, maxRetry = 50 * time.Millisecond, time.Second
	// How often a request in progress looks at its clocks.
	tickTime = 50 * time.Millisecond

	// A seat has at least this long after the others before it is passed over, and
	// busyFactor times as long if it is answering other calls meanwhile.
	minGrace, maxGrace = 250 * time.Millisecond, 10 * time.Second
	busyFactor         = 8
	// A recovery is in no hurry, and hedging it moves more bytes.
	recoveryGrace = 2 * time.Second
	// A seat that was passed over is shunned for these times, doubling, and until it answers.
	minPenalty, maxPenalty = 500 * time.Millisecond, 30 * time.Second
	// A seat that lied is asked last for this long.
	liarPenalty = 10 * time.Minute

	// A seat holds a spread's reply for this long while it waits for votes.
	spreadWait = 4 * time.Second
	// A seat asks for the votes that gossip has not brought after these times, doubling.
	minPoll, maxPoll = 200 * time.Millisecond, 5 * time.Second
	// An instance stays in memory this long after its last event, or once it has ended.
	instanceLife, endedInstanceLife = 30 * time.Second, time.Second
	// Journals are polled this often, or more rarely so that a node makes at most
	// one such call in followSpacing.
	followInterval, followSpacing = 2 * time.Second, 300 * time.Millisecond
	// A share that turns out to be missing may still be on its way from the writer.
	healDelay = 300 * time.Millisecond
	// The log says at most this often that the node is rebuilding.
	rebuildReportGap = 10 * time.Minute
	// Background work that fails is tried again after these times, doubling.
	minBackoff, maxBackoff = time.Second, 30 * time.Second
	// Damage brings the next scrub forward, but to no sooner than this after the last.
	minScrubGap = time.Hour
	// A tombstone from a journal waits, if by this node's clock its pin is retained
	// for less than this much longer. Beyond that, its sender has broken the rule.
	maxClockSkew = time.Hour
)
