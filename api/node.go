// Package api holds the JSON shapes of the HTTP API, for the gateway and its
// clients alike. Later releases only add fields.
package api

import "time"

// A node's states.
const (
	// Forming means that the swarm has fewer storage nodes than seats.
	Forming = "forming"
	// Syncing means that the node is catching up with its peers.
	Syncing = "syncing"
	// Rebuilding means that the node is fetching shares that it lacks.
	Rebuilding = "rebuilding"
	// Ready means caught up, with nothing missing.
	Ready = "ready"
	// Failing means that the node's disk cannot be written or read.
	Failing = "failing"
)

// Status describes one node.
type Status struct {
	PeerID    string   `json:"peer_id"`
	Name      string   `json:"name"`
	Swarm     string   `json:"swarm"`
	Writer    string   `json:"writer"`
	Epoch     uint64   `json:"epoch"`
	Addresses []string `json:"addresses"`
	State     string   `json:"state"`
	// KeysExported is false until `keys export` has saved every key that the node's pins and
	// buckets depend on. An older daemon leaves it out.
	KeysExported *bool `json:"keys_exported,omitempty"`
	// FormerWriters names the node's other archives, if it has imported keys.
	FormerWriters []string `json:"former_writers,omitempty"`
	// S3Conversion is set while the node's buckets have something in an older generation.
	S3Conversion *S3Conversion `json:"s3_conversion,omitempty"`
	// Trouble says why the node cannot store just now, if it cannot.
	Trouble string `json:"trouble,omitempty"`

	// Health is what `avidp2p health` says.
	Health Health `json:"health"`

	// Seats is n, the size of the groups that take new data.
	Seats int `json:"seats"`
	// Groups counts those in which this node holds or is learning a seat.
	Groups int `json:"groups"`
	// Tolerates is how many more seats the weakest group can lose. Every seat
	// in Faults counts as lost already. Below zero, data may be at risk.
	Tolerates int `json:"tolerates"`
	// Available is true if enough seats answer, with working disks, to read and write.
	Available bool `json:"available"`
	// Faults says, by node name, why a holder of seats cannot be relied on: down,
	// failing, failing audits, rebuilding, lacking shares or full.
	Faults map[string]string `json:"faults"`
	// RefusedBy names the nodes that turn this one away as no member.
	RefusedBy []string `json:"refused_by,omitempty"`
	// Duplicates names the nodes under whose identity two daemons are running.
	Duplicates []string `json:"duplicates"`
	// Unreachable names the storage nodes that do not answer.
	Unreachable []string `json:"unreachable"`

	Stripes    int64 `json:"stripes"`
	ShareBytes int64 `json:"share_bytes"`
	// ExtraBytes counts the elements kept for seats that missed a write.
	ExtraBytes int64 `json:"extra_bytes"`
	// Missing counts the shares that the node knows it lacks.
	Missing int64 `json:"missing"`
	// Unrecoverable lists some of those that it has tried for and cannot get, and some
	// stripes of which it has a share and which the other seats have forgotten.
	Unrecoverable []string `json:"unrecoverable"`
	// Rebuilt counts the shares that it has fetched since it started.
	Rebuilt int64 `json:"rebuilt"`
	// FreeBytes is the room for further shares, within the capacity and reserve.
	FreeBytes int64 `json:"free_bytes"`
	// LastScrub is when the last whole scrub ended, in Unix seconds, or 0.
	LastScrub int64 `json:"last_scrub"`
	// SetAside lists the damaged databases that are still in the data folder.
	SetAside []SetAside `json:"set_aside"`

	// Used is what the seats count against the Quota of this node's writer, in object
	// bytes. A Quota of 0 is no limit.
	Used  int64 `json:"used"`
	Quota int64 `json:"quota"`
	// Writers has the listed writers, and all others that have something stored.
	Writers []Writer `json:"writers"`
	// UseKnown is false if too few seats answered for Used and Writers to be complete.
	UseKnown bool `json:"use_known"`

	// Level is the swarm's format level. Upgrade is nil if that is the newest.
	Level   int      `json:"level"`
	Upgrade *Upgrade `json:"upgrade,omitempty"`

	// Traffic counts bytes to and from other nodes since the start, by operation.
	Traffic map[string]Traffic `json:"traffic"`
	// Votes counts other seats' votes by how they first came: gossip or status.
	Votes map[string]int64 `json:"votes"`
	// Lies counts, by node name, the replies that failed verification.
	Lies map[string]int64 `json:"lies"`
	// Audits counts this node's audits of each of its peers, by name.
	Audits map[string]Audits `json:"audits"`
	// Accusers names, for each node that some seats find failing audits, those seats.
	Accusers map[string][]string `json:"accusers"`
}

// SetAside is a database that was damaged beyond use, and moved into a folder of its own.
type SetAside struct {
	Path   string    `json:"path"`
	Time   time.Time `json:"time"`
	Bytes  int64     `json:"bytes"`
	Reason string    `json:"reason,omitempty"`
	// Disposable is true if the other seats show that it holds no last copy.
	Disposable bool `json:"disposable"`
}

// Traffic counts bytes.
type Traffic struct {
	Sent     int64 `json:"sent"`
	Received int64 `json:"received"`
}

// Scrub is the result of checking every share on a node.
type Scrub struct {
	Checked  int64 `json:"checked"`
	Bytes    int64 `json:"bytes"`
	Damaged  int64 `json:"damaged"`
	Repaired int64 `json:"repaired"`
	// SetAside is the folder that the database was moved to, if it was damaged
	// beyond use. The node then rebuilds everything.
	SetAside string `json:"set_aside,omitempty"`
}

// GC is the result of returning unused space to the file system.
type GC struct {
	FreedBytes int64 `json:"freed_bytes"`
	DiskBytes  int64 `json:"disk_bytes"`
	// Abandoned counts the unfinished uploads that were found at the seats and unpinned.
	Abandoned int `json:"abandoned"`
	// Elsewhere counts the unfinished uploads of the writer's other machines, which stay.
	Elsewhere int `json:"elsewhere"`
	// Notes says, in lines for people, what could not be done at the other nodes, and why.
	Notes string `json:"notes,omitempty"`
}
