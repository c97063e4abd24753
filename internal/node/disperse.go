package node

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// errNeedsPayload ends a dispersal without a payload, in which some seat has no share.
var errNeedsPayload = errors.New("a seat lacks its share")

// errWaiting stands for a seat's reply that has no receipt yet.
var errWaiting = fault.Other.Errorf("it is waiting for its share or for votes")

// dispersal drives an avid.Writer against one seating of a group.
type dispersal struct {
	*roster
	writer  *avid.Writer
	stripe  *kzgfree.Stripe // nil to pin only what the seats have
	request wire.Disperse
	// inline sends shares without first asking whether the seats have them.
	inline bool

	replies               chan reply
	sending               sync.WaitGroup // the calls that read stripe
	dispersing, spreading avid.Seats
	started, quorumAt     time.Time
}

type reply struct {
	seat    int
	claim   avid.Claim
	receipt *avid.Receipt
	err     error
}

// disperse returns once a stripe is stored under a grant, and is done with stripe.
func (n *Node) disperse(ctx context.Context, grant record.Signed[record.Grant], header *kzgfree.Header, stripe *kzgfree.Stripe) error {
	id := avid.Instance{CID: header.CID(), Pin: record.PinOf(grant)}
	return n.withRoster(groupOf(id.CID), func(r *roster) error {
		d := &dispersal{
			roster: r, stripe: stripe, started: time.Now(), replies: make(chan reply, 2*len(r.seats)),
			writer:  avid.NewWriter(avid.Group{Swarm: n.swarm, Seats: r.seats}, id),
			request: wire.Disperse{Route: r.route, Grant: grant.Bytes(), Header: header.Bytes()},
		}
		if stripe != nil && header.ShareSize() <= wire.InlineShareBytes && !n.checked.Contains(id.CID) {
			held, _ := n.store.Holding(r.route.Group, id.CID) // only a guess at what the others have
			d.inline = !held.Whole()
		}
		return d.run(ctx)
	})
}

func (d *dispersal) run(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer d.sending.Wait()
	defer cancel()
	ticker := time.NewTicker(tickTime)
	defer ticker.Stop()
	for all := d.thresholds.All(); !d.writer.Stored(); {
		have := all.Without(d.writer.Unacked())
		if d.writer.Closed() {
			have = all.Without(d.writer.Undone())
		}
		if err := d.check(ctx, "stored on", have); err != nil {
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
	for seat := range d.callable(d.writer.Unacked().Without(d.dispersing)).Each() {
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
	for seat := range d.callable(d.writer.Undone().Without(d.spreading)).Each() {
		d.spreading.Add(seat)
		acks, elements := d.writer.Spread(d.stripe, seat)
		// This outlives the dispersal, so that the last seats end it too.
		d.node.spawn(func() {
			limit := spreadWait + callTimeout
			if len(elements) > wire.InlineShareBytes && !d.node.peers.of(d.seats[seat]).lagging {
				limit = longPatience
			}
			ctx, cancel := context.WithTimeoutCause(d.node.ctx, limit, errTimeout)
			defer cancel()
			answer, _, err := call(ctx, d.node, spreadMethod, d.seats[seat], wire.Spread{Disperse: d.request, Acks: acks}, elements)
			d.replies <- reply{seat, avid.Done, answer.Receipt, err}
		})
	}
	return nil
}

func (d *dispersal) sendShare(ctx context.Context, seat int) (*avid.Receipt, error) {
	if !d.inline {
		answer, _, err := call(ctx, d.node, disperseMethod, d.seats[seat], d.request)
		if err != nil || answer.Receipt != nil {
			return answer.Receipt, err
		}
	}
	if d.stripe == nil {
		return nil, errNeedsPayload
	}
	answer, _, err := call(ctx, d.node, disperseMethod, d.seats[seat], d.request, d.stripe.Share(seat)...)
	return answer.Receipt, err
}

// worthWaiting reports, once there is a quorum of acks, whether another seat is
// keeping up. It passes over those that have had their time.
func (d *dispersal) worthWaiting() bool {
	if d.quorumAt.IsZero() {
		d.quorumAt = time.Now()
	}
	grace, waited := min(max(d.quorumAt.Sub(d.started), minGrace), maxGrace), time.Since(d.quorumAt)
	worth := false
	for seat := range d.dispersing.Without(d.lagging()).Without(d.failing).Each() {
		peer := d.seats[seat]
		if waited < grace || waited < busyFactor*grace && !quietFor(grace)(d.node.peers.of(peer)) {
			worth = true
		} else {
			d.node.peers.lagged(peer)
		}
		// An answer to this shows that the seat is only busy.
		if waited >= grace/2 && !d.node.peers.of(peer).probing {
			d.node.spawn(func() { d.node.probe(d.node.ctx, peer, grace/2) })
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
	if r.err == nil && r.receipt == nil {
		r.err = errWaiting
	}
	if r.err == nil {
		if lie := upon(r.seat, *r.receipt); lie != nil {
			r.err = d.node.caught(d.seats[r.seat], lie)
		}
	}
	d.note(r.seat, r.err)
}
