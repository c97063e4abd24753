package api

import "time"

// The states of a swarm's Health.
const (
	// Healthy means that every group has its full margin.
	Healthy = "ok"
	// Degraded means that the swarm works, and has a fault.
	Degraded = "degraded"
	// Unavailable means that the node reaches too few seats to read and write.
	Unavailable = "unavailable"
)

// The kinds of Concern.
const (
	ConcernUnavailable   = "unavailable"
	ConcernLostStripes   = "lost_stripes"
	ConcernDown          = "down"
	ConcernFailingDisk   = "failing_disk"
	ConcernFailingAudits = "failing_audits"
	ConcernRebuilding    = "rebuilding"
	ConcernFull          = "full"
	ConcernNearlyFull    = "nearly_full"
	ConcernLiar          = "liar"
	ConcernDuplicate     = "duplicate"
	ConcernAdminAbsent   = "admin_absent"
	ConcernReplacing     = "replacing"
	ConcernReplaced      = "replaced"
)

// ConcernKinds returns the kinds of Concern, the worst first. A later release may add some.
func ConcernKinds() []string {
	return []string{
		ConcernUnavailable, ConcernLostStripes, ConcernDown, ConcernFailingDisk, ConcernFailingAudits, ConcernFull, ConcernAdminAbsent,
		ConcernReplacing, ConcernRebuilding, ConcernLiar, ConcernDuplicate, ConcernNearlyFull, ConcernReplaced,
	}
}

// Health is how the swarm is, as one node sees it.
type Health struct {
	// State is Healthy, Degraded or Unavailable.
	State string `json:"state"`
	// Text says it all in one line, for people.
	Text string `json:"text"`
	// Margin is how many more seats the weakest group can lose, and FullMargin how many a
	// whole group of the oldest generation can.
	Margin     int `json:"margin"`
	FullMargin int `json:"full_margin"`
	// Concerns has the worst first. A healthy swarm can have some, such as a disk that is nearly full.
	Concerns []Concern `json:"concerns"`
	// Generations is left out while the swarm has only one, and in an Alert.
	Generations []Generation `json:"generations,omitempty"`
	// MoreSeats is as in Swarm.
	MoreSeats int `json:"more_seats,omitempty"`
}

// Concern is one thing that the swarm's owner should know.
type Concern struct {
	Kind string `json:"kind"`
	// Node names the node that it is about, if it is about one.
	Node string `json:"node,omitempty"`
	Text string `json:"text"`
}

// Alert is what a node posts to its alert_webhook. Its Text also names the node, and has no
// markup, so that chat services show it as it is.
type Alert struct {
	Health
	// Node names the sender.
	Node  string    `json:"node"`
	Swarm string    `json:"swarm"`
	Time  time.Time `json:"time"`
}

// Audits counts one node's audits of another, since it started.
type Audits struct {
	Passed int64 `json:"passed"`
	Failed int64 `json:"failed"`
}
