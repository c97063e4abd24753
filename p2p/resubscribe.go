package p2p

import (
	"context"
	"maps"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/avidp2p/avidp2p/internal/wake"
)

// resubscribe asks a member to say again, over gossipsub, which topics it is in.
// gossipsub says so once, and forgets it when either of a pair's two streams
// breaks. That leaves a restarted peer connected but in no topic.
var resubscribe = Method[struct{}, struct{}]{Op: 241, Name: "resubscribe", Access: Member, MaxRequest: 256, MaxReply: 256}

func (g *gossip) answerResubscribe(_ context.Context, from PublicKey, _ struct{}, _ *Body) (struct{}, *Buffer, error) {
	id := PeerID(from)
	g.mu.Lock()
	o := g.streams[id]
	g.mu.Unlock()
	if o == nil {
		g.announceToPubsub(id)
		return struct{}{}, nil, nil
	}
	shared := slices.DeleteFunc(g.allTopics(), func(t *Topic) bool { return !t.hasAuthor(id) })
	return struct{}{}, nil, o.subscribe(shared)
}

// watchSubscriptions keeps asking the connected authors that gossipsub does not know of.
func (g *gossip) watchSubscriptions() {
	wait := subscriptionInterval
	for g.host.pause(g.changed, wait) {
		missing := g.missing()
		switch {
		case len(missing) == 0:
			wait = subscriptionInterval
		case wait == subscriptionInterval:
			wait = minBackoff
		default:
			// Stopping short of subscriptionInterval keeps the backoff from starting over.
			wait = min(2*wait, subscriptionInterval-minBackoff)
		}
		for id := range missing {
			g.ask(id)
		}
		wake.Sleep(g.host.ctx, minBackoff) // a peer can cause the signal at will
	}
}

func (g *gossip) missing() map[peer.ID]bool {
	connected, missing := map[peer.ID]bool{}, map[peer.ID]bool{}
	for _, l := range g.host.connectedMembers() {
		connected[l.id] = true
	}
	for _, t := range g.allTopics() {
		absent := maps.Clone(*t.authors.Load())
		for _, id := range g.pubsub.ListPeers(t.name) {
			delete(absent, id)
		}
		for id := range absent {
			if connected[id] {
				missing[id] = true
			}
		}
	}
	return missing
}

func (g *gossip) ask(id peer.ID) {
	g.announceToPubsub(id)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.resubscribing[id] {
		return
	}
	g.resubscribing[id] = g.host.spawn(func() {
		ctx, cancel := context.WithTimeout(g.host.ctx, handshakeTimeout)
		defer cancel()
		key, _ := keyOf(id)
		_, _, _ = resubscribe.Call(ctx, g.host, key, struct{}{}) // the next round sees whether it helped
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.resubscribing, id)
	})
}
