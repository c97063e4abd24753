package avid

import (
	"crypto/ed25519"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// PinID is the hash of a pin's grant.
type PinID [32]byte

func (p PinID) String() string { return sign.Format(p) }

// ParsePinID undoes PinID.String.
func ParsePinID(text string) (PinID, error) {
	id, err := sign.Parse("pin id", text)
	if err != nil {
		return PinID{}, fault.Malformed.Errorf("%w", err)
	}
	return id, nil
}

// Instance is one run of the protocol: a stripe under a pin.
type Instance struct {
	_   struct{} `cbor:",toarray"`
	CID kzgfree.CID
	Pin PinID
}

// Claim is something that a seat signs about an instance.
type Claim sign.Domain

const (
	// Ack says that the seat's share is on its disk.
	Ack Claim = "avidp2p/ack/1"
	// Done says that, and that every honest seat will get its own.
	Done Claim = "avidp2p/done/1"
)

// Receipt is a seat's signature under a claim.
type Receipt struct {
	_         struct{} `cbor:",toarray"`
	Seat      int
	Signature sign.Signature
}

// Group names the seats that run an instance.
type Group struct {
	Swarm sign.SwarmID
	Seats []sign.PublicKey
}

// Thresholds returns the group's thresholds.
func (g Group) Thresholds() Thresholds { return ThresholdsOf(len(g.Seats)) }

// Sign makes the receipt of the seat that holds key.
func (g Group) Sign(key ed25519.PrivateKey, seat int, claim Claim, id Instance) Receipt {
	return Receipt{Seat: seat, Signature: sign.Domain(claim).Sign(key, g.Swarm, signed(seat, id))}
}

// Verify reports whether the receipt's seat made this claim about the instance.
func (g Group) Verify(r Receipt, claim Claim, id Instance) bool {
	return r.Seat >= 0 && r.Seat < len(g.Seats) &&
		sign.Domain(claim).Verify(g.Seats[r.Seat], g.Swarm, signed(r.Seat, id), r.Signature)
}

func signed(seat int, id Instance) []byte {
	return append(append(id.CID[:], id.Pin[:]...), byte(seat))
}
