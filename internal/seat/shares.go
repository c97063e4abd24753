package seat

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Shares changes what the node has of a stripe, and tells the stripe's instances.
type Shares struct {
	client    *quorum.Client
	store     *datastore.Store
	instances *Instances
	needs     Needs
	log       *slog.Logger
	// fetching holds the peers that are being asked for a fraud proof, each for one at a time.
	fetching sync.Map
}

// Verify checks a stripe on disk, and sets off the repair of what is damaged.
func (s *Shares) Verify(at datastore.Place, cid kzgfree.CID) (datastore.Verdict, error) {
	verdict, err := s.store.Verify(at, cid)
	if err == nil && verdict.Damaged {
		s.log.Warn("a share is damaged on disk; fetching it again", "cid", cid)
		s.instances.StripeChanged(cid)
		s.needs.Share.Send()
		s.needs.Scrub.Send()
	}
	return verdict, err
}

// Restore stores recovered lines.
func (s *Shares) Restore(at datastore.Place, cid kzgfree.CID, lines []*kzgfree.Line) error {
	err := s.store.Restore(at, cid, lines).Wait()
	if err == nil {
		s.instances.StripeChanged(cid)
	}
	return err
}

// Invalidate replaces a share with the proof that its stripe is no valid encoding.
func (s *Shares) Invalidate(g swarm.GroupID, cid kzgfree.CID, fraud *kzgfree.Fraud) error {
	if err := s.store.Invalidate(g, cid, fraud).Wait(); err != nil {
		return err
	}
	s.log.Warn("a writer stored a stripe that is not a valid encoding; its share is dropped", "cid", cid)
	s.instances.StripeChanged(cid)
	return nil
}

// FetchFraud gets the proof that a seat says it has, if this node knows the stripe.
func (s *Shares) FetchFraud(ctx context.Context, peer sign.PublicKey, seat int, g swarm.GroupID, cid kzgfree.CID) error {
	holding, err := s.store.Holding(g, cid)
	if err != nil || holding.Header == nil || holding.Invalid {
		return err
	}
	if _, busy := s.fetching.LoadOrStore(peer, true); busy {
		return errors.New("that seat is sending another fraud proof")
	}
	defer s.fetching.Delete(peer)
	ctx, cancel := s.client.Within(ctx, peer, quorum.CallTimeout, holding.Header.FraudLimit())
	defer cancel()
	f := quorum.Fetch{Client: s.client, Method: method.Recover, Seats: slices.Repeat([]sign.PublicKey{peer}, seat+1), CID: cid, Header: holding.Header}
	result := f.One(ctx, avid.Ask{Seat: seat, Part: avid.FraudPart})
	defer result.Data.Release()
	if result.Answer == avid.Silence {
		return errors.New("the fraud proof did not arrive")
	} else if result.Answer != avid.Have {
		return nil // it has been unpinned since
	}
	fraud, err := holding.Header.VerifyFraud(result.Data.Bytes())
	if err != nil {
		return s.client.Caught(peer, err)
	}
	return s.Invalidate(g, cid, fraud)
}
