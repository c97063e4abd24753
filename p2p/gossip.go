package p2p

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/host/eventbus"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/avidp2p/avidp2p/internal/wake"
)

// A message with its topic's name, its author and its framing, or else the names of all topics.
const maxGossipRPCBytes = max(maxGossipBytes+1<<10, maxTopics*(maxTopicBytes+80))

// gossip runs gossipsub with no mesh: an author sends each message to every
// other author itself, and nobody forwards. The connection thus proves the
// author, so votes pay for no signature and arrive in one hop.
type gossip struct {
	host    *Host
	pubsub  *pubsub.PubSub
	members event.Emitter // tells gossipsub of peers; it never hears of the others
	traffic *counter
	drop    bool
	changed wake.Signal // wakes watchSubscriptions

	inbox      chan delivery
	inboxBytes quota

	joining       sync.Mutex // orders joins and leaves
	mu            sync.Mutex
	topics        map[string]*Topic
	streams       map[peer.ID]*gossipStream
	resubscribing map[peer.ID]bool
}

type delivery struct {
	topic     *Topic
	author    peer.ID
	data      []byte
	anonymous bool // then author is only the sender
}

func startGossip(h *Host, drop bool) (*gossip, error) {
	g := &gossip{
		host: h, traffic: h.traffic.of("gossip"), drop: drop, changed: wake.New(),
		inbox:  make(chan delivery, gossipQueue),
		topics: map[string]*Topic{}, streams: map[peer.ID]*gossipStream{}, resubscribing: map[peer.ID]bool{},
	}
	g.inboxBytes.limit = func() int { return gossipQueueBytes }
	view := &gossipHost{guardedHost: h.guarded(Member), gossip: g, bus: eventbus.NewBus()}
	view.maxMessage = maxGossipRPCBytes
	view.filter = func(_ *link, rpc []byte) ([]byte, error) {
		g.traffic.received.Add(int64(protowire.SizeBytes(len(rpc))))
		return filterGossipRPC(rpc)
	}
	var err error
	if g.members, err = view.bus.Emitter(new(event.EvtPeerIdentificationCompleted)); err != nil {
		return nil, err
	}

	params := pubsub.DefaultGossipSubParams()
	params.D, params.Dlo, params.Dhi, params.Dout, params.Dscore, params.Dlazy = 0, 0, 0, 0, 0, 0
	params.GossipFactor, params.HistoryLength, params.HistoryGossip = 0, 1, 1
	params.HeartbeatInterval, params.Connectors = 2*time.Second, 0
	g.pubsub, err = pubsub.NewGossipSub(h.ctx, view,
		pubsub.WithGossipSubProtocols([]protocol.ID{pubsub.GossipSubID_v11}, pubsub.GossipSubDefaultFeatures),
		pubsub.WithGossipSubParams(params),
		pubsub.WithFloodPublish(true),
		pubsub.WithPeerFilter(func(peer.ID, string) bool { return false }), // applies to the mesh only
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithAppSpecificRpcInspector(g.inspect),
		pubsub.WithMaxMessageSize(maxGossipRPCBytes),
		pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithSeenMessagesTTL(time.Second),
	)
	if err != nil {
		return nil, fmt.Errorf("starting gossipsub: %w", err)
	}
	resubscribe.Handle(h, g.answerResubscribe)
	h.spawn(g.deliver)
	h.spawn(g.watchSubscriptions)
	return g, nil
}

// filterGossipRPC keeps out what would decode to far more than its size. It drops
// control messages, which stock gossipsub sends and only a mesh needs, and refuses
// long runs of empty fields. It reuses rpc's memory.
func filterGossipRPC(rpc []byte) ([]byte, error) {
	const subscriptionsField, messagesField = 1, 2
	kept := rpc[:0]
	for fields := 0; len(rpc) > 0; {
		field, _, size := protowire.ConsumeField(rpc)
		if size < 0 {
			return nil, protowire.ParseError(size)
		}
		if field == subscriptionsField || field == messagesField {
			if fields++; fields > maxTopics {
				return nil, errors.New("gossip holds too many subscriptions and messages")
			}
			kept = append(kept, rpc[:size]...)
		}
		rpc = rpc[size:]
	}
	return kept, nil
}

// inspect sees all that arrives. It takes the messages out of gossipsub's hands,
// whose caches would keep whatever a faulty member sent for a minute.
func (g *gossip) inspect(from peer.ID, rpc *pubsub.RPC) error {
	rpc.Subscriptions = slices.DeleteFunc(rpc.Subscriptions, func(s *pb.RPC_SubOpts) bool {
		return s.GetSubscribe() && !g.topic(s.GetTopicid()).hasAuthor(from)
	})
	for _, m := range rpc.Publish {
		t := g.topic(m.GetTopic())
		// Stock gossipsub never passes on a message that claims to be its own.
		anonymous := len(m.From) == 0
		forwarded := !anonymous && peer.ID(m.From) != from
		if forwarded || !t.hasAuthor(from) || len(m.Data) > maxGossipBytes || !g.inboxBytes.try(len(m.Data)) {
			continue
		}
		select {
		case g.inbox <- delivery{t, from, m.Data, anonymous}:
		default:
			g.inboxBytes.add(-len(m.Data))
		}
	}
	rpc.Publish = nil
	return nil
}

// deliver has its own goroutine, so that a callback may publish.
func (g *gossip) deliver() {
	for {
		select {
		case d := <-g.inbox:
			if key, ok := keyOf(d.author); ok && d.topic.hasAuthor(d.author) {
				deliver := d.topic.deliver
				if other := d.topic.anonymous.Load(); d.anonymous && other != nil {
					deliver = *other
				}
				deliver(key, d.data)
			}
			g.inboxBytes.add(-len(d.data))
		case <-g.host.ctx.Done():
			return
		}
	}
}

// addMember makes gossipsub open a stream to a member, unless it has one.
func (g *gossip) addMember(id peer.ID) {
	g.announceToPubsub(id)
	g.changed.Send()
}

func (g *gossip) announceToPubsub(id peer.ID) {
	// Emit fails only on a closed emitter, and this one never is.
	_ = g.members.Emit(event.EvtPeerIdentificationCompleted{Peer: id, Protocols: []protocol.ID{pubsub.GossipSubID_v11}})
}

// topic returns nil for a topic that is not joined.
func (g *gossip) topic(name string) *Topic {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.topics[name]
}

func (g *gossip) setTopic(name string, t *Topic) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.topics[name] = t; t == nil {
		delete(g.topics, name)
	}
}

func (g *gossip) allTopics() []*Topic {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Values(g.topics))
}
