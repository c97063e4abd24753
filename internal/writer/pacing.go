package writer

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/quorum"
)

// This file decides when a dispersal's shares leave, and how long a late seat is waited for.

// holdTurn reports when the shares may leave, and keeps their turn until ctx ends.
func (d *dispersal) holdTurn(ctx context.Context, granted chan<- error) {
	release, err := d.client.Take(ctx, d.turn)
	if granted <- err; err == nil {
		context.AfterFunc(ctx, release)
	}
}

func (d *dispersal) startSending() {
	for _, peer := range d.Seats {
		d.sentBefore = append(d.sentBefore, d.client.SentTo(peer))
	}
	d.started, d.quorumAt = time.Now(), time.Time{}
	close(d.granted)
}

// worthWaiting reports, once there is a quorum of acks, whether another seat is
// keeping up. It passes over those that have had their time.
func (d *dispersal) worthWaiting() bool {
	if d.quorumAt.IsZero() {
		d.quorumAt = time.Now()
	}
	grace, waited := min(max(d.quorumAt.Sub(d.started), quorum.MinGrace), quorum.MaxGrace), time.Since(d.quorumAt)
	worth := false
	unpromising := d.Unpromising()
	for seat := range d.dispersing.Each() {
		peer := d.Seats[seat]
		if d.keepingUp(seat) {
			worth = true
			continue
		} else if unpromising.Has(seat) {
			continue
		}
		if waited < grace || waited < quorum.BusyFactor*grace && !d.client.Peers.Of(peer).Quiet(grace) && !d.trickling(seat) {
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

// sparingPayload returns the seats that a dispersal without a payload still waits for, even if
// they have lagged of late. To pass one over, it would have to fetch and encode the whole stripe.
// A seat that has needed more than a busy one is not waited for again soon, or it could hold up every stripe.
func (d *dispersal) sparingPayload() avid.Seats {
	if !d.dear || d.writer.Closed() || time.Since(d.started) >= quorum.CallTimeout {
		return avid.Seats{}
	}
	quiet := d.client.Peers.Where(d.Seats, func(p quorum.Peer) bool { return p.Quiet(2 * quorum.StallTime) })
	awaited := d.writer.Unacked().Without(quiet).Without(d.failed).Without(d.stallers)
	if !d.quorumAt.IsZero() && time.Since(d.quorumAt) >= quorum.BusyFactor*quorum.MinGrace {
		for seat := range awaited.Each() {
			d.client.Peers.Stalled(d.Seats[seat])
		}
	}
	return awaited
}

// slow reports whether it took long to send a quorum their shares.
func (d *dispersal) slow() bool {
	return d.sentBefore != nil && d.quorumAt.Sub(d.started) >= quorum.StallTime
}

// sent returns how much of its share a seat has got, from 0 to 1.
func (d *dispersal) sent(seat int) float64 {
	return min(float64(d.client.SentTo(d.Seats[seat])-d.sentBefore[seat])/float64(d.stripe.Header().SentShareSize()), 1)
}

// keepingUp reports whether a seat takes its share at a pace like that of a slow quorum.
// The line is then the likely reason, and to pass the seat over would waste what it has
// got and add elements to every spread. Since a share is finite, a seat can use this for
// at most BusyFactor times as long as the quorum took.
func (d *dispersal) keepingUp(seat int) bool {
	return d.slow() && !d.client.Silent(d.Seats[seat], quorum.CallTimeout) &&
		d.sent(seat)*quorum.BusyFactor > float64(time.Since(d.started))/float64(d.quorumAt.Sub(d.started))
}

// trickling reports whether a seat that is not keeping up has yet to take its share. It
// is then late for want of a line, however promptly it answers pings.
func (d *dispersal) trickling(seat int) bool { return d.slow() && d.sent(seat) < 1 }
