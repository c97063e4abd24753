package repair

import "time"

// Limits holds the limits and intervals that the simulator shrinks or stretches. No interval
// affects safety.
type Limits struct {
	// ParkedSpans bounds the parts of one journal that wait to be read again, of each kind. Beyond that,
	// neighbors are joined, and what lies between them is read again too.
	ParkedSpans int
	// Recoveries bounds the stripes that are recovered at once.
	Recoveries int
	// Setbacks bounds the unrecoverable stripes that have a backoff of their own.
	Setbacks int

	// FollowInterval is how often journals are polled, or more rarely so that a node makes at
	// most one such call in FollowSpacing.
	FollowInterval, FollowSpacing time.Duration
	// MinBackoff and MaxBackoff bound the doubling wait after background work has failed.
	MinBackoff, MaxBackoff time.Duration
	// MaxParked is the longest wait before a parked entry is looked at again.
	MaxParked time.Duration
	// LateWait is how long a former holder keeps elements for a late seat that answers, and
	// yet does not fetch them.
	LateWait time.Duration
}

// DefaultLimits are those of a daemon.
var DefaultLimits = Limits{
	ParkedSpans: 16, Recoveries: 32, Setbacks: 4096,
	FollowInterval: 2 * time.Second, FollowSpacing: 300 * time.Millisecond,
	MinBackoff: time.Second, MaxBackoff: 30 * time.Second, MaxParked: 10 * time.Minute, LateWait: 10 * time.Minute,
}

const (
	// The memory that recoveries may take together.
	healBytes = 64 << 20
	// A stripe is reported as unrecoverable after this many attempts in a row.
	attemptsBeforeReport = 3
	// Status names so many unrecoverable stripes.
	maxSetbacksShown = 20
	// Journals are read side by side, so one is seldom this far ahead of the others.
	maxVouchers = 65536
	// Runs that wait for this node's clock, and are remembered.
	maxDisputedRuns = 256
	// While it reads a long journal of tombstones, a follower goes back to the stripes that it
	// could not confirm after every so many pages.
	pagesBetweenSweeps = 64

	// A recovery is in no hurry, and hedging it moves more bytes.
	recoveryGrace = 2 * time.Second
	// A share that turns out to be missing may still be on its way from the writer.
	healDelay = 300 * time.Millisecond
	// Under constant writes a learner always lacks the latest few shares. A seat counts as
	// filled if it has all that it knew of this long ago.
	fillGrace = 5 * time.Second
	// The pause between pages bounds what an endless journal can cost.
	pagePause = 10 * time.Millisecond
	// A peer is pinged this often, to learn how near it is.
	distanceInterval = 10 * time.Minute
	// The log says at most this often that the node is rebuilding.
	rebuildReportGap = 10 * time.Minute
	// Damage brings the next scrub forward, but to no sooner than this after the last.
	minScrubGap = time.Hour
)

// briskBackoff bounds the wait before work that costs little is tried again.
func (l Limits) briskBackoff() time.Duration { return max(l.MaxBackoff/6, l.MinBackoff) }

// Audits and the census.
const (
	// A round asks for samplesPerRound in all, from one to samplesPerPeer of each peer. A peer
	// that has missed lately is asked for samplesPerPeer.
	samplesPerRound, samplesPerPeer = 192, 32
	// A sample may move this much on average, which is more than two slices and their proofs.
	sampleAllowance = 6 << 10
	// A round asks a peer no further after this many misses.
	maxMisses = 4
	// A peer with so many excuses is evasive, and is asked for its report this often.
	maxExcuses, evasiveGap = 3, 30 * time.Second
	// A sample is one of so many neighboring instances.
	pickAmong        = 32
	parallelAudits   = 8
	minAuditInterval = time.Second
	// A node that has just started has more urgent work for this long.
	firstAuditDelay, firstCensusDelay = 5 * time.Minute, time.Minute

	// A census asks about so many instances of a group, unless it has reason to ask about all.
	censusSample = 256
	// It lists up to so many forgotten ones in each group.
	maxForgotten = 32
)
