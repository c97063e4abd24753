package writer

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/datastore"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// reader reads and checks stripes, whoever wrote them.
type reader struct {
	client *quorum.Client
	trust  *trust
}

// attempt runs one avid.Fetcher, and returns the seats that failed it.
type attempt func(f *quorum.Fetch, order []int) (failed avid.Seats, err error)

// sought is a stripe to fetch. size is about what one seat sends of it.
type sought struct {
	cid    kzgfree.CID
	header *kzgfree.Header // nil while that is what is sought
	size   int
}

// outcome is how a look in one group has ended, and which of its seats failed it.
type outcome struct {
	err    error
	seats  []sign.PublicKey
	failed avid.Seats
}

// lookIn makes an attempt at a group's seats, and if they fall short, at their former holders.
func (r *reader) lookIn(ctx context.Context, d *swarm.Descriptor, g swarm.GroupID, s sought, try attempt) outcome {
	from := func(seats []sign.PublicKey) (avid.Seats, error) {
		f := &quorum.Fetch{Client: r.client, Method: method.Retrieve, Seats: seats, CID: s.cid, Header: s.header, Grace: r.client.Peers.FetchGrace(s.size)}
		defer f.Release()
		return try(f, r.client.Order(seats, 0))
	}
	o := outcome{seats: d.Group(g).Seats}
	if o.failed, o.err = from(o.seats); errors.Is(o.err, avid.ErrUnavailable) && ctx.Err() == nil {
		// What a former holder sends is verified like any answer. It has no say on "not found".
		if seats, replaced := r.client.WithFormerHolders(ctx, g, o.seats, o.failed); replaced.Len() > 0 {
			if _, second := from(seats); !errors.Is(second, avid.ErrNotFound) {
				o.err = second
			}
		}
	}
	return o
}

// retrieve repeats a look while the stripe is unavailable and patience lasts.
func (r *reader) retrieve(ctx context.Context, cid kzgfree.CID, look func(*swarm.Descriptor) outcome) error {
	for start, wait := time.Now(), time.Duration(0); ; {
		d, err := r.client.Formed()
		if err != nil {
			return err
		}
		o := look(d)
		switch wait = wake.Doubled(wait, quorum.MinRetry, quorum.MaxRetry); {
		case o.err != nil && r.client.Members.Current().Outgrows(d) && ctx.Err() == nil: // it has looked in the wrong places
		case errors.Is(o.err, avid.ErrNotFound):
			return fault.NotFound.Errorf("%v is not stored in this swarm: it was never pinned, or has been unpinned", cid)
		case errors.Is(o.err, avid.ErrInvalid):
			return fault.Invalid.Errorf("%v cannot be read: %w", cid, o.err)
		case !errors.Is(o.err, avid.ErrUnavailable):
			return o.err
		case ctx.Err() == nil && (time.Since(start)+wait > quorum.Patience || !stripe.MayRetry(ctx)):
			return fault.Unavailable.Errorf("too few seats can supply %v; %s did not answer or did not have it (%s)",
				cid, quorum.Names(d, o.seats, o.failed), r.client.Advice(o.seats))
		case !wake.Sleep(ctx, wait):
			return ctx.Err()
		}
	}
}

// Congested implements stripe.Store.
func (r *reader) Congested() bool { return r.client.Congested() }

// Read implements stripe.Store.
func (r *reader) Read(ctx context.Context, header *kzgfree.Header, offset, length int) (data *pool.Buffer, err error) {
	if offset < 0 || length < 0 || length > header.Length()-offset {
		return nil, fault.Malformed.Errorf("%d bytes at %d lie outside a stripe of %d", length, offset, header.Length())
	}
	checked, size := r.trust.covers(ctx, header, length), header.LineSize()
	if checked {
		size = min(size, length)
	}
	part := avid.Range{Offset: offset, Length: length, Checked: checked}
	try := func(f *quorum.Fetch, order []int) (failed avid.Seats, err error) {
		if !checked || length == header.Length() {
			f.Fewest = header.Needed()
		}
		machine := avid.NewReader(header, part, order, r.client.Peers.Where(f.Seats, quorum.Peer.Doubtful))
		failed = f.Run(ctx, machine)
		data, err = machine.Result()
		return failed, err
	}
	err = r.retrieve(ctx, header.CID(), func(d *swarm.Descriptor) outcome {
		g, ok := d.GroupOf(header)
		if !ok {
			return outcome{err: avid.ErrNotFound}
		}
		return r.lookIn(ctx, d, g, sought{header.CID(), header, size}, try)
	})
	if err == nil && !checked {
		r.trust.note(header, datastore.Checked)
	}
	return data, err
}

// Wrote implements stripe.Store.
func (r *reader) Wrote(ctx context.Context, header *kzgfree.Header) bool {
	return r.trust.own(ctx, header)
}

// Check implements stripe.Store.
func (r *reader) Check(ctx context.Context, header *kzgfree.Header) ([]stripe.SeatHealth, error) {
	d, err := r.client.Formed()
	if err != nil {
		return nil, err
	}
	g, err := quorum.Holding(header)(d)
	if err != nil {
		return nil, err
	}
	f := &quorum.Fetch{Client: r.client, Method: method.Retrieve, Seats: d.Group(g).Seats, CID: header.CID(), Header: header}
	bytes := 0
	for seat := range f.Seats {
		bytes += f.SampleBytes(seat)
	}
	endTurn, err := r.client.Take(ctx, quorum.Turn{Direction: quorum.Down, Bytes: bytes, Peers: f.Seats, Since: time.Now()})
	if err != nil {
		return nil, err
	}
	defer endTurn()
	results := make([]stripe.SeatHealth, len(f.Seats))
	var group sync.WaitGroup
	for seat, peer := range f.Seats {
		group.Go(func() {
			results[seat] = stripe.SeatHealth{PeerID: swarm.PeerID(peer), Name: d.Name(peer), Condition: f.Sample(ctx, seat)}
		})
	}
	group.Wait()
	return results, ctx.Err()
}

// Attest implements stripe.Store.
func (r *reader) Attest(ctx context.Context, header *kzgfree.Header) ([]stripe.Attestation, error) {
	c, cid := r.client, header.CID()
	return quorum.Gather(ctx, c, quorum.Holding(header), "attested by", func(ctx context.Context, to quorum.Target) (stripe.Attestation, error) {
		reply, err := quorum.Ask(ctx, c, method.Attest, to.Node(), wire.Attest{Route: to.Route, CID: cid})
		signers := avid.Group{Swarm: c.Members.Current().ID(), Seats: to.Seats}
		if err == nil && (reply.Receipt.Seat != to.Seat || !signers.Verify(reply.Receipt, avid.Done, avid.Instance{CID: cid, Pin: reply.Pin})) {
			err = c.Caught(to.Node(), errors.New("a bad signature"))
		}
		return stripe.Attestation{Pin: reply.Pin, Receipt: reply.Receipt}, err
	})
}
