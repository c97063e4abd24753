package node

import (
	"context"
	"errors"
	"time"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// takeRecords stores the records and fraud proofs that a peer's journal names.
// Each verifies by itself. An error means that the page must be read again.
func (n *Node) takeRecords(ctx context.Context, v *view, peer sign.PublicKey, entries []wire.Entry) error {
	var writes []*datastore.Write
	for _, entry := range entries {
		var write *datastore.Write
		var err error
		switch p := v.places[entry.Group]; {
		case entry.Tombstone != nil:
			write, err = n.takeTombstone(ctx, peer, entry.Tombstone)
		case p == nil:
		case entry.Seal != nil:
			write, err = n.takeSeal(ctx, v, p, peer, entry.Seal)
		case entry.Head != nil:
			err = n.takeHead(ctx, v, p, peer, entry.Head)
		case entry.Fraud != nil:
			err = n.fetchFraud(ctx, peer, p.seatOf(peer), p.Group, *entry.Fraud)
		}
		if fault.Malformed.Is(err) {
			return n.caught(peer, err)
		} else if !isSettled(err) {
			return err
		}
		if write != nil {
			writes = append(writes, write)
		}
	}
	for _, write := range writes {
		if err := write.Wait(); !isSettled(err) {
			return err
		}
	}
	if len(writes) > 0 {
		n.unpinned.Send()
	}
	return nil
}

// isSettled reports whether a record is stored, or refused for a lasting reason.
func isSettled(err error) bool {
	return err == nil || errors.Is(err, datastore.ErrUnpinned) || fault.Forbidden.Is(err) || fault.Quota.Is(err)
}

func (n *Node) takeTombstone(ctx context.Context, peer sign.PublicKey, raw []byte) (*datastore.Write, error) {
	// Every peer's journal has it, so look before paying for the signature.
	unverified, err := record.Load[record.Tombstone](n.swarm, raw)
	if err != nil {
		return nil, err
	}
	if known, err := n.store.Tombstones([]avid.PinID{record.PinOf(unverified)}); err != nil || len(known) > 0 {
		return nil, err
	}
	tombstone, err := record.Verify[record.Tombstone](n.swarm, raw)
	if err != nil {
		return nil, err
	}
	if until := tombstone.Body().Grant.Retention(); time.Until(until) > maxClockSkew {
		_ = n.caught(peer, errors.New("a tombstone for a pin that is retained"))
		return nil, nil
	} else if time.Now().Before(until) {
		return nil, errMoreToFollow
	}
	return n.bury(ctx, peer, tombstone), nil
}

func (n *Node) takeSeal(ctx context.Context, v *view, p *place, peer sign.PublicKey, raw []byte) (*datastore.Write, error) {
	unverified, err := record.Load[record.Seal](n.swarm, raw)
	if err != nil {
		return nil, err
	}
	if known, err := n.store.Sealed(record.PinOf(unverified)); err != nil || known {
		return nil, err
	}
	seal, quota, err := admitRecord[record.Seal](ctx, n, v, p, peer, raw)
	if err != nil {
		return nil, err
	}
	return n.store.Seal(p.Place, seal, quota), nil
}

func (n *Node) takeHead(ctx context.Context, v *view, p *place, peer sign.PublicKey, raw []byte) error {
	head, quota, err := admitRecord[record.Head](ctx, n, v, p, peer, raw)
	if err == nil {
		_, err = n.store.Head(p.Place, head, quota)
	}
	return err
}

// admitRecord verifies a seal or a head from a journal. It may have been made under
// rights that have shrunk since, so only writers that anyone can become, or that
// have nothing stored here, are held to their present ones, and only until an
// honest seat is known to have admitted the record.
func admitRecord[B record.Body](ctx context.Context, n *Node, v *view, p *place, peer sign.PublicKey, raw []byte) (record.Signed[B], datastore.Quota, error) {
	r, err := record.Verify[B](n.swarm, raw)
	if err != nil {
		return r, 0, err
	}
	if v.GroupOf(r.Writer()) != p.Group {
		return r, 0, fault.Malformed.Errorf("a record in the wrong group")
	}
	quota, err := n.quota(ctx, peer, r.Writer())
	rights, mayWrite := n.current().Writer(r.Writer())
	if used, _ := n.store.Usage(r.Writer()); rights.Listed || !mayWrite && used > 0 || n.vouch(p, peer, raw) {
		return r, datastore.NoQuota, nil
	}
	return r, quota, err
}

// vouch notes that a seat has a record, and reports whether more have it than can lie.
func (n *Node) vouch(p *place, peer sign.PublicKey, raw []byte) bool {
	hash, seats := blake3.Sum256(raw), 0
	n.vouched.Add(voucher{hash, peer}, struct{}{})
	for _, holder := range p.group.Seats {
		if n.vouched.Contains(voucher{hash, holder}) {
			seats++
		}
	}
	return seats >= p.thresholds().OneHonest
}

// voucher says that a seat's journal has the record with this hash.
type voucher struct {
	record [32]byte
	seat   sign.PublicKey
}
