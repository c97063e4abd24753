// Package stripetest is a stripe.Store in memory, for testing the layers above
// the swarm. Its CIDs are the real ones and its pins, retention and heads follow
// the real rules. It can also count, fail, block and crash.
package stripetest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Store is one gateway's view of an imaginary swarm.
type Store struct {
	// SlowLine is what Congested reports.
	SlowLine atomic.Bool

	*swarm
	hook    Hook
	crashed bool
	checked map[kzgfree.CID]bool
	wrote   map[kzgfree.CID]bool
	drafts  map[stripe.DraftID]*draft
}

var _ stripe.Store = (*Store)(nil)

// swarm is what outlives a gateway. Its lock guards the gateways' fields too.
type swarm struct {
	mu         sync.Mutex
	conditions []string // by seat
	stripes    map[kzgfree.CID]*held
	pins       map[avid.PinID]*upload
	heads      map[string]*head
	begun      uint64
	level      int
	skew       time.Duration
	sign       func(avid.Instance) []avid.Receipt
	counters   Counters

	// generations holds the seats of each that takes stripes, and growing those of one that is preparing.
	generations []int
	growing     int
	growths     int
}

type held struct {
	header  *kzgfree.Header
	payload []byte
	pins    map[avid.PinID]bool
}

// Counters sums the calls of all gateways. Bytes are those of payloads.
type Counters struct {
	Puts, Reads int64
	// PutBytes leaves out stripes that were already held, which do not move.
	PutBytes int64
	// ReadBytes is what Read returned. FetchedBytes is what a node would move for
	// it: the whole stripe the first time, unless that gateway put it.
	ReadBytes, FetchedBytes int64

	// The rest is the present state.
	Stripes, HeldBytes int64
	// ShareBytes is what all seats hold, headers included.
	ShareBytes        int64
	Pins, OpenUploads int64
}

// New returns an empty swarm with groups of so many seats.
func New(seats int) *Store {
	w := &swarm{
		conditions: slices.Repeat([]string{stripe.Intact}, seats),
		stripes:    map[kzgfree.CID]*held{}, pins: map[avid.PinID]*upload{}, heads: map[string]*head{}, level: 2,
		generations: []int{seats},
	}
	return (&Store{swarm: w}).Twin()
}

// Congested implements stripe.Store.
func (s *Store) Congested() bool { return s.SlowLine.Load() }

// Header implements stripe.Store.
func (s *Store) Header(ctx context.Context, cid kzgfree.CID) (*kzgfree.Header, error) {
	return call(ctx, s, Call{Op: OpHeader, CID: cid}, func() (*kzgfree.Header, error) {
		h, err := s.find(cid)
		if err != nil {
			return nil, err
		}
		return h.header, nil
	})
}

// Read implements stripe.Store.
func (s *Store) Read(ctx context.Context, header *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	cid := header.CID()
	return call(ctx, s, Call{Op: OpRead, CID: cid, Kind: header.Kind(), Bytes: length}, func() (*pool.Buffer, error) {
		h, err := s.find(cid)
		if err != nil {
			return nil, err
		}
		if offset < 0 || length < 0 || offset+length > len(h.payload) {
			return nil, fmt.Errorf("stripetest: %d bytes at %d of a stripe of %d", length, offset, len(h.payload))
		}
		fetched := len(h.payload)
		if s.checked[cid] || stripe.IsOwnData(ctx) {
			fetched = length
		}
		s.checked[cid] = true
		s.counters.Reads++
		s.counters.ReadBytes += int64(length)
		s.counters.FetchedBytes += int64(fetched)
		buf := pool.Get(length)
		copy(buf.B, h.payload[offset:])
		return buf, nil
	})
}

// Wrote implements stripe.Store, for the stripes that this gateway has put.
func (s *Store) Wrote(_ context.Context, header *kzgfree.Header) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.wrote[header.CID()]
}

// Check implements stripe.Store, with the conditions given to SetCondition.
func (s *Store) Check(ctx context.Context, header *kzgfree.Header) ([]stripe.SeatHealth, error) {
	return call(ctx, s, Call{Op: OpCheck, CID: header.CID(), Kind: header.Kind()}, func() ([]stripe.SeatHealth, error) {
		seats := make([]stripe.SeatHealth, header.Seats())
		for i, condition := range s.conditions[:len(seats)] {
			if condition == stripe.Intact && s.stripes[header.CID()] == nil {
				condition = stripe.Missing
			}
			seats[i] = stripe.SeatHealth{PeerID: fmt.Sprint("peer", i+1), Name: fmt.Sprint("node", i+1), Condition: condition}
		}
		return seats, nil
	})
}

// Attest implements stripe.Store, with the receipts of SignWith.
func (s *Store) Attest(ctx context.Context, header *kzgfree.Header) ([]stripe.Attestation, error) {
	cid := header.CID()
	return call(ctx, s, Call{Op: OpAttest, CID: cid}, func() (all []stripe.Attestation, err error) {
		h, err := s.find(cid)
		if err != nil {
			return nil, err
		}
		if s.sign == nil {
			return nil, fault.Unavailable.Errorf("stripetest: the seats have no keys; call SignWith")
		}
		pin := slices.Collect(maps.Keys(h.pins))[0]
		for _, receipt := range s.sign(avid.Instance{CID: cid, Pin: pin}) {
			all = append(all, stripe.Attestation{Pin: pin, Receipt: receipt})
		}
		return all, nil
	})
}

func (w *swarm) find(cid kzgfree.CID) (*held, error) {
	if h := w.stripes[cid]; h != nil {
		return h, nil
	}
	return nil, fault.NotFound.Errorf("the swarm does not hold %s", cid)
}

func (w *swarm) now() time.Time { return time.Now().Add(w.skew) }
