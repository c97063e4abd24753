package p2p

import (
	"bytes"
	"sync"
	"sync/atomic"
	"unicode/utf8"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// Topic carries messages among a set of members. Delivery is not guaranteed.
type Topic struct {
	gossip  *gossip
	name    string // on the wire
	deliver func(author PublicKey, data []byte)
	authors atomic.Pointer[map[peer.ID]bool]
	// anonymous, if set, gets the messages that name no author.
	anonymous atomic.Pointer[func(sender PublicKey, data []byte)]

	topic *pubsub.Topic
	leave func()
}

// Join enters a topic, which has no authors until SetAuthors. deliver gets the
// messages of the other authors, one at a time, and may keep data. It must not
// block, since all topics share one queue. A message that names no author comes as
// its sender's; see OnAnonymous.
func (h *Host) Join(topic string, deliver func(author PublicKey, data []byte)) (*Topic, error) {
	g := h.gossip
	g.joining.Lock()
	defer g.joining.Unlock()
	t := &Topic{gossip: g, name: h.swarm.String() + "/" + topic, deliver: deliver}
	t.authors.Store(new(map[peer.ID]bool))
	switch {
	case len(topic) > maxTopicBytes || !utf8.ValidString(topic):
		return nil, fault.Malformed.Errorf("a topic's name must be UTF-8 of at most %d bytes", maxTopicBytes)
	case g.topic(t.name) != nil:
		return nil, fault.Conflict.Errorf("topic %q is already joined", topic)
	case len(g.allTopics()) >= maxTopics:
		return nil, fault.TooLarge.Errorf("a node can join at most %d topics", maxTopics)
	}
	var err error
	var unsubscribe func()
	if t.topic, err = g.pubsub.Join(t.name); err == nil {
		// This subscribes without a queue; gossip.inspect does the delivering.
		unsubscribe, err = t.topic.Relay()
	}
	if err != nil {
		return nil, fault.Unavailable.Errorf("joining topic %q: %w", topic, err)
	}
	t.leave = sync.OnceFunc(func() {
		g.joining.Lock()
		defer g.joining.Unlock()
		t.authors.Store(new(map[peer.ID]bool))
		g.setTopic(t.name, nil)
		unsubscribe()
		_ = t.topic.Close() // fails only if the host has closed
	})
	g.setTopic(t.name, t)
	return t, nil
}

// SetAuthors names the members whose messages are accepted, and who get this
// host's. They have to be connected, so make them Neighbors.
func (t *Topic) SetAuthors(keys []PublicKey) {
	authors := make(map[peer.ID]bool, len(keys))
	for _, key := range keys {
		authors[PeerID(key)] = true
	}
	t.authors.Store(&authors)
	t.gossip.changed.Send()
}

// OnAnonymous hands the messages that name no author to f, in place of Join's deliver and
// on the same terms. Call it before SetAuthors wherever it matters who wrote a message:
// a member that runs stock gossipsub passes on such messages of others just as its own.
func (t *Topic) OnAnonymous(f func(sender PublicKey, data []byte)) { t.anonymous.Store(&f) }

func (t *Topic) hasAuthor(id peer.ID) bool { return t != nil && (*t.authors.Load())[id] }

// Publish sends a copy of data to the other authors, without waiting for them.
func (t *Topic) Publish(data []byte) error {
	if len(data) > maxGossipBytes {
		return fault.TooLarge.Errorf("a gossip message of %d bytes is over the limit of %d", len(data), maxGossipBytes)
	}
	if t.gossip.drop {
		return nil
	}
	if err := t.topic.Publish(t.gossip.host.ctx, bytes.Clone(data)); err != nil {
		return fault.Unavailable.Errorf("publishing: %w", err)
	}
	return nil
}

// Close leaves the topic. A delivery under way may still finish.
func (t *Topic) Close() { t.leave() }
