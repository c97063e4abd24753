package seat

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"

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
	poller    *Poller
	log       *slog.Logger

	asking sync.Map // the seats that verify is asking, by key

	mu     sync.Mutex
	topics map[swarm.GroupID]rpc.Topic
}

func newGossip(net rpc.Network, views *Views, instances *Instances, poller *Poller, log *slog.Logger) *gossip {
	return &gossip{net: net, views: views, instances: instances, poller: poller, log: log, topics: map[swarm.GroupID]rpc.Topic{}}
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
	for g := range before.Assigned {
		if a, topic := after.Assigned[g], gs.topic(g); topic != nil && (a == nil || !a.Holder) {
			gs.setTopic(g, nil)
			topic.Close()
		}
	}
	for g := range after.GroupIDs() {
		if a := after.Assigned[g]; a != before.Assigned[g] && a != nil && a.Holder {
			gs.follow(a, gs.topic(g))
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
		topic.OnAnonymous(func(sender sign.PublicKey, data []byte) { gs.verify(g, sender, data) })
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
	a, votes := gs.parse(g, author, data)
	for _, vote := range votes {
		gs.count(a, author, vote, &gs.instances.ByGossip)
	}
}

// verify asks a seat for its own votes on the instances in a message that names no author.
// The message itself counts for nothing: the seat may have passed it on for another, which
// would then have two votes. What comes while the seat is being asked is left to the Poller.
func (gs *gossip) verify(g swarm.GroupID, sender sign.PublicKey, data []byte) {
	a, claimed := gs.parse(g, sender, data)
	if len(claimed) == 0 {
		return
	}
	if _, busy := gs.asking.LoadOrStore(sender, true); busy {
		return
	}
	gs.poller.tasks.Go(func(ctx context.Context) {
		defer gs.asking.Delete(sender)
		ids := make([]avid.Instance, len(claimed))
		for i, vote := range claimed {
			ids[i] = vote.Instance
		}
		own, err := gs.poller.VotesOf(ctx, sender, g, ids)
		if err != nil || gs.views.latest.Load().Assigned[g] != a {
			return
		}
		for i, votes := range own {
			if votes != 0 {
				gs.count(a, sender, wire.Vote{Instance: ids[i], Votes: votes}, &gs.instances.ByStatus)
			}
		}
	})
}

// parse returns the votes that concern a group, if they come from one of its seats.
func (gs *gossip) parse(g swarm.GroupID, sender sign.PublicKey, data []byte) (*Assignment, []wire.Vote) {
	v := gs.views.latest.Load()
	a := v.Assigned[g]
	if a == nil || a.SeatOf(sender) < 0 {
		return nil, nil
	}
	votes, err := wire.ParseGossip(data)
	if err != nil {
		gs.log.Debug("gossip was refused", "peer", v.Name(sender), "error", err)
		return nil, nil
	}
	return a, slices.DeleteFunc(votes, func(vote wire.Vote) bool { return a.Generation.GroupOf(vote.Instance.CID) != g })
}

func (gs *gossip) count(a *Assignment, voter sign.PublicKey, vote wire.Vote, news *atomic.Int64) {
	if e, err := gs.instances.open(a, vote.Instance, voter); err == nil {
		gs.instances.uponVotes(e, a.SeatOf(voter), vote.Votes, news)
		gs.instances.table.release(e)
	}
}
