package node

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// outbox gathers the votes that are cast while the last ones are being published.
type outbox struct {
	mu    sync.Mutex
	votes map[swarm.GroupID][]wire.Vote
	wake  wake.Signal
}

func (o *outbox) add(g swarm.GroupID, id avid.Instance, votes avid.Votes) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.votes == nil {
		o.votes = map[swarm.GroupID][]wire.Vote{}
	}
	o.votes[g] = append(o.votes[g], wire.Vote{Instance: id, Votes: votes})
	o.wake.Send()
}

func (o *outbox) take() (votes map[swarm.GroupID][]wire.Vote) {
	o.mu.Lock()
	defer o.mu.Unlock()
	votes, o.votes = o.votes, nil
	return votes
}

func (n *Node) gossipLoop() {
	for n.outbox.wake.Wait(n.ctx, wake.Forever) {
		for g, votes := range n.outbox.take() {
			p := n.view.Load().places[g]
			if p == nil || p.topic == nil {
				continue
			}
			for batch := range slices.Chunk(votes, wire.MaxBatch) {
				if err := p.topic.Publish(codec.Marshal(wire.Gossip{Version: wire.GossipVersion, Votes: batch})); err != nil {
					n.log.Debug("votes were not published; peers will ask for them", "error", err)
				}
			}
		}
	}
}

func (n *Node) onGossip(g swarm.GroupID, author sign.PublicKey, data []byte) {
	v := n.view.Load()
	p := v.places[g]
	if p == nil || p.seatOf(author) < 0 {
		return
	}
	votes, err := wire.ParseGossip(data)
	if err != nil {
		n.log.Debug("gossip was refused", "peer", v.Name(author), "error", err)
		return
	}
	for _, vote := range votes {
		if v.GroupOf(vote.Instance.CID) != g {
			continue
		}
		if e, err := n.open(p, vote.Instance, author); err == nil {
			n.uponVotes(e, p.seatOf(author), vote.Votes, &n.votesByGossip)
			n.table.release(e)
		}
	}
}

// uponVotes counts a seat's votes, and in news, a seat that had not voted before.
func (n *Node) uponVotes(e *instance, seat int, votes avid.Votes, news *atomic.Int64) {
	n.step(e, func() {
		known := e.seat.Voters().Has(seat)
		if n.perform(e, e.seat.UponVotes(seat, votes)); !known && e.seat.Voters().Has(seat) {
			news.Add(1)
		}
	})
}
