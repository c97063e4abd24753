package avid

import (
	"cmp"
	"errors"
	"slices"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var errBadReceipt = errors.New("its signature is not valid")

// Writer runs one instance for the party that has the payload. The caller sends
// disperse to the seats that are Unacked and, once S is closed, spread to those
// that are Undone, again and again until the stripe is Stored.
type Writer struct {
	group       Group
	id          Instance
	acks        []Receipt
	acked, done Seats
	inS         Seats // empty until S is closed
}

// NewWriter starts an instance.
func NewWriter(group Group, id Instance) *Writer { return &Writer{group: group, id: id} }

// UponAck takes a seat's reply to disperse. An error means that the seat lied.
func (w *Writer) UponAck(from int, ack Receipt) error {
	if ack.Seat != from || !w.group.Verify(ack, Ack, w.id) {
		return errBadReceipt
	}
	if !w.acked.Has(from) && !w.Closed() {
		w.acks = append(w.acks, ack)
	}
	w.acked.Add(from)
	return nil
}

// Unacked returns the seats that still need disperse. It matters after S is
// closed too, since up to t seats in S may never report done.
func (w *Writer) Unacked() Seats { return w.group.Thresholds().All().Without(w.acked.With(w.done)) }

// CanClose reports whether there are enough acks for S. Each further ack that
// the caller waits for saves sending elements for that seat.
func (w *Writer) CanClose() bool { return w.acked.Len() >= w.group.Thresholds().Quorum }

// Close fixes S as the seats that have acked, if they are enough.
func (w *Writer) Close() {
	if w.CanClose() && !w.Closed() {
		w.inS = w.acked
		slices.SortFunc(w.acks, func(a, b Receipt) int { return cmp.Compare(a.Seat, b.Seat) })
	}
}

// Closed reports whether S is fixed.
func (w *Writer) Closed() bool { return w.inS.Len() > 0 }

// Spread returns the spread message for a seat, once S is closed. It reads stripe
// only if some seat is outside S.
func (w *Writer) Spread(stripe *kzgfree.Stripe, to int) (acks []Receipt, elements []byte) {
	for late := range w.group.Thresholds().All().Without(w.inS).Each() {
		for _, at := range spreadPositions(stripe.Header(), to, late) {
			elements = stripe.AppendElement(elements, at.Row, at.Column)
		}
	}
	return w.acks, elements
}

// UponDone takes a seat's reply to spread. An error means that the seat lied.
func (w *Writer) UponDone(from int, done Receipt) error {
	if done.Seat != from || !w.group.Verify(done, Done, w.id) {
		return errBadReceipt
	}
	w.done.Add(from)
	return nil
}

// Undone returns the seats that have not reported done.
func (w *Writer) Undone() Seats { return w.group.Thresholds().All().Without(w.done) }

// Stored reports whether every honest seat has its share or will get it, with
// no further help from the writer.
func (w *Writer) Stored() bool { return w.done.Len() >= w.group.Thresholds().Quorum }
