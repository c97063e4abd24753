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
	// A seat that lied is asked last for this long.
	liarPenalty = 10 * time.Minute
	// Round trips within the same multiple of this count as equally near.
	distanceStep = 20 * time.Millisecond

	// A survey waits this long for reports, and then goes by the ones before.
	surveyWait = 500 * time.Millisecond
	// A node is asked for its report again after this long for each storage node, so
	// that however often surveys are wanted, they cost at most 200 calls a second.
	reportSpacing = 5 * time.Millisecond
)
