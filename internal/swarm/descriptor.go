// Package swarm says who belongs to a swarm and who holds each seat: signed
// descriptors, the epochs that link them, placement and invites. It does no I/O.
//
// A Descriptor comes only from verifying or signing, and never changes. From one
// epoch to the next, a node that stays in a group keeps its seat index, and at
// most one seat of a group changes hands. No node is in a group twice.
package swarm

import (
	"slices"
	"time"

	"github.com/avidp2p/avidp2p/internal/sign"
)

// Limits on a descriptor.
const (
	// DefaultGroups spreads evenly over a few times as many nodes as seats.
	DefaultGroups = 32
	// MaxGroups bounds those of one generation.
	MaxGroups = 1024
	// MaxMembers, maxWriters and maxTickets keep a descriptor, which every node
	// fetches whole at each epoch, within maxDescriptorBytes.
	MaxMembers, maxWriters, maxTickets = 4096, 4096, 1024
	// maxLabelBytes bounds a member's name and its zone.
	maxLabelBytes      = 64
	maxDescriptorBytes = 2 << 20
	// MaxLineage and MaxLineageBytes bound the work of verifying one, and so how
	// often the admin key can be rotated.
	MaxLineage, MaxLineageBytes = 128, 8 << 20
)

// NewestLevel is the highest format level that this release knows. A swarm's level
// says which formats its nodes may use with each other, and only rises.
const NewestLevel = 2

// GroupID numbers a group, from 0. The numbers go on from one generation to the next.
type GroupID uint16

// Group is the seats that hold some of the stripes.
type Group struct {
	// View is the epoch that last changed Seats, or what the group is used for. It never falls.
	View     uint64
	Seats    []sign.PublicKey
	Learners []Learner // in seat order, at most one for a seat
}

// Learner is a node that fills itself with a seat's shares before it takes it.
type Learner struct {
	Seat int
	Node sign.PublicKey
}

// Role says what a member is for. The numbers are stored.
type Role uint8

// The roles. Whether a member may write is up to the list of writers alone.
const (
	RoleStorage Role = 1
	RoleWriter  Role = 2
	RoleReader  Role = 3
)

func (r Role) valid() bool { return r >= RoleStorage && r <= RoleReader }

func (r Role) String() string {
	if !r.valid() {
		return "unknown"
	}
	return [...]string{RoleStorage: "storage", RoleWriter: "writer", RoleReader: "reader"}[r]
}

// Member is a node that the admin has let in.
type Member struct {
	_    struct{} `cbor:",toarray"`
	Node sign.PublicKey
	// Writer is the node's writer key, whether or not it may write.
	Writer sign.PublicKey
	Name   string // unique in the swarm
	Zone   string
	Role   Role
	// Capacity weighs the node in placement. 0 counts as a typical node.
	Capacity int64
	// Leaving marks a storage node that is being drained.
	Leaving bool
}

// Placeable reports whether placement may give the member seats.
func (m Member) Placeable() bool { return m.Role == RoleStorage && !m.Leaving }

// Writer is what a writer key may do.
type Writer struct {
	Quota  int64 // object bytes; 0 is no limit
	Listed bool  // false if it writes only because writing is open
}

// Open holds the limits on writers that are not listed. Zero keeps them out.
type Open struct {
	_     struct{} `cbor:",toarray"`
	Quota int64    // for each
	Cap   int64    // for all together
}

// Ticket is the public half of an invite that has not been used.
type Ticket struct {
	_       struct{} `cbor:",toarray"`
	Key     sign.PublicKey
	Role    Role
	Write   bool
	Quota   int64
	Expires int64 // Unix seconds
}

// Live reports whether the ticket has yet to expire.
func (t Ticket) Live(now time.Time) bool { return now.Unix() < t.Expires }

// ID is a short name for the ticket, which is no secret.
func (t Ticket) ID() string { return t.Key.String()[:10] }

// Descriptor is one epoch of a swarm.
type Descriptor struct {
	id      sign.SwarmID
	hash    [32]byte
	body    body
	lineage [][]byte // ends with this descriptor

	generations []Generation
	groups      []Group // by id, and so with gaps for retired generations
	members     map[sign.PublicKey]int
	writers     map[sign.PublicKey]int64
}

// ID returns the hash of the swarm's first descriptor.
func (d *Descriptor) ID() sign.SwarmID { return d.id }

// Hash names this descriptor.
func (d *Descriptor) Hash() [32]byte { return d.hash }

// Epoch is 1 in the first descriptor, and rises.
func (d *Descriptor) Epoch() uint64 { return d.body.Epoch }

// Level returns the swarm's format level, from 1 to NewestLevel.
func (d *Descriptor) Level() int { return int(d.body.Level) }

// Seats returns the number of seats in each group of the Active generation.
func (d *Descriptor) Seats() int { return d.Active().Seats }

// Groups returns the number of groups in each generation.
func (d *Descriptor) Groups() int { return len(d.body.Groups) }

// Public reports whether anyone may connect and read.
func (d *Descriptor) Public() bool { return d.body.Public }

// Forming reports whether the swarm has yet to get enough storage nodes.
func (d *Descriptor) Forming() bool { return len(d.body.Groups[0].Seats) == 0 }

// Admin returns the key that signs the next descriptor.
func (d *Descriptor) Admin() sign.PublicKey { return d.body.Admin }

// AdminNode returns the member that issues epochs.
func (d *Descriptor) AdminNode() sign.PublicKey { return d.body.AdminNode }

// Group returns a group, whose slices the caller must not change. It has no
// seats while the swarm is forming, or if there is no such group.
func (d *Descriptor) Group(g GroupID) Group {
	if int(g) >= len(d.groups) {
		return Group{}
	}
	return d.groups[g]
}

// Member looks a node up.
func (d *Descriptor) Member(node sign.PublicKey) (Member, bool) {
	i, ok := d.members[node]
	if !ok {
		return Member{}, false
	}
	return d.body.Members[i], true
}

// Members returns a copy of the members, oldest first.
func (d *Descriptor) Members() []Member { return slices.Clone(d.body.Members) }

// Placeable returns the members that placement may give seats, oldest first.
func (d *Descriptor) Placeable() (nodes []sign.PublicKey) {
	for _, m := range d.body.Members {
		if m.Placeable() {
			nodes = append(nodes, m.Node)
		}
	}
	return nodes
}

// Name returns printable text for a node: its name, or else a short peer id.
func (d *Descriptor) Name(node sign.PublicKey) string {
	if m, ok := d.Member(node); ok {
		return m.Name
	}
	return shortPeerID(node)
}

// Writer returns what key may write, or false if it may not.
func (d *Descriptor) Writer(key sign.PublicKey) (Writer, bool) {
	if quota, ok := d.writers[key]; ok {
		return Writer{Quota: quota, Listed: true}, true
	}
	return Writer{Quota: d.body.Open.Quota}, d.body.Open.Cap > 0 && !d.IsPurged(key)
}

// Writers returns the listed writer keys, in byte order.
func (d *Descriptor) Writers() []sign.PublicKey {
	keys := make([]sign.PublicKey, len(d.body.Writers))
	for i, w := range d.body.Writers {
		keys[i] = w.Key
	}
	return keys
}

// Open returns the limits on unlisted writers.
func (d *Descriptor) Open() Open { return d.body.Open }

// Tickets returns a copy of the unused invites, some of which may have expired.
func (d *Descriptor) Tickets() []Ticket { return slices.Clone(d.body.Tickets) }

// Ticket looks up an unused invite, which may have expired.
func (d *Descriptor) Ticket(key sign.PublicKey) (Ticket, bool) {
	i := slices.IndexFunc(d.body.Tickets, func(t Ticket) bool { return t.Key == key })
	if i < 0 {
		return Ticket{}, false
	}
	return d.body.Tickets[i], true
}

// Load counts the seats that each node holds and those that it is learning.
func (d *Descriptor) Load() (seats, learning map[sign.PublicKey]int) {
	seats, learning = make(map[sign.PublicKey]int), make(map[sign.PublicKey]int)
	for _, g := range d.groups {
		for _, node := range g.Seats {
			seats[node]++
		}
		for _, l := range g.Learners {
			learning[l.Node]++
		}
	}
	return seats, learning
}
