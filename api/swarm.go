package api

import "time"

// Roles of a member, as Member.Role and InviteRequest.Role spell them.
const (
	RoleStorage = "storage" // holds seats
	RoleWriter  = "writer"  // holds none, and may write
	RoleReader  = "reader"  // holds none, and only reads
)

// Swarm is the swarm as one node sees it. Sizes are in bytes.
type Swarm struct {
	ID     string `json:"id"`
	Epoch  uint64 `json:"epoch"`
	Seats  int    `json:"seats"`
	Groups int    `json:"groups"`
	Public bool   `json:"public"`
	// Forming is true until Needed more storage nodes have joined.
	Forming bool `json:"forming"`
	Needed  int  `json:"needed"`
	// Tolerates is how many failed seats a whole group of the oldest generation can take.
	Tolerates int `json:"tolerates"`
	// Margin is how many more the weakest group can take now. Below zero, data
	// may be at risk.
	Margin int `json:"margin"`
	// Available is true if enough seats answer, with working disks, to read and write.
	Available bool   `json:"available"`
	AdminKey  string `json:"admin_key"`
	// Level is the swarm's format level. Upgrade is nil if that is the newest.
	Level   int      `json:"level"`
	Upgrade *Upgrade `json:"upgrade,omitempty"`
	// Generations has the oldest first. Seats is that of the active one, and Groups is for each.
	Generations []Generation `json:"generations"`
	// MoreSeats is a number of seats that the swarm has the nodes for, and that tolerates more
	// failures, or else 0.
	MoreSeats int `json:"more_seats"`

	Members []Member `json:"members"`
	Moves   []Move   `json:"moves"`
	// Settled is true when no seat is moving or due to move, and no member is
	// leaving.
	Settled bool     `json:"settled"`
	Writers []Writer `json:"writers"`
	// Unlisted has the other writers that have something stored.
	Unlisted []Writer `json:"unlisted"`
	// UseKnown is false if too few seats answered for each writer's Used to be complete.
	UseKnown bool `json:"use_known"`
	// Open says what writers that are not listed may do.
	Open    OpenWriting     `json:"open"`
	Invites []PendingInvite `json:"invites"`
	// Offers are known only to the admin's node.
	Offers []Offer `json:"offers"`
}

// Upgrade is a format level that the swarm can be raised to.
type Upgrade struct {
	Level int `json:"level"`
	// Brings says, for people, what the swarm gains.
	Brings string `json:"brings"`
	// Possible is true once no storage node is Old or Silent.
	Possible bool `json:"possible"`
	// Old names the storage nodes that run a release without that level.
	Old []string `json:"old"`
	// Silent names those that did not answer.
	Silent []string `json:"silent"`
}

// Member is one node of the swarm.
type Member struct {
	PeerID string `json:"peer_id"`
	Name   string `json:"name"`
	Zone   string `json:"zone,omitempty"`
	Role   string `json:"role"`
	// WriterKey owns the node's pins; MayWrite says whether seats take new ones.
	WriterKey string `json:"writer_key"`
	MayWrite  bool   `json:"may_write"`
	Admin     bool   `json:"admin"`
	Self      bool   `json:"self"`
	// Leaving marks a node that is being drained. It is safe to switch off once
	// it is no longer listed.
	Leaving bool `json:"leaving"`
	// Seats counts the seats that it holds, Learning those that it is filling.
	Seats    int `json:"seats"`
	Learning int `json:"learning"`

	Up bool `json:"up"`
	// Faults says why a storage node cannot be relied on, the worst first: "down",
	// "failing", "failing audits", "rebuilding", "lacking shares" or "full". Each counts in Margin.
	Faults []string `json:"faults"`
	// Audits counts its audits by the node that answers.
	Audits Audits `json:"audits"`
	// Accusers names the seats that find it failing audits, in the group that has most of them.
	// It is a fault once they are more than that group tolerates.
	Accusers []string `json:"accusers"`
	// Duplicate is true if two daemons are running under its identity.
	Duplicate bool `json:"duplicate"`
	// Benched marks a node that gets no seats, because it has been at fault for the admin's
	// replace_after. Replaced is true once some of its seats have successors. Probation is for
	// how many more seconds it must be sound. All three are known only while the admin's node is up.
	Benched   bool  `json:"benched"`
	Replaced  bool  `json:"replaced"`
	Probation int64 `json:"probation"`
	// State is "down", or the node's own: forming, syncing, rebuilding, failing or ready.
	// It and the figures after it are the node's own word.
	State    string `json:"state"`
	Epoch    uint64 `json:"epoch"`
	Capacity int64  `json:"capacity"`
	Used     int64  `json:"used"`
	Stripes  int64  `json:"stripes"`
	Missing  int64  `json:"missing"`
	// Forgotten counts the lost stripes of which it still has a share. It is a lower bound.
	Forgotten int64 `json:"forgotten"`
	// Level is the highest format level that its release knows, or 0 if it is down.
	Level int `json:"level"`
	// Addrs are multiaddrs that suit `daemon --peer`.
	Addrs []string `json:"addrs"`
}

// Move is a seat on its way between two members, given by name.
type Move struct {
	Group int    `json:"group"`
	Seat  int    `json:"seat"`
	From  string `json:"from"`
	To    string `json:"to"`
	// Waiting says, for people, what the move waits for.
	Waiting string `json:"waiting"`
}

// A writer's states.
const (
	WriterListed  = "listed"
	WriterOpen    = "open"    // not listed, and may write as anyone may
	WriterRemoved = "removed" // may not write, and its pins stay
	WriterPurged  = "purged"  // may never write again, and its pins go as their retention ends
)

// Writer is a key that may pin, or that has pinned.
type Writer struct {
	Key string `json:"key"`
	// Name is that of the member that has the key, if one does.
	Name string `json:"name,omitempty"`
	// Quota is in object bytes; 0 is no limit.
	Quota int64 `json:"quota"`
	// Used is what the seats count against the quota.
	Used  int64  `json:"used"`
	State string `json:"state"`
}

// OpenWriting lets anyone write to a public swarm. It is also the request that
// sets it. While it is enabled, both limits must be above zero.
type OpenWriting struct {
	Enabled bool `json:"enabled"`
	// Quota limits each unlisted writer, Cap all of them together.
	Quota int64 `json:"quota"`
	Cap   int64 `json:"cap"`
}

// PendingInvite is an invite that has been neither used nor revoked.
type PendingInvite struct {
	ID      string    `json:"id"`
	Role    string    `json:"role"`
	Expires time.Time `json:"expires"`
}

// Offer is a node that would like to store for a public swarm.
type Offer struct {
	PeerID   string    `json:"peer_id"`
	Name     string    `json:"name"`
	Zone     string    `json:"zone,omitempty"`
	Capacity int64     `json:"capacity"`
	Seen     time.Time `json:"seen"`
}

// InviteRequest asks for an invite.
type InviteRequest struct {
	// Role defaults to storage.
	Role string `json:"role,omitempty"`
	// Expires is a duration such as "7d", or a date. It defaults to "24h".
	Expires string `json:"expires,omitempty"`
	// NoWrite keeps a storage node from writing.
	NoWrite bool `json:"no_write,omitempty"`
	// Quota limits the new writer, in object bytes; 0 is no limit.
	Quota int64 `json:"quota,omitempty"`
}

// Invite is the answer to an InviteRequest.
type Invite struct {
	// Invite is the line for `daemon --join`.
	Invite string `json:"invite"`
	Role   string `json:"role"`
	// Public marks a public swarm's reader invite. It holds no secret, serves any
	// number of nodes, and has no ID or expiry.
	Public  bool      `json:"public"`
	ID      string    `json:"id,omitempty"`
	Expires time.Time `json:"expires,omitzero"`
}

// RevokeRequest withdraws an unused invite.
type RevokeRequest struct {
	// Invite is its ID, or the invite itself.
	Invite string `json:"invite"`
}

// AdmitRequest accepts an Offer.
type AdmitRequest struct {
	// Peer is a peer id or a name.
	Peer string `json:"peer"`
	// Write also lists the node's writer key, under Quota (0 is no limit).
	Write bool  `json:"write,omitempty"`
	Quota int64 `json:"quota,omitempty"`
}

// RemoveRequest drains a live member, or replaces a dead one. Repeating it for
// a member that is still draining is harmless.
type RemoveRequest struct {
	// Peer is a peer id or a name.
	Peer string `json:"peer"`
	// Force takes the node's seats at once, even if it is up or data is at risk.
	Force bool `json:"force,omitempty"`
}

// Removal is the answer to a RemoveRequest.
type Removal struct {
	Change
	PeerID string `json:"peer_id"`
	Name   string `json:"name"`
	// Draining is true if the node must stay on until Swarm no longer lists it.
	Draining bool `json:"draining"`
}

// WriterRequest adds a writer, sets its quota or removes it.
type WriterRequest struct {
	// Writer is a writer key, or a member's peer id or name.
	Writer string `json:"writer"`
	// Quota is in object bytes; 0 is no limit.
	Quota int64 `json:"quota,omitempty"`
}

// PurgeRequest deletes all that a writer has stored. The writer must not be listed.
type PurgeRequest struct {
	// Writer is a writer key, or a member's peer id or name.
	Writer string `json:"writer"`
	// Yes confirms it. Without that, the request is refused.
	Yes bool `json:"yes"`
}

// Change is the answer to a request that changes the swarm.
type Change struct {
	// Epoch is the first one that has the change.
	Epoch uint64 `json:"epoch"`
	// Message says, for people, what was done and what to do next.
	Message string `json:"message"`
}
