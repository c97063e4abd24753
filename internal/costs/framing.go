package costs

import (
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/wire"
)

// Package p2p's framing. A test holds these against what real hosts count.
const (
	frameBytes = 12
	// A gossipsub message has an author, a sequence number, and a topic: the swarm's
	// id and "/votes/31".
	authorBytes, sequenceBytes, topicBytes = 38, 8, 52 + 9
)

// framed returns the size of a request or a reply.
func framed[Head any](head Head, body int) int { return frameBytes + len(codec.Marshal(head)) + body }

// gossiped returns the size of a vote that is alone in its message, to one peer.
func gossiped(vote wire.Vote) int {
	field := func(size int) int { return protowire.SizeTag(1) + protowire.SizeBytes(size) }
	data := codec.Marshal(wire.Gossip{Version: wire.GossipVersion, Votes: []wire.Vote{vote}})
	return protowire.SizeBytes(field(field(authorBytes) + field(len(data)) + field(sequenceBytes) + field(topicBytes)))
}
