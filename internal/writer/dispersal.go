package writer

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/quorum"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// errNeedsPayload ends a dispersal without a payload, in which some seat has no share.
var errNeedsPayload = errors.New("a seat lacks its share")

// dispersal drives an avid.Writer against one seating of a group.
type dispersal struct {
	*quorum.Request
	client  *quorum.Client
	writer  *avid.Writer
	stripe  *kzgfree.Stripe // nil to pin only what the seats have
	request wire.Disperse
	// inline sends shares without first asking whether the seats have them.
	inline bool
	// dear is set if there is no payload, and fetching it would take more than a moment.
	dear bool
	// repeated is set once a seat has said that it knew the stripe.
	repeated bool

	replies               chan reply
	sending               sync.WaitGroup // the calls that read stripe
	dispersing, spreading avid.Seats
	// asked is the seats that have been sent a disperse, and failed those whose call has failed.
	asked, failed avid.Seats
	// stallers is the seats that had lately stalled another dispersal when this one began.
	stallers avid.Seats
	// holding is the seats that have taken their spread, and only wait for votes.
	holding           avid.Seats
	started, quorumAt time.Time

	// The shares wait for a turn on the line, once a seat turns out to need its own.
	turn       quorum.Turn
	fanOut     *quorum.FanOut
	wanted     wake.Signal
	granted    chan struct{} // closed when they may leave
	sentBefore []int64       // to each seat, by then
}

type reply struct {
	seat  int
	claim avid.Claim
	wire.Receipt
	err  error
	bare bool // a spread that was repeated without its elements
}

// disperse returns once a stripe is stored under the upload's grant, and is done with stripe.
func (u *upload) disperse(ctx context.Context, header *kzgfree.Header, stripe *kzgfree.Stripe, own bool) error {
	for {
		changed := u.reading.client.Members.Changed()
		err := u.disperseIfOpen(ctx, header, stripe, own)
		if !errors.Is(err, errClosed) {
			return err
		}
		select { // the admin's node is about to open the generation again, or to retire it
		case <-changed:
		case <-time.After(quorum.Patience):
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

var errClosed = fmt.Errorf("%w", stripe.ErrRetired)

// openFor picks a stripe's group, if that takes stripes.
func openFor(header *kzgfree.Header) quorum.Where {
	return func(d *swarm.Descriptor) (swarm.GroupID, error) {
		switch gen, ok := d.GenerationFor(header.Seats()); {
		case !ok && header.Seats() > d.Seats():
			return 0, fault.Malformed.Errorf("the stripe is coded for %d seats, and this swarm has %d", header.Seats(), d.Seats())
		case !ok:
			return 0, stripe.ErrRetired
		case gen.Stage == swarm.Closed:
			return 0, errClosed
		default:
			return gen.GroupOf(header.CID()), nil
		}
	}
}

func (u *upload) disperseIfOpen(ctx context.Context, header *kzgfree.Header, stripe *kzgfree.Stripe, own bool) error {
	c, id := u.reading.client, avid.Instance{CID: header.CID(), Pin: u.ID()}
	return c.Request(openFor(header), func(r *quorum.Request) error {
		d := &dispersal{
			Request: r, client: c, stripe: stripe, started: time.Now(), replies: make(chan reply, 2*len(r.Seats)),
			writer:  avid.NewWriter(avid.Group{Swarm: c.Members.Current().ID(), Seats: r.Seats}, id),
			request: wire.Disperse{Route: r.Route, Grant: u.grant.Bytes(), Header: header.Bytes(), Own: &own},
			turn:    quorum.Turn{Direction: quorum.Up, Peers: r.Seats, Since: *u.since.Load()},
			fanOut:  c.FanOut(quorum.Up), wanted: wake.New(), granted: make(chan struct{}),
		}
		r.Bulk, d.dear = true, stripe == nil && header.ShareSize() > wire.InlineShareBytes
		d.stallers = c.Peers.Where(r.Seats, quorum.Peer.Stalls)
		for _, peer := range r.Seats {
			if peer != c.Self() {
				d.turn.Bytes += header.SentShareSize()
			}
		}
		if stripe != nil && header.ShareSize() <= wire.InlineShareBytes && !u.reading.trust.recent.Contains(id.CID) {
			held, _ := u.disk.Holding(r.Route.Group, id.CID) // only a guess at what the others have
			d.inline = !held.Whole()
		}
		err := d.run(ctx)
		if u.series.uponFailure(u.grant.Body(), err); d.repeated {
			u.repeated.Store(true)
		}
		return err
	})
}

func (d *dispersal) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer d.sending.Wait()
	defer cancel()
	ticker := time.NewTicker(quorum.TickTime)
	defer ticker.Stop()
	turnCtx, endTurn := context.WithCancel(ctx)
	defer endTurn()
	wanted, queued := d.wanted, (chan error)(nil)
	for all := d.Thresholds.All(); !d.writer.Stored(); {
		have := all.Without(d.writer.Unacked())
		if d.writer.Closed() {
			have = all.Without(d.writer.Undone())
		}
		if err := d.Check(ctx, "stored on", have); err != nil {
			return err
		}
		if err := d.advance(ctx, queued != nil); err != nil {
			return err
		}
		if queued != nil {
			d.Queued()
		} else if wanted == nil && (d.writer.Closed() || !d.quorumAt.IsZero() && !d.slow()) {
			endTurn() // on a fast line, a late seat must not hold up other stripes
		}
		select {
		case r := <-d.replies:
			if errors.Is(r.err, errNeedsPayload) {
				return r.err
			}
			d.uponReply(r)
		case <-wanted:
			wanted, queued = nil, make(chan error, 1)
			go d.holdTurn(turnCtx, queued)
		case err := <-queued:
			if queued = nil; err == nil {
				d.startSending()
			}
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	return nil
}

func (d *dispersal) advance(ctx context.Context, queued bool) error {
	awaited := d.sparingPayload()
	for seat := range d.Callable(d.writer.Unacked()).With(awaited.Without(d.asked)).Without(d.dispersing).Each() {
		d.dispersing.Add(seat)
		d.asked.Add(seat)
		d.sending.Go(func() {
			receipt, err := d.sendShare(ctx, seat)
			d.replies <- reply{seat: seat, claim: avid.Ack, Receipt: receipt, err: err}
		})
	}
	if !d.writer.Closed() {
		if !d.writer.CanClose() || queued || d.fanOut.Waiting() || d.worthWaiting() || awaited.Len() > 0 {
			return nil
		}
		if d.stripe == nil && d.writer.Unacked().Len() > 0 {
			return errNeedsPayload
		}
		d.writer.Close()
	}
	for seat := range d.Callable(d.writer.Undone().Without(d.spreading)).Each() {
		d.spreading.Add(seat)
		acks, elements := d.writer.Spread(d.stripe, seat)
		bare := d.holding.Has(seat) && len(elements) > 0
		if bare {
			elements = nil
		}
		// This outlives the dispersal, so that the last seats end it too.
		d.client.Go(func(ctx context.Context) {
			ctx, cancel := d.client.Within(ctx, d.Seats[seat], wire.SpreadWait+quorum.CallTimeout, len(elements))
			defer cancel()
			answer, _, err := quorum.Call(ctx, d.client, method.Spread, d.Seats[seat], wire.Spread{Disperse: d.request, Acks: acks}, elements)
			d.replies <- reply{seat, avid.Done, answer, err, bare}
		})
	}
	return nil
}

func (d *dispersal) sendShare(ctx context.Context, seat int) (answer wire.Receipt, err error) {
	if !d.inline {
		answer, _, err := quorum.Call(ctx, d.client, method.Disperse, d.Seats[seat], d.request)
		if err != nil || answer.Receipt != nil {
			answer.Had = true
			return answer, err
		}
	}
	if d.stripe == nil {
		return wire.Receipt{}, errNeedsPayload
	}
	if d.turn.Queues() {
		d.wanted.Send()
		select {
		case <-d.granted:
		case <-ctx.Done():
			return wire.Receipt{}, ctx.Err()
		}
	}
	d.fanOut.Move(ctx, d.Seats[seat], d.stripe.Header().SentShareSize(), func() {
		answer, _, err = quorum.Call(ctx, d.client, method.Disperse, d.Seats[seat], d.request, d.stripe.Share(seat)...)
	})
	return answer, err
}

func (d *dispersal) uponReply(r reply) {
	upon := d.writer.UponDone
	if r.claim == avid.Ack {
		upon = d.writer.UponAck
		d.dispersing.Remove(r.seat)
	} else {
		d.spreading.Remove(r.seat)
	}
	d.holding.Remove(r.seat)
	switch {
	case r.err == nil && r.Receipt.Receipt == nil:
		if r.err = quorum.ErrWaiting; r.claim == avid.Done {
			d.holding.Add(r.seat)
		}
	case r.bare && fault.Malformed.Is(r.err): // it wants the elements after all
		r.err = quorum.ErrWaiting
	}
	if r.err == nil {
		d.repeated = d.repeated || r.Had
		if lie := upon(r.seat, *r.Receipt.Receipt); lie != nil {
			r.err = d.client.Caught(d.Seats[r.seat], lie)
		}
	}
	if d.Note(r.seat, r.err); r.err != nil {
		d.failed.Add(r.seat)
	}
}
