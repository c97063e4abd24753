package avid_test

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"log"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// member is one seat, with memory for its disk.
type member struct {
	key    ed25519.PrivateKey
	seat   *avid.Seat
	header *kzgfree.Header
	lines  []*kzgfree.Line
}

func (m *member) Kept(int) ([]byte, error) { return nil, avid.ErrLacks }
func (m *member) Fraud() ([]byte, error)   { return nil, avid.ErrLacks }

// members is a group, with calls for its network.
type members []*member

// carryOut does what a seat's machine has asked for.
func (all members) carryOut(self int, step avid.Step) {
	if step.Persist != nil {
		// A real seat first syncs the state to its disk.
		all.carryOut(self, all[self].seat.UponPersisted(*step.Persist))
	}
	for other, m := range all {
		if step.Broadcast != 0 && other != self {
			all.carryOut(other, m.seat.UponVotes(self, step.Broadcast))
		}
	}
}

// shelf shows a member's lines to the seat that it is.
type shelf struct {
	*member
	seat int
}

func (s shelf) Line(axis kzgfree.Axis, use func(kzgfree.StoredLine) error) error {
	for _, line := range s.lines {
		if line.Axis() == axis {
			return use(orExit(s.header.OpenLine(axis, s.seat, line.Data(), line.Digest())))
		}
	}
	return avid.ErrLacks
}

func orExit[T any](value T, err error) T {
	exitOn(err)
	return value
}

func exitOn(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// A writer disperses a stripe to four seats, and a reader gets it back while one
// of them is silent.
func Example() {
	group := avid.Group{Swarm: avid.SwarmID{1}}
	var all members
	for i := range 4 {
		public, private, err := ed25519.GenerateKey(nil)
		exitOn(err)
		group.Seats = append(group.Seats, avid.PublicKey(public))
		all = append(all, &member{key: private, seat: avid.NewSeat(avid.ThresholdsOf(4), i, avid.State{})})
	}
	code := orExit(encoding.Choose(encoding.Standard, len(all), 0))
	stripe := orExit(kzgfree.Commit(code, kzgfree.Data, []byte("the only copy")))
	header := stripe.Header()
	id := avid.Instance{CID: header.CID(), Pin: avid.PinID{1}}

	// Disperse: each seat verifies its share, stores it and signs for it.
	writer := avid.NewWriter(group, id)
	for i, m := range all {
		m.header, m.lines = header, orExit(header.VerifyShare(i, bytes.Join(stripe.Share(i), nil)))
		all.carryOut(i, m.seat.UponHolding(avid.Holding{Header: header, Row: true, Column: true}))
		exitOn(writer.UponAck(i, group.Sign(m.key, i, avid.Ack, id)))
	}

	// Spread: the seats learn who has signed, and vote among themselves.
	writer.Close()
	for i, m := range all {
		acks, elements := writer.Spread(stripe, i)
		all.carryOut(i, m.seat.UponSpread(orExit(group.VerifySpread(header, id.Pin, i, acks, elements))))
	}
	for i, m := range all {
		if m.seat.Votes().Has(avid.VoteDone) {
			exitOn(writer.UponDone(i, group.Sign(m.key, i, avid.Done, id)))
		}
	}
	fmt.Println("stored:", writer.Stored())

	reader := avid.NewReader(header, avid.Range{Length: header.Length()}, []int{0, 1, 2, 3}, avid.Seats{})
	for asks := reader.Next(); !reader.Finished(); asks = reader.Next() {
		for _, ask := range asks {
			if ask.Seat == 0 {
				exitOn(reader.UponAnswer(ask, avid.Silence, nil))
				continue
			}
			reply := orExit(ask.Reply(nil, header, shelf{all[ask.Seat], ask.Seat}))
			exitOn(reader.UponAnswer(ask, avid.Have, reply))
		}
	}
	payload := orExit(reader.Result())
	defer payload.Release()
	fmt.Printf("read: %s\n", payload.B)
	// Output:
	// stored: true
	// read: the only copy
}
