package quorum

import (
	"context"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/internal/wire/method"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Vouched reports whether so many of the seats say that one of the writers encoded a stripe.
// It asks just that many, and the others once one of them says no or is slow.
func (c *Client) Vouched(ctx context.Context, seats []sign.PublicKey, cid kzgfree.CID, writers []sign.PublicKey, enough int) bool {
	answers, unasked := make(chan bool, len(seats)), c.Order(seats, 0)
	ask := func(count int) {
		for _, seat := range unasked[:count] {
			go func() { answers <- c.vouches(ctx, seats, seat, cid, writers) }()
		}
		unasked = unasked[count:]
	}
	ask(enough)
	grace := time.NewTimer(c.Peers.FetchGrace(0))
	defer grace.Stop()
	for yes, no := 0, 0; yes < enough; {
		select {
		case vouches := <-answers:
			if vouches {
				yes++
			} else if no++; len(seats)-no < enough {
				return false
			} else {
				ask(len(unasked))
			}
		case <-grace.C:
			ask(len(unasked))
		}
	}
	return true
}

// vouches ends by itself. To cancel it when the others have answered would cost its stream.
func (c *Client) vouches(ctx context.Context, seats []sign.PublicKey, seat int, cid kzgfree.CID, writers []sign.PublicKey) bool {
	peer := seats[seat]
	if c.Peers.Of(peer).Frozen() {
		return false
	}
	ctx, cancel := c.Within(ctx, peer, CallTimeout, 0)
	defer cancel()
	m := method.Retrieve
	m.MaxReplyBody = kzgfree.MaxHeaderSize
	reply, header, err := c.fetch(ctx, m, peer, len(seats), wire.Fetch{CID: cid, Ask: avid.Ask{Seat: seat, Part: avid.HeaderPart}, Writers: writers})
	header.Release()
	return err == nil && reply.Vouches
}
