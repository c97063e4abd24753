// Package cert writes and verifies availability certificates. One holds, for
// every stripe of an object, the signed done of a quorum of its seats, and all
// that ties those to the object's CID and to the swarm's id.
//
// It shows that the object was stored, not when, nor that it still is.
// docs/formats-objects.md has the format.
package cert

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/swarm"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	magic   = "avidp2p certificate\n"
	version = 1

	// An opening is a lineage and little else.
	maxOpeningBytes = swarm.MaxLineageBytes + 4<<10
	// A part has room for the longest list of stripes.
	maxPartBytes = 512 << 10
)

// opening is a certificate's first frame.
type opening struct {
	Version uint        `cbor:"v"`
	Root    kzgfree.CID `cbor:"root"`
	Lineage [][]byte    `cbor:"lineage"`
}

// part is any later frame. It has one of its fields.
type part struct {
	Stripe *signedStripe `cbor:"stripe,omitempty"`
	List   *list         `cbor:"list,omitempty"`
}

type signedStripe struct {
	_      struct{} `cbor:",toarray"`
	Header []byte
	Done   []done // in seat order
}

// done is a seat's receipt, under whichever pin it holds the stripe for.
type done struct {
	_       struct{} `cbor:",toarray"`
	Pin     avid.PinID
	Receipt avid.Receipt
}

// list is the payload of a stripe that names others.
type list struct {
	_       struct{} `cbor:",toarray"`
	CID     kzgfree.CID
	Payload []byte
}

// check returns nil if a quorum of the stripe's seats have signed for it.
func (s signedStripe) check(d *swarm.Descriptor, h *kzgfree.Header) error {
	g, ok := d.GroupOf(h)
	group := avid.Group{Swarm: d.ID(), Seats: d.Group(g).Seats}
	if !ok || d.Forming() {
		return fmt.Errorf("stripe %s is made for %d seats, but the swarm has no group of so many", h.CID(), h.Seats())
	}
	if quorum := group.Thresholds().Quorum; len(s.Done) < quorum {
		return fmt.Errorf("stripe %s is signed by %d of the %d seats needed", h.CID(), len(s.Done), quorum)
	}
	for i, done := range s.Done {
		if i > 0 && done.Receipt.Seat <= s.Done[i-1].Receipt.Seat {
			return fmt.Errorf("the seats of stripe %s are repeated or out of order", h.CID())
		}
		if !group.Verify(done.Receipt, avid.Done, avid.Instance{CID: h.CID(), Pin: done.Pin}) {
			return fmt.Errorf("the signature of seat %d for stripe %s is wrong", done.Receipt.Seat, h.CID())
		}
	}
	return nil
}

func appendFrame[T opening | part](to []byte, v T) []byte {
	body := codec.Marshal(v)
	return append(binary.BigEndian.AppendUint32(to, uint32(len(body))), body...)
}

var errCut = errors.New("it is cut short")

// readFrame returns io.EOF only between frames.
func readFrame(r io.Reader, limit uint32) ([]byte, error) {
	var length uint32
	if err := binary.Read(r, binary.BigEndian, &length); errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, errCut
	} else if err != nil {
		return nil, err
	}
	if length > limit {
		return nil, fmt.Errorf("it has a frame of %d bytes, over the limit of %d", length, limit)
	}
	body, err := io.ReadAll(io.LimitReader(r, int64(length)))
	if err == nil && len(body) < int(length) {
		err = errCut
	}
	return body, err
}
