package p2p

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/network"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

type heard struct {
	author sign.PublicKey
	text   string
}

type listener struct {
	*Topic
	heard chan heard
}

func join(t testing.TB, h *Host, name string, authors ...int) listener {
	t.Helper()
	l := listener{heard: make(chan heard, 10000)}
	var err error
	l.Topic, err = h.Join(name, func(author sign.PublicKey, data []byte) { l.heard <- heard{author, string(data)} })
	must(t, err)
	l.SetAuthors(keys(authors...))
	return l
}

// awaitAudience waits until l's messages go to the given nodes.
func (l listener) awaitAudience(t testing.TB, numbers ...int) {
	t.Helper()
	for _, i := range numbers {
		eventually(t, "a subscription", func() bool { return slices.Contains(l.topic.ListPeers(), PeerID(key(i))) })
	}
}

func (l listener) want(t testing.TB, author int, text string) {
	t.Helper()
	if got := receive(t, "gossip", l.heard); got != (heard{key(author), text}) {
		t.Fatalf("heard %.40q from %v, want %.40q from %v", got.text, got.author, text, key(author))
	}
}

// insist publishes until a message gets through.
func insist(t testing.TB, from, to listener, text string) {
	t.Helper()
	eventually(t, "gossip to flow", func() bool {
		must(t, from.Publish([]byte(text)))
		for len(to.heard) > 0 {
			if (<-to.heard).text == text {
				return true
			}
		}
		return false
	})
}

func swarmOf(t testing.TB, n int) []*Host {
	numbers := make([]int, n)
	for i := range numbers {
		numbers[i] = i
	}
	hosts := []*Host{start(t, config(0), neighbors(numbers...))}
	for i := 1; i < n; i++ {
		hosts = append(hosts, start(t, config(i, hosts[i-1]), neighbors(numbers...)))
	}
	awaitConnected(t, hosts...)
	return hosts
}

func TestGossipReachesEveryAuthorOnce(t *testing.T) {
	t.Parallel()
	hosts := swarmOf(t, 4)
	var ears []listener
	for _, h := range hosts {
		ears = append(ears, join(t, h, "votes", 0, 1, 2, 3))
	}
	ears[0].awaitAudience(t, 1, 2, 3)
	const burst = 1000
	for i := range burst {
		must(t, ears[0].Publish(fmt.Append(nil, i/2))) // equal messages are still two
	}
	largest := random(maxGossipBytes)
	must(t, ears[0].Publish(largest))
	for _, ear := range ears[1:] {
		for i := range burst {
			ear.want(t, 0, fmt.Sprint(i/2))
		}
		ear.want(t, 0, string(largest))
	}
	if len(ears[0].heard) > 0 {
		t.Error("the author heard itself")
	}
	if got := hosts[1].Traffic()["gossip"]; got.Sent > 10<<10 || got.Received < maxGossipBytes || got.Received > 2*maxGossipBytes {
		t.Errorf("a listener's traffic is %+v: it should forward nothing, and get each message once", got)
	}
	wantError(t, ears[0].Publish(make([]byte, maxGossipBytes+1)), fault.TooLarge, "over the limit")
}

func TestGossipStaysAmongAuthors(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	votesA, votesB := join(t, a, "votes", 0, 1), join(t, b, "votes", 0, 1)
	markA, markB := join(t, a, "mark", 0, 1), join(t, b, "mark", 0, 1)
	votesA.awaitAudience(t, 1)
	markA.awaitAudience(t, 1)
	// Messages to one peer keep their order, so a mark shows that the rest is lost.
	wantLost := func() {
		t.Helper()
		must(t, markA.Publish(nil))
		markB.want(t, 0, "")
		if len(votesB.heard) > 0 {
			t.Fatalf("heard %v", <-votesB.heard)
		}
	}

	votesB.SetAuthors(keys(1))
	must(t, votesA.Publish([]byte("from a former author")))
	wantLost()

	votesB.SetAuthors(keys(0, 1, 2))
	forged, err := proto.Marshal(&pb.RPC{Publish: []*pb.Message{{From: []byte(PeerID(key(2))), Topic: &votesA.name}}})
	must(t, err)
	a.gossip.mu.Lock()
	out := a.gossip.streams[PeerID(key(1))]
	a.gossip.mu.Unlock()
	_, err = out.Write(protowire.AppendBytes(nil, forged))
	must(t, err)
	wantLost()

	votesA.SetAuthors(keys(0))
	must(t, votesA.Publish([]byte("to a former author")))
	wantLost()

	votesA.SetAuthors(keys(0, 1))
	insist(t, votesA, votesB, "welcome back")
}

func TestGossipHeals(t *testing.T) {
	t.Parallel()
	hosts := swarmOf(t, 2)
	a, b := join(t, hosts[0], "votes", 0, 1), join(t, hosts[1], "votes", 0, 1)
	// gossipsub by itself gives up on a peer after four broken streams.
	for round := range 6 {
		insist(t, a, b, fmt.Sprint("there", round))
		insist(t, b, a, fmt.Sprint("back", round))
		for _, conn := range hosts[0].network.Conns() {
			for _, s := range conn.GetStreams() {
				if s.Protocol() == pubsub.GossipSubID_v11 && s.Stat().Direction == network.DirOutbound {
					must(t, s.Reset())
				}
			}
		}
	}
	must(t, hosts[1].Close())
	b = join(t, start(t, config(1, hosts[0]), neighbors(0, 1)), "votes", 0, 1)
	insist(t, a, b, "after a restart")
	insist(t, b, a, "after a restart")
}

func TestManyTopics(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	var from, to []listener
	for i := range maxTopics {
		name := fmt.Sprintf("%0*d", maxTopicBytes, i)
		topic, err := a.Join(name, func(sign.PublicKey, []byte) {})
		must(t, err)
		topic.SetAuthors(keys(0, 1))
		if i%100 == 0 {
			from, to = append(from, listener{Topic: topic}), append(to, join(t, b, name, 0, 1))
		}
	}
	for i := range from {
		insist(t, from[i], to[i], "hi")
		to[i].awaitAudience(t, 0)
	}
	_, err := a.Join("one more", nil)
	wantError(t, err, fault.TooLarge, "at most")
	_, err = b.Join(strings.Repeat("x", maxTopicBytes+1), nil)
	wantError(t, err, fault.Malformed, "at most")
}

func TestTopicCanBeJoinedAgain(t *testing.T) {
	t.Parallel()
	a, b := pair(t)
	speaker, first := join(t, a, "votes", 0, 1), join(t, b, "votes", 0, 1)
	insist(t, speaker, first, "one")
	_, err := b.Join("votes", nil)
	wantError(t, err, fault.Conflict, "already joined")
	first.Close()
	second := join(t, b, "votes", 0, 1)
	first.Close()
	wantError(t, first.Publish(nil), fault.Unavailable, "closed")
	insist(t, speaker, second, "two")
}

func TestDropGossip(t *testing.T) {
	t.Parallel()
	a := start(t, config(0), members(0, 1))
	cfg := config(1, a)
	cfg.DropGossip = true
	b := start(t, cfg, members(0, 1))
	loud, mute := join(t, a, "votes", 0, 1), join(t, b, "votes", 0, 1)
	mute.awaitAudience(t, 0)
	must(t, mute.Publish(random(maxGossipBytes)))
	insist(t, loud, mute, "hi")
	must(t, ping(t, b, key(0)))
	if sent := b.Traffic()["gossip"].Sent; len(loud.heard) > 0 || sent >= maxGossipBytes {
		t.Errorf("sent %d bytes of gossip", sent)
	}
}

func FuzzGossipRPC(f *testing.F) {
	rpc, err := proto.Marshal(&pb.RPC{Publish: []*pb.Message{{Data: []byte("vote")}}})
	must(f, err)
	f.Add(protowire.AppendBytes(nil, rpc))
	f.Add(protowire.AppendBytes(nil, bytes.Repeat([]byte{0x12, 0}, maxTopics+1)))
	f.Add([]byte{2, 0x1a, 0})
	f.Add([]byte{0xff, 0xff, 0xff, 0x7f})
	f.Fuzz(func(t *testing.T, data []byte) {
		const limit = 4 << 10
		passed, _ := io.ReadAll(&messageReader{from: bytes.NewReader(data), limit: limit, filter: filterGossipRPC})
		for len(passed) > 0 {
			message, n := protowire.ConsumeBytes(passed)
			if n < 0 || len(message) > limit {
				t.Fatalf("passed a broken or long message: %x", passed)
			}
			var rpc pb.RPC
			if proto.Unmarshal(message, &rpc) == nil && (rpc.Control != nil || len(rpc.Publish)+len(rpc.Subscriptions) > maxTopics) {
				t.Fatalf("passed %x", message)
			}
			passed = passed[n:]
		}
	})
}
