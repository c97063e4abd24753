package object

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// maxSilentStripes ends a check of a swarm that is down: each stripe that nobody
// answers for costs a timeout, and the rest would say nothing new.
const maxSilentStripes = api.MaxWeakest

// Check asks every seat to prove a random slice of each of an object's
// stripes. Bad health is a result, not an error, as long as the root is found.
func (s *Service) Check(ctx context.Context, root kzgfree.CID) (api.Check, error) {
	t := &tally{
		Check: api.Check{CID: root.String(), Tolerates: math.MaxInt, Nodes: []api.NodeCheck{}},
		nodes: map[string]*api.NodeCheck{},
	}
	silent := 0
	w := &walker{src: metered{s}, root: root}
	w.visit = func(ctx context.Context, h *kzgfree.Header) error {
		l, err := s.budget.borrow(ctx, min(h.Seats()*h.ElementSize(), s.budget.stripe()), moving, true)
		if err != nil {
			return err
		}
		defer l.release()
		seats, err := s.store.Check(ctx, h)
		if err == nil {
			t.add(api.StripeCheck{CID: h.CID().String(), Needed: h.Needed()}, seats)
		}
		return err
	}
	w.skip = func(g gap) bool {
		if fault.Unavailable.Is(g.err) && silent < maxSilentStripes {
			silent++
		} else if !fault.NotFound.Is(g.err) {
			return false
		}
		t.Partial = t.Partial || g.lists
		if !g.visited {
			t.add(api.StripeCheck{CID: g.cid.String(), Needed: encoding.Quorum(w.seats), Problem: g.err.Error()}, nil)
		}
		return true
	}
	if err := w.run(ctx); err != nil {
		return api.Check{}, err
	}
	t.Seats = w.seats
	for _, node := range t.nodes {
		t.Nodes = append(t.Nodes, *node)
	}
	slices.SortFunc(t.Nodes, func(a, b api.NodeCheck) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.PeerID, b.PeerID))
	})
	return t.Check, nil
}

type tally struct {
	mu sync.Mutex
	api.Check
	nodes map[string]*api.NodeCheck
}

func (t *tally) add(c api.StripeCheck, seats []stripe.SeatHealth) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c.Seats = make([]api.SeatCheck, len(seats))
	for i, seat := range seats {
		c.Seats[i] = api.SeatCheck(seat)
		node := t.nodes[seat.PeerID]
		if node == nil {
			node = &api.NodeCheck{PeerID: seat.PeerID, Name: seat.Name}
			t.nodes[seat.PeerID] = node
		}
		switch seat.Condition {
		case stripe.Intact:
			node.OK++
			c.Intact++
		case stripe.Missing:
			node.Missing++
		case stripe.Wrong:
			node.Wrong++
		default:
			node.Silent++
		}
	}
	c.Tolerates = c.Intact - c.Needed
	t.Stripes++
	t.Tolerates = min(t.Tolerates, c.Tolerates)
	if c.Tolerates < 0 {
		t.Unreadable++
	} else if c.Intact < len(seats) {
		t.Degraded++
	}
	at, _ := slices.BinarySearchFunc(t.Weakest, c, func(a, b api.StripeCheck) int {
		return cmp.Or(cmp.Compare(a.Tolerates, b.Tolerates), cmp.Compare(a.CID, b.CID))
	})
	t.Weakest = slices.Insert(t.Weakest, at, c)
	t.Weakest = t.Weakest[:min(len(t.Weakest), api.MaxWeakest)]
}
