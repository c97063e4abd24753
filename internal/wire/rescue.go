package wire

import (
	"github.com/avidp2p/avidp2p/avid"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Vouch tells a seat what an old database holds: a ready vote, by its Header and Grant, or
// else one record.
type Vouch struct {
	Route     Route  `cbor:"1,keyasint"`
	Grant     []byte `cbor:"2,keyasint,omitempty"`
	Header    []byte `cbor:"3,keyasint,omitempty"`
	Seal      []byte `cbor:"4,keyasint,omitempty"`
	Head      []byte `cbor:"5,keyasint,omitempty"`
	Tombstone []byte `cbor:"6,keyasint,omitempty"`
}

// Changed says whether a request was news to the seat.
type Changed struct {
	Changed bool `cbor:"1,keyasint,omitempty"`
}

// Give hands a seat one of its own lines, as the body. With no body it only asks.
type Give struct {
	Route Route        `cbor:"1,keyasint"`
	CID   kzgfree.CID  `cbor:"2,keyasint"`
	Axis  kzgfree.Axis `cbor:"3,keyasint"`
}

// GiveReply says how the seat stands with that line afterwards: Have, Lacks or Unknown.
type GiveReply struct {
	Answer avid.Answer `cbor:"1,keyasint"`
}

// Lost asks for the instances of a group whose shares a seat has tried for and cannot get.
type Lost struct {
	Route Route          `cbor:"1,keyasint"`
	After *avid.Instance `cbor:"2,keyasint,omitempty"`
}

// LostReply has at most MaxBatch of them, in order. Next is nil on the last page.
type LostReply struct {
	Instances []LostInstance `cbor:"1,keyasint,omitempty"`
	Next      *avid.Instance `cbor:"2,keyasint,omitempty"`
}

// LostInstance is a stripe under one pin.
type LostInstance struct {
	_     struct{} `cbor:",toarray"`
	CID   kzgfree.CID
	Grant []byte
}

// WriteOff has a seat take back its votes on a stripe.
type WriteOff struct {
	Route Route       `cbor:"1,keyasint"`
	CID   kzgfree.CID `cbor:"2,keyasint"`
}
