package avid

import (
	"crypto/ed25519"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func TestWriterClosesAndEndsOnlyOnAQuorum(t *testing.T) {
	f := newFixture(encoding.Standard)
	w := NewWriter(f.Group, f.id)
	for _, seat := range []int{6, 3, 3, 1, 0} {
		must(0, w.UponAck(seat, f.receipt(seat, Ack)))
		must(0, w.UponDone(seat, f.receipt(seat, Done)))
	}
	if w.Close(); w.Closed() || w.Stored() {
		t.Fatal("four seats were enough")
	}
	must(0, w.UponAck(2, f.receipt(2, Ack)))
	w.Close()
	must(0, w.UponAck(4, f.receipt(4, Ack))) // too late for S
	acks, elements := w.Spread(f.stripe, 1)
	if late := must(f.VerifySpread(f.header, f.id.Pin, 1, acks, elements)).Late(); late != seatsOf(4, 5) || w.Unacked() != seatsOf(5) {
		t.Fatalf("S leaves out %v", slices.Collect(late.Each()))
	}
	if must(0, w.UponDone(2, f.receipt(2, Done))); !w.Stored() || w.Undone() != seatsOf(4, 5) {
		t.Fatal("five done were not enough")
	}
}

func TestReceiptCountsOnlyForWhatItSays(t *testing.T) {
	f := newFixture(encoding.Standard)
	w := NewWriter(f.Group, f.id)
	for name, receipt := range map[string]Receipt{
		"another claim":  f.receipt(1, Done),
		"another seat":   f.receipt(2, Ack),
		"another key":    f.Sign(f.keys[2], 1, Ack, f.id),
		"another pin":    f.Sign(f.keys[1], 1, Ack, Instance{CID: f.id.CID}),
		"another stripe": f.Sign(f.keys[1], 1, Ack, Instance{Pin: f.id.Pin}),
		"another swarm":  Group{}.Sign(f.keys[1], 1, Ack, f.id),
	} {
		if w.UponAck(1, receipt) == nil || !w.Unacked().Has(1) {
			t.Errorf("took an ack of %s", name)
		}
	}
	if w.UponDone(1, f.receipt(1, Ack)) == nil || w.UponDone(1, f.receipt(2, Done)) == nil {
		t.Error("took a false done")
	}
}

func TestSignedBytesAndEncodingsNeverChange(t *testing.T) {
	f := newFixture(encoding.Standard)
	for claim, tag := range map[Claim]string{Ack: "avidp2p/ack/1", Done: "avidp2p/done/1"} {
		message := slices.Concat([]byte(tag), []byte{0}, f.Swarm[:], f.id.CID[:], f.id.Pin[:], []byte{3})
		if f.receipt(3, claim).Signature != sign.Signature(ed25519.Sign(f.keys[3], message)) {
			t.Errorf("%s covers other bytes", tag)
		}
	}
	for want, got := range map[string][]byte{
		"850302040506":   codec.Marshal(Ask{Seat: 3, Part: RunPart, For: 4, From: 5, To: 6}),
		"84f5f4f5820501": codec.Marshal(State{Spread: true, Done: true, Owed: seatsOf(0, 2, 64)}),
	} {
		if hex.EncodeToString(got) != want {
			t.Errorf("%s is now %x", want, got)
		}
	}
}

func TestFalseSpreadIsRefused(t *testing.T) {
	for _, class := range classes {
		f := newFixture(class)
		w := f.writerWithout(seatsOf(2, 5))
		acks, elements := w.Spread(f.stripe, 1)
		_, anothers := w.Spread(f.stripe, 0)
		with := func(i int, r Receipt) []Receipt { return slices.Replace(slices.Clone(acks), i, i+1, r) }
		for name, c := range map[string]struct {
			acks     []Receipt
			elements []byte
		}{
			"too few acks":            {acks[1:], elements},
			"a repeated ack":          {with(1, acks[0]), elements},
			"a done for an ack":       {with(0, f.receipt(0, Done)), elements},
			"a seat below the first":  {with(0, Receipt{Seat: -1}), elements},
			"a seat past the last":    {with(4, Receipt{Seat: 7}), elements},
			"no elements":             {acks, nil},
			"a byte too few":          {acks, elements[:len(elements)-1]},
			"a byte too many":         {acks, append(slices.Clone(elements), 0)},
			"another seat's elements": {acks, anothers},
		} {
			if _, err := f.VerifySpread(f.header, f.id.Pin, 1, c.acks, c.elements); err == nil {
				t.Errorf("%v: took a spread with %s", class, name)
			}
		}
	}
}
