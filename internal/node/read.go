package node

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// formed returns the current view, or why nothing can be stored or read yet.
func (n *Node) formed() (*view, error) {
	v := n.current()
	if _, member := v.Member(n.self); !member && !v.Public() {
		return nil, fault.Forbidden.Errorf("this node has been removed from the swarm: to return, get a new invite and run `avidp2p daemon --join INVITE`")
	}
	if v.Forming() {
		return nil, fault.Unavailable.Errorf("the swarm is still forming: it needs %d storage nodes (see avidp2p swarm ls)", v.Seats())
	}
	return v, nil
}

// retrieve repeats attempts while the stripe is unavailable and patience lasts.
func (n *Node) retrieve(ctx context.Context, cid kzgfree.CID, header *kzgfree.Header, attempt func(f *fetch, order []int) (avid.Seats, error)) error {
	size := 0
	if header != nil {
		size = header.LineSize()
	}
	for start, wait := time.Now(), time.Duration(0); ; {
		v, err := n.formed()
		if err != nil {
			return err
		}
		seats := v.Group(v.GroupOf(cid)).Seats
		f := &fetch{node: n, method: retrieveMethod, seats: seats, cid: cid, header: header, grace: n.peers.fetchGrace(size)}
		failed, err := attempt(f, n.order(seats, 0))
		f.release()
		switch wait = doubled(wait, minRetry, maxRetry); {
		case errors.Is(err, avid.ErrNotFound):
			return fault.NotFound.Errorf("%v is not stored in this swarm: it was never pinned, or has been unpinned", cid)
		case errors.Is(err, avid.ErrInvalid):
			return fault.Invalid.Errorf("%v cannot be read: %w", cid, err)
		case !errors.Is(err, avid.ErrUnavailable):
			return err
		case ctx.Err() == nil && (time.Since(start)+wait > patience || !stripe.MayRetry(ctx)):
			return fault.Unavailable.Errorf("too few seats can supply %v; %s did not answer or did not have it (see avidp2p status)",
				cid, names(v, seats, failed))
		case !wake.Sleep(ctx, wait):
			return ctx.Err()
		}
	}
}

// Header implements stripe.Store.
func (n *Node) Header(ctx context.Context, cid kzgfree.CID) (header *kzgfree.Header, err error) {
	err = n.retrieve(ctx, cid, nil, func(f *fetch, order []int) (failed avid.Seats, err error) {
		search := avid.NewHeaderSearch(cid, order)
		failed = f.run(ctx, search)
		header, err = search.Result()
		return failed, err
	})
	return header, err
}

// Read implements stripe.Store.
func (n *Node) Read(ctx context.Context, header *kzgfree.Header, offset, length int) (data *pool.Buffer, err error) {
	if offset < 0 || length < 0 || length > header.Length()-offset {
		return nil, fault.Malformed.Errorf("%d bytes at %d lie outside a stripe of %d", length, offset, header.Length())
	}
	cid := header.CID()
	err = n.retrieve(ctx, cid, header, func(f *fetch, order []int) (failed avid.Seats, err error) {
		_, checked := n.checked.Get(cid)
		part := avid.Range{Offset: offset, Length: length, Checked: checked}
		reader := avid.NewReader(header, part, order, n.peers.where(f.seats, health.doubtful))
		failed = f.run(ctx, reader)
		data, err = reader.Result()
		return failed, err
	})
	if err == nil {
		n.checked.Add(cid, struct{}{})
	}
	return data, err
}

// Check implements stripe.Store.
func (n *Node) Check(ctx context.Context, header *kzgfree.Header) ([]stripe.SeatHealth, error) {
	v, err := n.formed()
	if err != nil {
		return nil, err
	}
	f := &fetch{node: n, method: retrieveMethod, seats: v.Group(v.GroupOf(header.CID())).Seats, cid: header.CID(), header: header}
	results := make([]stripe.SeatHealth, len(f.seats))
	var group sync.WaitGroup
	for seat, peer := range f.seats {
		group.Go(func() {
			results[seat] = stripe.SeatHealth{PeerID: swarm.PeerID(peer), Name: v.Name(peer), Condition: f.sample(ctx, seat)}
		})
	}
	group.Wait()
	return results, ctx.Err()
}

// sample asks a seat for a random element of each of its lines.
func (f *fetch) sample(ctx context.Context, seat int) string {
	if h := f.node.peers.of(f.seats[seat]); h.lagging && quietFor(callTimeout)(h) {
		return stripe.Silent // or each stripe of an object would wait for it in turn
	}
	ctx, cancel := context.WithTimeoutCause(ctx, callTimeout, errTimeout)
	defer cancel()
	parts := []avid.Part{avid.ColumnInfo, avid.RowInfo}
	for _, part := range parts[:len(f.header.Axes())] {
		result := f.one(ctx, avid.Ask{Seat: seat, Part: part, For: rand.IntN(len(f.seats))})
		_, err := result.ask.VerifyElement(f.header, result.data.Bytes())
		result.data.Release()
		switch {
		case result.answer == avid.Silence:
			return stripe.Silent
		case result.answer != avid.Have:
			return stripe.Missing
		case err != nil:
			_ = f.node.caught(f.seats[seat], err)
			return stripe.Wrong
		}
	}
	return stripe.Intact
}

// Attest implements stripe.Store.
func (n *Node) Attest(ctx context.Context, cid kzgfree.CID) ([]stripe.Attestation, error) {
	return gather(ctx, n, cid, "attested by", func(ctx context.Context, to target) (stripe.Attestation, error) {
		reply, err := ask(ctx, n, attestMethod, to.node(), wire.Attest{Route: to.route, CID: cid})
		signers := avid.Group{Swarm: n.swarm, Seats: to.seats}
		if err == nil && (reply.Receipt.Seat != to.seat || !signers.Verify(reply.Receipt, avid.Done, avid.Instance{CID: cid, Pin: reply.Pin})) {
			err = n.caught(to.node(), errors.New("a bad signature"))
		}
		return stripe.Attestation{Pin: reply.Pin, Receipt: reply.Receipt}, err
	})
}
