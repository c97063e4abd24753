package writer

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/rules"
	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// sealer completes pins, and removes the twins that they replace. Package rules says why
// that loses nothing.
type sealer struct {
	pins *pins
	log  *slog.Logger
	// recent holds the roots of the latest seals. Two puts that overlap can each find
	// their stripes new.
	recent *lru.Cache[kzgfree.CID, struct{}]

	mu sync.Mutex
	// turns has a channel for each root that is being sealed, closed when that is over.
	turns map[kzgfree.CID]chan struct{}
}

func newSealer(p *pins, log *slog.Logger) *sealer {
	recent, _ := lru.New[kzgfree.CID, struct{}](sealedRoots) // fails only for a size below 1
	return &sealer{pins: p, log: log, recent: recent, turns: map[kzgfree.CID]chan struct{}{}}
}

// seal returns nil once a seal is at a quorum. It looks for twins only if some stripe of the
// pin was stored before, which saves a new object a round trip. It leaves the signed seal in
// sent before that goes out.
func (s *sealer) seal(ctx context.Context, own record.Seal, repeated bool, sent *atomic.Pointer[rules.Seal]) error {
	send := func() error {
		seal, err := record.Sign(s.pins.key, s.pins.swarm, own)
		if err != nil {
			return err
		}
		sent.Store(&seal)
		return s.pins.keepSeal(ctx, seal)
	}
	if len(own.Space) > 0 || own.IsCopy() {
		return send()
	}
	// Taking turns is not needed for safety. It lets the later put see the earlier one.
	leave, err := s.awaitTurn(ctx, own.Root)
	if err != nil {
		return err
	}
	defer leave()
	var before []rules.Seal
	if recent, _ := s.recent.ContainsOrAdd(own.Root, struct{}{}); recent || repeated {
		if before, _, err = s.pins.page(ctx, stripe.Query{Root: &own.Root}); err != nil {
			return err
		}
	}
	own.Created = rules.DateAfterTwins(own, before)
	if rules.IsVersion(own) && own.Grant.Number != 0 && !own.Grant.IsBound() {
		own.First = rules.FirstOfTwins(own, before)
	}
	if err := send(); err != nil {
		return err
	}
	for _, grant := range rules.Replaced(own, before, s.pins.now()) {
		if err := s.pins.unpin(ctx, grant); err != nil && ctx.Err() == nil {
			s.log.Warn("could not remove an earlier pin of the same name", "error", err)
		}
	}
	return nil
}

func (s *sealer) awaitTurn(ctx context.Context, root kzgfree.CID) (leave func(), _ error) {
	for {
		s.mu.Lock()
		over, taken := s.turns[root]
		if !taken {
			over = make(chan struct{})
			s.turns[root] = over
		}
		s.mu.Unlock()
		if !taken {
			return func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				delete(s.turns, root)
				close(over)
			}, nil
		}
		select {
		case <-over:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}
