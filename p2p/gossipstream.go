package p2p

import (
	"context"
	"errors"
	"io"
	"sync"
	"time"

	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/event"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// gossipHost is the libp2p host as gossipsub sees it.
type gossipHost struct {
	*guardedHost
	gossip *gossip
	bus    event.Bus
}

func (h *gossipHost) EventBus() event.Bus { return h.bus }

// NewStream never dials, and uses the connection that calls use.
func (h *gossipHost) NewStream(ctx context.Context, id peer.ID, protocols ...protocol.ID) (network.Stream, error) {
	l := h.owner.link(id)
	conn := l.best()
	if conn == nil || l.standing() != Member {
		return nil, errors.New("not a connected member")
	}
	s, rw, err := openStream(ctx, conn, protocols[0])
	if err != nil {
		return nil, err
	}
	o := &gossipStream{Stream: s, rw: rw, gossip: h.gossip, to: id}
	h.gossip.mu.Lock()
	defer h.gossip.mu.Unlock()
	h.gossip.streams[id] = o
	return o, nil
}

// gossipStream is gossipsub's stream to one member.
type gossipStream struct {
	network.Stream
	rw     io.ReadWriter
	gossip *gossip
	to     peer.ID
	mu     sync.Mutex // keeps each RPC whole
}

// Read returns when the stream dies: the peer never writes to it.
func (o *gossipStream) Read(b []byte) (int, error) {
	n, err := o.rw.Read(b)
	o.gossip.mu.Lock()
	defer o.gossip.mu.Unlock()
	if o.gossip.streams[o.to] == o {
		delete(o.gossip.streams, o.to)
		o.gossip.changed.Send()
	}
	return n, err
}

// Write is given one whole RPC. It drops a message for a former author, which
// gossipsub sends for as long as the peer stays subscribed.
func (o *gossipStream) Write(b []byte) (int, error) {
	var rpc pb.RPC
	encoded, _ := protowire.ConsumeBytes(b)
	if err := proto.Unmarshal(encoded, &rpc); err != nil {
		return 0, err
	}
	for _, m := range rpc.Publish {
		if !o.gossip.topic(m.GetTopic()).hasAuthor(o.to) {
			return len(b), nil
		}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	n, err := o.rw.Write(b)
	o.gossip.traffic.sent.Add(int64(n))
	return n, err
}

// subscribe tells the peer of topics, as gossipsub does only on a new stream.
func (o *gossipStream) subscribe(topics []*Topic) error {
	var rpc pb.RPC
	for _, t := range topics {
		rpc.Subscriptions = append(rpc.Subscriptions, &pb.RPC_SubOpts{Topicid: &t.name, Subscribe: new(true)})
	}
	encoded, err := proto.Marshal(&rpc)
	if err != nil {
		return err
	}
	_ = o.SetWriteDeadline(time.Now().Add(memberLimits.stall))
	if _, err = o.Write(protowire.AppendBytes(nil, encoded)); err != nil {
		_ = o.Reset()
	}
	return err
}
