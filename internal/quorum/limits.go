package quorum

import "time"

// None of these affects safety. They only decide when to ask again, whom to ask
// instead, and when to tell a user that the swarm is unavailable.
const (
	// CallTimeout is the time after which a call that carries no share has failed.
	CallTimeout = 5 * time.Second
	// Patience is how long a request may make no progress while too few seats respond.
	// It is long enough for a node to restart.
	Patience = 8 * time.Second
	// LongPatience applies while enough seats do answer pings: the link may just be slow.
	LongPatience = 2 * time.Minute
	// StallTime without progress makes a request turn to the seats that it shunned.
	StallTime = time.Second
	// MinRetry and MaxRetry bound the doubling wait before a failed call is repeated.
	MinRetry, MaxRetry = 50 * time.Millisecond, time.Second
	// TickTime is how often a request in progress looks at its clocks.
	TickTime = 50 * time.Millisecond

	// MinGrace and MaxGrace bound the time that a seat has after the others, before it
	// is passed over.
	MinGrace, MaxGrace = 250 * time.Millisecond, 10 * time.Second
	// BusyFactor lengthens that for a seat that is answering other calls meanwhile.
	BusyFactor = 8

	// A seat that was passed over is shunned for these times, doubling, and until it answers.
	minPenalty, maxPenalty = 500 * time.Millisecond, 30 * time.Second
	// A doubtful peer is pinged at least this often.
	maxProbeGap = 5 * time.Second
	// One without seats, which may have been replaced and be dead for years, this often.
	maxSeatlessProbeGap = time.Hour
	// A seat that lied is asked last for this long.
	liarPenalty = 10 * time.Minute
	// One that has stalled a dispersal gets no longer than the usual grace for this long.
	stallPenalty = 5 * time.Minute
	// Round trips within the same multiple of this count as equally near.
	distanceStep = 20 * time.Millisecond

	// A survey waits this long for reports, and then goes by the ones before.
	surveyWait = 500 * time.Millisecond
	// A node is asked for its report again after this long for each storage node, so
	// that however often surveys are wanted, they cost at most 200 calls a second.
	reportSpacing = 5 * time.Millisecond
)

// Slow lines.
const (
	// The network's counters are read at most this often.
	readGap = 10 * time.Millisecond
	// A peer is moving bytes when so many more have passed, which pings alone never reach.
	stepBytes = 8 << 10
	// A peer that only takes bytes must answer a ping this often.
	muteTime = 12 * time.Second
	// A transfer advances while its seats move headwayBytes in every LongPatience, which
	// is 17 kbit/s, up to maxHeadwayBytes.
	headwayBytes, maxHeadwayBytes = 256 << 10, 256 << 20
	// A call can be stuck behind this much on its connection, for this long.
	maxQueueBytes, maxQueueTime = 8 << 20, time.Minute
	// A transfer that moves and still takes this long shows that the line is the limit.
	congestedTime = 2 * time.Second

	// Transfers up to freeTurnBytes need no turn, and those up to shortTurnBytes have a lane.
	freeTurnBytes, shortTurnBytes = 320 << 10, 4 << 20
	// The next transfer starts when the line has this much work left. Any sooner, and it
	// would crowd out the end of the one before.
	overlapTime = 500 * time.Millisecond
	// That is reckoned by the best second that the line has had within this time.
	peakTime = 10 * time.Second
	// If less than this moves in a second, one more starts all the same.
	stuckBytes = 32 << 10
	// Of a transfer's bodies from fanOutBytes on, minFanOut move at once, or as many as the
	// line can give connectionRate bytes a second each.
	fanOutBytes, minFanOut, connectionRate = 128 << 10, 4, 48 << 10
	// An upload has this long to read and encode a stripe before another gets its turn.
	keepTime = 2 * time.Second

	// A fetch up to this size is hedged whatever the line does.
	cheapHedgeBytes = 64 << 10
	// A seat has stopped if the line has carried this much and none of it was the seat's.
	gapBytes = 1 << 20
	// On a line that is known to be slow, a seat's bytes may wait crowdedTime for those of
	// others, and have resumeTime to go on once those have ended.
	crowdedTime, resumeTime = 30 * time.Second, 4 * time.Second
	// A fetch of trialBytes is worth a trial at once. One takes up to trialTime, and a
	// line that it finds full counts as full for trialGap, unless it slows down.
	trialBytes          = 1 << 20
	trialTime, trialGap = time.Second, time.Minute
	// Even a slow line lets this much through at once.
	burstBytes = 48 << 10
)
