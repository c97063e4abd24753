package seat

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/rpc"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wake"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// outbox gathers the votes that are cast while the last ones are being published.
type outbox struct {
	wake  wake.Signal
	mu    sync.Mutex
	votes map[swarm.GroupID][]wire.Vote
}

func newOutbox() *outbox { return &outbox{wake: wake.New()} }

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

// gossip carries votes, on one topic for each group in which the node holds a seat.
type gossip struct {
	net       rpc.Network
	views     *Views
	instances *Instances
	log       *slog.Logger

	mu     sync.Mutex
	topics map[swarm.GroupID]rpc.Topic
}

func newGossip(net rpc.Network, views *Views, instances *Instances, log *slog.Logger) *gossip {
	return &gossip{net: net, views: views, instances: instances, log: log, topics: map[swarm.GroupID]rpc.Topic{}}
}

func (gs *gossip) topic(g swarm.GroupID) rpc.Topic {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	return gs.topics[g]
}

func (gs *gossip) setTopic(g swarm.GroupID, topic rpc.Topic) {
	gs.mu.Lock()
	defer gs.mu.Unlock()
	gs.topics[g] = topic
}

func (gs *gossip) uponView(before, after *View) {
	for g := range swarm.GroupID(after.Groups()) {
		switch a, topic := after.Assigned[g], gs.topic(g); {
		case a == before.Assigned[g]:
		case a != nil && a.Holder:
			gs.follow(a, topic)
		case topic != nil:
			gs.setTopic(g, nil)
			topic.Close()
		}
	}
}

func (gs *gossip) follow(a *Assignment, topic rpc.Topic) {
	if g := a.Group; topic == nil {
		var err error
		topic, err = gs.net.Join(fmt.Sprintf("votes/%d", g), func(author sign.PublicKey, data []byte) { gs.deliver(g, author, data) })
		if err != nil {
			gs.views.tasks.Warn("could not join a group's gossip; its votes go by direct requests", err)
			return
		}
		gs.setTopic(g, topic)
	}
	topic.SetAuthors(a.Seats)
}

func (gs *gossip) loop(ctx context.Context) {
	for outbox := gs.instances.outbox; outbox.wake.Wait(ctx, wake.Forever); {
		for g, votes := range outbox.take() {
			topic := gs.topic(g)
			if topic == nil {
				continue
			}
			for batch := range slices.Chunk(votes, wire.MaxBatch) {
				if err := topic.Publish(codec.Marshal(wire.Gossip{Version: wire.GossipVersion, Votes: batch})); err != nil {
					gs.log.Debug("votes were not published; peers will ask for them", "error", err)
				}
			}
		}
	}
}

func (gs *gossip) deliver(g swarm.GroupID, author sign.PublicKey, data []byte) {
	v, in := gs.views.latest.Load(), gs.instances
	a := v.Assigned[g]
	if a == nil || a.SeatOf(author) < 0 {
		return
	}
	votes, err := wire.ParseGossip(data)
	if err != nil {
		gs.log.Debug("gossip was refused", "peer", v.Name(author), "error", err)
		return
	}
	for _, vote := range votes {
		if v.GroupOf(vote.Instance.CID) != g {
			continue
		}
		if e, err := in.open(a, vote.Instance, author); err == nil {
			in.uponVotes(e, a.SeatOf(author), vote.Votes, &in.ByGossip)
			in.table.release(e)
		}
	}
}
