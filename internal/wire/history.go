package wire

import (
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
)

// DigestSize is that of Journal.Digest: 16 bytes for each first byte of a pin's id.
const DigestSize = 256 * 16

// Mergeable asks a seat for the writer's tombstones that runs could replace, from the series
// and number in From on.
type Mergeable struct {
	Route Route      `cbor:"1,keyasint"`
	Pass  []byte     `cbor:"2,keyasint"`
	From  avid.PinID `cbor:"3,keyasint"`
}

// MergeableReply has no Next on the last page.
type MergeableReply struct {
	Records [][]byte    `cbor:"1,keyasint,omitempty"`
	Next    *avid.PinID `cbor:"2,keyasint,omitempty"`
}

// Numbers asks whether a series of the caller's has been used from Number on.
type Numbers struct {
	Pass   []byte `cbor:"1,keyasint"`
	Series uint64 `cbor:"2,keyasint"`
	Number uint32 `cbor:"3,keyasint"`
}

// NumbersReply answers Numbers.
type NumbersReply struct {
	Used bool `cbor:"1,keyasint,omitempty"`
}

// Unsealed asks a node about a writer's pins that have stripes there and no seal: for a page of
// their ids, or with Pins for what it knows of those.
type Unsealed struct {
	Pass  []byte       `cbor:"1,keyasint"`
	After avid.PinID   `cbor:"2,keyasint"`
	Pins  []avid.PinID `cbor:"3,keyasint,omitempty"`
}

// UnsealedReply has a page, with no Next on the last. To a request with Pins it has those that
// are Sealed, and the Grants of the others that have a stripe there.
type UnsealedReply struct {
	Pins   []avid.PinID `cbor:"1,keyasint,omitempty"`
	Next   *avid.PinID  `cbor:"2,keyasint,omitempty"`
	Sealed []avid.PinID `cbor:"3,keyasint,omitempty"`
	Grants [][]byte     `cbor:"4,keyasint,omitempty"`
}

// Usage asks a node what it charges to each writer, from this one on.
type Usage struct {
	From sign.PublicKey `cbor:"1,keyasint"`
}

// UsageReply is ordered by writer, and has all rows of each writer that it names.
type UsageReply struct {
	Rows []Use `cbor:"1,keyasint,omitempty"`
	More bool  `cbor:"2,keyasint,omitempty"`
}

// Use is what a node charges to one writer in one group. Tombstones count in TombstoneLog.
type Use struct {
	_      struct{} `cbor:",toarray"`
	Writer sign.PublicKey
	Group  swarm.GroupID
	Bytes  int64
}
