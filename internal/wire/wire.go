// Package wire holds the messages that nodes exchange about stripes and pins,
// and their limits. Each is the CBOR head of a request or a reply; share bytes
// travel raw behind it. A later release may add keys, and never changes one.
package wire

import (
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	// InlineShareBytes is the largest share that a writer sends unasked. For a
	// larger one, a round trip to learn whether the seat has it costs little.
	InlineShareBytes = 32 << 10
	// MaxBatch bounds the instances, votes, pins or journal entries in one message.
	MaxBatch = 1024
	// MaxTwins bounds the seals that come back from a Keep.
	MaxTwins = 16
	// MaxWriters bounds those in a Fetch.
	MaxWriters = 16
	// GossipVersion is that of Gossip. Streams are versioned by their frames.
	GossipVersion = 1
	// SpreadWait is how long a seat holds a spread's reply while it waits for votes.
	SpreadWait = 4 * time.Second
)

// Route names the seating that a request was made for. A seat that knows another
// answers with fault.Stale, and whoever is behind catches up.
type Route struct {
	_     struct{} `cbor:",toarray"`
	Group swarm.GroupID
	View  uint64
}

// Disperse gives a seat its share, as the body. With no body it asks the seat to
// pin the share that it has. The reply is a Receipt for avid.Ack.
type Disperse struct {
	Route  Route  `cbor:"1,keyasint"`
	Grant  []byte `cbor:"2,keyasint"`
	Header []byte `cbor:"3,keyasint"`
	// Own says whether the grant's writer encoded the stripe, and did not only find it stored.
	// A node of format level 1 neither sends nor reads it.
	Own *bool `cbor:"5,keyasint,omitempty"`
}

// Spread gives a seat S, and as the body its elements for the seats outside S.
// The reply is a Receipt for avid.Done.
type Spread struct {
	Disperse
	Acks []avid.Receipt `cbor:"4,keyasint"`
}

// Receipt holds nothing if the seat cannot sign yet.
type Receipt struct {
	Receipt *avid.Receipt `cbor:"1,keyasint,omitempty"`
	// Had is set on an ack if the seat knew the stripe before.
	Had bool `cbor:"2,keyasint,omitempty"`
}

// Gossip is a batch of one seat's votes in one group.
type Gossip struct {
	Version uint   `cbor:"v"`
	Votes   []Vote `cbor:"votes"`
}

// Vote is what a seat says about one instance.
type Vote struct {
	_        struct{} `cbor:",toarray"`
	Instance avid.Instance
	Votes    avid.Votes
}

// Status asks a seat for its votes. With no instances it is a ping.
type Status struct {
	Instances  []avid.Instance    `cbor:"1,keyasint,omitempty"`
	Generation swarm.GenerationID `cbor:"2,keyasint,omitempty"`
}

// StatusReply has the votes on each instance, in order.
type StatusReply struct {
	Votes []avid.Votes `cbor:"1,keyasint,omitempty"`
	// Time answers a ping with the node's clock, in Unix seconds. A node of format
	// level 1 leaves it out.
	Time int64 `cbor:"2,keyasint,omitempty"`
}

// Describe asks a seat what an instance is about.
type Describe struct {
	Instance   avid.Instance      `cbor:"1,keyasint"`
	Generation swarm.GenerationID `cbor:"2,keyasint,omitempty"`
}

// Description answers Describe.
type Description struct {
	Grant  []byte `cbor:"1,keyasint"`
	Header []byte `cbor:"2,keyasint"`
}

// Fetch asks a seat for a part of a stripe.
type Fetch struct {
	CID kzgfree.CID `cbor:"1,keyasint"`
	Ask avid.Ask    `cbor:"2,keyasint"`
	// Window is that of the Ask. A node of format level 1 ignores it.
	Window *kzgfree.Window `cbor:"3,keyasint,omitempty"`
	// Writers asks, in place of the part, whether one of them encoded the stripe. A node of
	// format level 1 ignores it, so the part should be the header.
	Writers []sign.PublicKey `cbor:"4,keyasint,omitempty"`
	// Generation is the one to look in, and Newest the last that the asker knows. A seat that
	// knows a later one does not say that there is no such stripe.
	Generation swarm.GenerationID `cbor:"5,keyasint,omitempty"`
	Newest     swarm.GenerationID `cbor:"6,keyasint,omitempty"`
}

// FetchOf returns the request for an Ask.
func FetchOf(cid kzgfree.CID, ask avid.Ask) Fetch {
	if ask.Window == (kzgfree.Window{}) {
		return Fetch{CID: cid, Ask: ask}
	}
	return Fetch{CID: cid, Ask: ask, Window: &ask.Window}
}

// Asked returns the Ask with its window.
func (f Fetch) Asked() avid.Ask {
	if f.Window != nil {
		f.Ask.Window = *f.Window
	}
	return f.Ask
}

// FetchReply has the part as its body.
type FetchReply struct {
	Answer avid.Answer `cbor:"1,keyasint"`
	// Vouches answers Fetch.Writers.
	Vouches bool `cbor:"2,keyasint,omitempty"`
}

// Attest asks a seat for its avid.Done on a stripe, under any pin.
type Attest struct {
	Route Route       `cbor:"1,keyasint"`
	CID   kzgfree.CID `cbor:"2,keyasint"`
}

// Attestation answers Attest.
type Attestation struct {
	Pin     avid.PinID   `cbor:"1,keyasint"`
	Receipt avid.Receipt `cbor:"2,keyasint"`
}

// Keep gives a seat a seal, a tombstone or a head; the method says which.
// A tombstone goes to every group, so its route's View is the sender's epoch, or 0.
type Keep struct {
	Route  Route  `cbor:"1,keyasint"`
	Record []byte `cbor:"2,keyasint"`
}

// Records is a reply of signed records: a page of seals; tombstones; to a seal,
// others with its root and name; to a head, the seat's latest claim and value.
type Records struct {
	Records [][]byte `cbor:"1,keyasint,omitempty"`
	// Since, in the reply about one pin's seal, is when the seat's present disk began to hold
	// that seat, in Unix milliseconds.
	Since int64 `cbor:"2,keyasint,omitempty"`
}

// Seals asks for a writer's seals: that of one pin, or else a page of a space.
type Seals struct {
	Route Route        `cbor:"1,keyasint"`
	Pass  []byte       `cbor:"2,keyasint"`
	Pin   *avid.PinID  `cbor:"3,keyasint,omitempty"`
	Space []byte       `cbor:"4,keyasint,omitempty"`
	Root  *kzgfree.CID `cbor:"5,keyasint,omitempty"`
	After []byte       `cbor:"6,keyasint,omitempty"`
	Limit int          `cbor:"7,keyasint,omitempty"`
}

// Tombstones asks for those of these pins that have one.
type Tombstones struct {
	Route Route        `cbor:"1,keyasint"`
	Pins  []avid.PinID `cbor:"2,keyasint"`
}

// Journal asks a node for the entries after each cursor.
type Journal struct {
	Cursors []Cursor `cbor:"1,keyasint"`
	// Digest sums up the asker's tombstones, so that those that it has can be left out. A node
	// of format level 1 ignores it.
	Digest []byte `cbor:"2,keyasint,omitempty"`
	// Epoch is the asker's, if it has a cursor in a Legacy. A node that is behind refuses those.
	Epoch uint64 `cbor:"3,keyasint,omitempty"`
}

// TombstoneLog stands for the one journal that all groups share.
const TombstoneLog swarm.GroupID = 0xffff

// Legacy stands for a group's journal as its heirs read it. Only the entries of seals and heads
// have content there.
func Legacy(g swarm.GroupID) swarm.GroupID { return g | legacyBit }

const legacyBit = 0x8000

// LegacyOf returns the group whose Legacy a journal is. For any other it returns log and false.
func LegacyOf(log swarm.GroupID) (swarm.GroupID, bool) {
	if log == TombstoneLog || log&legacyBit == 0 {
		return log, false
	}
	return log &^ legacyBit, true
}

// Cursor is a position in one group's journal on one node. It counts as the
// start if the node has lost its disk since.
type Cursor struct {
	_           struct{} `cbor:",toarray"`
	Group       swarm.GroupID
	Incarnation uint64
	Sequence    uint64
}

// JournalReply has at most MaxBatch entries, in order within each group.
type JournalReply struct {
	Incarnation uint64  `cbor:"1,keyasint"`
	Entries     []Entry `cbor:"2,keyasint,omitempty"`
	// Refused lists the groups that the node does not share with the asker.
	Refused []swarm.GroupID `cbor:"3,keyasint,omitempty"`
	// More is set if the page is short only because entries were left out.
	More bool `cbor:"4,keyasint,omitempty"`
	// Since is the latest Records.Since of the groups whose Legacy was read.
	Since int64 `cbor:"5,keyasint,omitempty"`
}

// Entry has one of its last five fields set. One with none only moves the cursor.
type Entry struct {
	Group     swarm.GroupID  `cbor:"1,keyasint"`
	Sequence  uint64         `cbor:"2,keyasint"`
	Ready     *avid.Instance `cbor:"3,keyasint,omitempty"`
	Fraud     *kzgfree.CID   `cbor:"4,keyasint,omitempty"`
	Seal      []byte         `cbor:"5,keyasint,omitempty"`
	Head      []byte         `cbor:"6,keyasint,omitempty"`
	Tombstone []byte         `cbor:"7,keyasint,omitempty"`
}
