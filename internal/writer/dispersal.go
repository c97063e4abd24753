package writer

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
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
	// repeated is set once a seat has said that it knew the stripe.
	repeated bool

	replies               chan reply
	sending               sync.WaitGroup // the calls that read stripe
	dispersing, spreading avid.Seats
	started, quorumAt     time.Time
}

type reply struct {
	seat  int
	claim avid.Claim
	wire.Receipt
	err error
}

// disperse returns once a stripe is stored under the upload's grant, and is done with stripe.
func (u *upload) disperse(ctx context.Context, header *kzgfree.Header, stripe *kzgfree.Stripe) error {
	c, id := u.reading.client, avid.Instance{CID: header.CID(), Pin: u.ID()}
	return c.Request(c.GroupOf(id.CID), func(r *quorum.Request) error {
		d := &dispersal{
			Request: r, client: c, stripe: stripe, started: time.Now(), replies: make(chan reply, 2*len(r.Seats)),
			writer:  avid.NewWriter(avid.Group{Swarm: c.Members.Current().ID(), Seats: r.Seats}, id),
			request: wire.Disperse{Route: r.Route, Grant: u.grant.Bytes(), Header: header.Bytes()},
		}
		if stripe != nil && header.ShareSize() <= wire.InlineShareBytes && !u.reading.checked.Contains(id.CID) {
			held, _ := u.disk.Holding(r.Route.Group, id.CID) // only a guess at what the others have
			d.inline = !held.Whole()
		}
		err := d.run(ctx)
		if d.repeated {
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
	for all := d.Thresholds.All(); !d.writer.Stored(); {
		have := all.Without(d.writer.Unacked())
		if d.writer.Closed() {
			have = all.Without(d.writer.Undone())
		}
		if err := d.Check(ctx, "stored on", have); err != nil {
			return err
		}
		if err := d.advance(ctx); err != nil {
			return err
		}
		select {
		case r := <-d.replies:
			if errors.Is(r.err, errNeedsPayload) {
				return r.err
			}
			d.uponReply(r)
		case <-ticker.C:
		case <-ctx.Done():
		}
	}
	return nil
}

func (d *dispersal) advance(ctx context.Context) error {
	for seat := range d.Callable(d.writer.Unacked().Without(d.dispersing)).Each() {
		d.dispersing.Add(seat)
		d.sending.Go(func() {
			receipt, err := d.sendShare(ctx, seat)
			d.replies <- reply{seat, avid.Ack, receipt, err}
		})
	}
	if !d.writer.Closed() {
		if !d.writer.CanClose() || d.worthWaiting() {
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
		// This outlives the dispersal, so that the last seats end it too.
		d.client.Go(func(ctx context.Context) {
			limit := wire.SpreadWait + quorum.CallTimeout
			if len(elements) > wire.InlineShareBytes && !d.client.Peers.Of(d.Seats[seat]).Lagging {
				limit = quorum.LongPatience
			}
			ctx, cancel := context.WithTimeoutCause(ctx, limit, quorum.ErrTimeout)
			defer cancel()
			answer, _, err := quorum.Call(ctx, d.client, method.Spread, d.Seats[seat], wire.Spread{Disperse: d.request, Acks: acks}, elements)
			d.replies <- reply{seat, avid.Done, answer, err}
		})
	}
	return nil
}

func (d *dispersal) sendShare(ctx context.Context, seat int) (wire.Receipt, error) {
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
	answer, _, err := quorum.Call(ctx, d.client, method.Disperse, d.Seats[seat], d.request, d.stripe.Share(seat)...)
	return answer, err
}

// worthWaiting reports, once there is a quorum of acks, whether another seat is
// keeping up. It passes over those that have had their time.
func (d *dispersal) worthWaiting() bool {
	if d.quorumAt.IsZero() {
		d.quorumAt = time.Now()
	}
	grace, waited := min(max(d.quorumAt.Sub(d.started), quorum.MinGrace), quorum.MaxGrace), time.Since(d.quorumAt)
	worth := false
	for seat := range d.dispersing.Without(d.Unpromising()).Each() {
		peer := d.Seats[seat]
		if waited < grace || waited < quorum.BusyFactor*grace && !d.client.Peers.Of(peer).Quiet(grace) {
			worth = true
		} else {
			d.client.Peers.Lagged(peer)
		}
		// An answer to this shows that the seat is only busy.
		if waited >= grace/2 {
			d.client.Probe(peer, grace/2)
		}
	}
	return worth
}

func (d *dispersal) uponReply(r reply) {
	upon := d.writer.UponDone
	if r.claim == avid.Ack {
		upon = d.writer.UponAck
		d.dispersing.Remove(r.seat)
	} else {
		d.spreading.Remove(r.seat)
	}
	if r.err == nil && r.Receipt.Receipt == nil {
		r.err = quorum.ErrWaiting
	}
	if r.err == nil {
		d.repeated = d.repeated || r.Had
		if lie := upon(r.seat, *r.Receipt.Receipt); lie != nil {
			r.err = d.client.Caught(d.Seats[r.seat], lie)
		}
	}
	d.Note(r.seat, r.err)
}
