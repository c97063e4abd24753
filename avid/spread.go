package avid

import (
	"errors"
	"fmt"

	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Spread is a valid set S, with what one seat keeps for each seat outside it.
type Spread struct {
	late     Seats
	elements [][]byte // by seat
}

// Late returns the seats outside S.
func (s *Spread) Late() Seats { return s.late }

// Elements returns what to keep for a late seat, for Shelf.Kept.
func (s *Spread) Elements(late int) []byte { return s.elements[late] }

// spreadPositions returns the elements of a late seat's row that the keeper gets.
// Where seats have columns, the keeper's already holds the one in the left half.
func spreadPositions(h *kzgfree.Header, keeper, late int) []kzgfree.Position {
	right := kzgfree.Position{Row: late, Column: h.Seats() + keeper}
	if h.HasColumns() {
		return []kzgfree.Position{right}
	}
	return []kzgfree.Position{right, {Row: late, Column: keeper}}
}

// VerifySpread checks a spread message to the seat self. acks is S, in the order
// of seats. The result shares the memory of elements.
func (g Group) VerifySpread(h *kzgfree.Header, pin PinID, self int, acks []Receipt, elements []byte) (*Spread, error) {
	thresholds := g.Thresholds()
	if h.Seats() != thresholds.N || len(acks) < thresholds.Quorum {
		return nil, fmt.Errorf("spread has %d acks of the %d needed", len(acks), thresholds.Quorum)
	}
	spread := &Spread{late: thresholds.All(), elements: make([][]byte, thresholds.N)}
	for i, ack := range acks {
		if i > 0 && ack.Seat <= acks[i-1].Seat || !g.Verify(ack, Ack, Instance{CID: h.CID(), Pin: pin}) {
			return nil, errors.New("spread has an ack that is forged, repeated or out of order")
		}
		spread.late.Remove(ack.Seat)
	}
	for late := range spread.late.Each() {
		start := elements
		for _, at := range spreadPositions(h, self, late) {
			size := min(h.ProvedSize(at), len(elements))
			if _, err := h.VerifyElement(at, elements[:size]); err != nil {
				return nil, fmt.Errorf("spread: %w", err)
			}
			elements = elements[size:]
		}
		spread.elements[late] = start[:len(start)-len(elements)]
	}
	if len(elements) > 0 {
		return nil, errors.New("spread has more elements than its late seats need")
	}
	return spread, nil
}
