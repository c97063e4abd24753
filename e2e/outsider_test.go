package e2e

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p"
	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/config"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/record"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/wire"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
	"github.com/avidp2p/avidp2p/p2p"
)

// caller talks to the test's own daemons without a daemon's good manners, so that
// it is they who have to refuse.
type caller struct {
	t    testing.TB
	keys config.Keys
	host *p2p.Host
}

func (n *node) keys() config.Keys {
	n.t.Helper()
	keys, err := n.home.Keys()
	must(n.t, err)
	return keys
}

func (n *node) key() sign.PublicKey { return sign.Public(n.keys().Identity) }

// strangerTo returns a home that has new keys and knows only the swarm's id.
func strangerTo(member *node) *node {
	n := freshNode(member.t, "stranger")
	_, err := n.home.EnsureKeys()
	must(n.t, err)
	must(n.t, n.home.BindSwarm(member.keys().Swarm, nil))
	return n
}

// callerOf uses the keys of a node whose daemon is not running.
func (c cluster) callerOf(n *node) caller {
	cfg := p2p.Config{Identity: n.keys().Identity, Swarm: n.keys().Swarm, Listen: []string{"/ip4/127.0.0.1/tcp/0"}}
	c.each(func(to *node) { cfg.Peers = append(cfg.Peers, to.status().Addresses...) })
	host, err := p2p.New(cfg, p2p.Policy{})
	must(n.t, err)
	n.t.Cleanup(func() { must(n.t, host.Close()) })
	return caller{n.t, n.keys(), host}
}

func opNumber[Req, Resp any](op uint8) p2p.Method[Req, Resp] {
	return p2p.Method[Req, Resp]{Op: op, Name: fmt.Sprint("op ", op), MaxRequest: mib, MaxReply: mib, MaxBody: 16 * mib, MaxReplyBody: 16 * mib}
}

// exchange claims an epoch, offers descriptors, and returns those that it gets.
func (c caller) exchange(to *node, epoch uint64, offered ...[]byte) ([][]byte, error) {
	type position struct {
		Epoch uint64 `cbor:"epoch"`
	}
	_, body, err := opNumber[position, position](1).Call(c.t.Context(), c.host, to.key(), position{epoch}, codec.Marshal(offered))
	defer body.Release()
	if len(body.Bytes()) == 0 {
		return nil, err
	}
	return codec.Unmarshal[[][]byte](slices.Clone(body.Bytes()), mib)
}

func (c caller) descriptor(from *node) *swarm.Descriptor {
	c.t.Helper()
	lineage, err := c.exchange(from, 0)
	must(c.t, err)
	d, err := swarm.VerifyLineage(c.keys.Swarm, lineage)
	must(c.t, err)
	return d
}

// fetch returns how many bytes a node gives of a stripe.
func (c caller) fetch(ctx context.Context, from sign.PublicKey, cid kzgfree.CID, ask avid.Ask) (int, error) {
	_, body, err := opNumber[wire.Fetch, wire.FetchReply](36).Call(ctx, c.host, from, wire.Fetch{CID: cid, Ask: ask})
	defer body.Release()
	return len(body.Bytes()), err
}

// attempt is a stripe that a caller is about to write under its own writer key.
type attempt struct {
	caller
	stripe  *kzgfree.Stripe
	request wire.Disperse
	id      avid.Instance
	seats   []sign.PublicKey
}

func (c caller) attempt(d *swarm.Descriptor) attempt {
	c.t.Helper()
	stripe, err := kzgfree.Commit(codeOf(c.t, "standard", d.Seats()), kzgfree.Data, content{"unwanted", 64 * kib}.bytes())
	must(c.t, err)
	grant, err := record.Sign(c.keys.Writer, d.ID(), record.Grant{Node: c.host.Self()})
	must(c.t, err)
	header := stripe.Header()
	g := d.Active().GroupOf(header.CID())
	request := wire.Disperse{Route: wire.Route{Group: g, View: d.Group(g).View}, Grant: grant.Bytes(), Header: header.Bytes()}
	return attempt{c, stripe, request, avid.Instance{CID: header.CID(), Pin: record.PinOf(grant)}, d.Group(g).Seats}
}

func (a attempt) disperse(ctx context.Context, seat int) error {
	_, _, err := opNumber[wire.Disperse, wire.Receipt](32).Call(ctx, a.host, a.seats[seat], a.request, a.stripe.Share(seat)...)
	return err
}

// spreadOwnAcks signs every seat's ack itself.
func (a attempt) spreadOwnAcks(ctx context.Context, seat int) error {
	request := wire.Spread{Disperse: a.request}
	for i := range a.seats {
		request.Acks = append(request.Acks, avid.Group{Swarm: a.keys.Swarm, Seats: a.seats}.Sign(a.keys.Identity, i, avid.Ack, a.id))
	}
	_, _, err := opNumber[wire.Spread, wire.Receipt](33).Call(ctx, a.host, a.seats[seat], request)
	return err
}

func wantKind(t testing.TB, what string, err error, kind fault.Kind) {
	t.Helper()
	if !kind.Is(err) {
		t.Errorf("%s gave %v, want an error of the kind %v", what, err, kind)
	}
}

func TestOutsidersGetNothingFromAPrivateSwarm(t *testing.T) {
	long(t)
	t.Parallel()
	c := startCluster(t, 4)
	admin, o := c[0], c[0].put(content{"private", 100 * kib}, "")
	cid, err := kzgfree.ParseCID(o.CID)
	must(t, err)
	header := func(as caller) (size int, err error) {
		for seat := 0; seat < len(c) && size == 0 && err == nil; seat++ { // whichever is its own
			size, err = as.fetch(t.Context(), c[1].key(), cid, avid.Ask{Seat: seat, Part: avid.HeaderPart})
		}
		return size, err
	}
	shutOut := func(who string, as caller) {
		t.Helper()
		_, err := header(as)
		wantKind(t, "a read by "+who, err, fault.Unavailable)
		_, err = as.exchange(c[1], 0)
		wantKind(t, "a request for the descriptor by "+who, err, fault.Unavailable)
	}

	stranger := strangerTo(admin)
	stranger.wantFailure(6, "cannot enter swarm", append([]string{"daemon", "--peer", c[1].status().Addresses[0]}, onLoopback...)...)
	shutOut("a stranger", c.callerOf(stranger))

	join := func(invite string) []string { return append([]string{"daemon", "--join", invite}, onLoopback...) }
	brief, err := admin.api.Admin().Invite(t.Context(), api.InviteRequest{Expires: "1s"})
	must(t, err)
	invite, reader := admin.run("swarm", "invite", "--role", api.RoleReader), freshNode(t, "reader")
	reader.start(append(join(invite)[1:], "--name", reader.name)...)
	reader.read(o)
	freshNode(t, "second").wantFailure(6, "has been used", join(invite)...)
	time.Sleep(time.Until(brief.Expires))
	freshNode(t, "late").wantFailure(6, "expired", join(brief.Invite)...)

	reader.stop()
	asReader := c.callerOf(reader)
	if size, err := header(asReader); size == 0 {
		t.Fatalf("a reader got no header: %v", err)
	}
	older := asReader.descriptor(admin)
	for seat := range c {
		wantKind(t, "a reader's write", asReader.attempt(older).disperse(t.Context(), seat), fault.Forbidden)
	}
	admin.run("swarm", "remove", reader.name)
	epoch := admin.status().Epoch
	c[1].await("at the admin's epoch", func(s api.Status) bool { return s.Epoch == epoch })
	must(t, asReader.host.Close())
	shutOut("a removed member", c.callerOf(reader))

	t.Log("a member passes on descriptors that would let those two in")
	c[3].stop()
	member := c[:3].callerOf(c[3])
	draft := member.descriptor(admin).Draft()
	draft.SetMember(swarm.Member{Node: stranger.key(), Role: swarm.RoleReader})
	genuine, err := draft.Sign(admin.keys().Admin)
	must(t, err)
	other, err := swarm.New(admin.keys().Admin, swarm.Genesis{Seats: 4, Members: genuine.Members()})
	must(t, err)
	draft = other.Draft()
	draft.Skip = epoch
	other, err = draft.Sign(admin.keys().Admin)
	must(t, err)
	for what, offered := range map[string][][]byte{
		"forged": {signedBy(member.keys.Identity, genuine)}, "older": older.Lineage()[1:], "other swarm's": other.Lineage(),
	} {
		if _, err := member.exchange(c[1], epoch+1, offered...); what != "older" {
			wantKind(t, "a "+what+" descriptor", err, fault.Invalid)
		}
		if got := c[1].status().Epoch; got != epoch {
			t.Fatalf("a %s descriptor took the node from epoch %d to %d", what, epoch, got)
		}
	}
	shutOut("a stranger", c[:3].callerOf(stranger))
	shutOut("a removed member", c[:3].callerOf(reader))
	_, err = member.exchange(c[1], epoch+1, genuine.Lineage()[1:]...)
	must(t, err)
	if size, err := header(c[:3].callerOf(stranger)); size == 0 {
		t.Errorf("the genuine descriptor did not let its new member in: %v", err)
	}
}

// signedBy returns a descriptor with another key's signature.
func signedBy(key ed25519.PrivateKey, d *swarm.Descriptor) []byte {
	signed := d.Lineage()[len(d.Lineage())-1]
	body := signed[:len(signed)-ed25519.SignatureSize]
	hash := blake3.Sum256(body)
	signature := sign.Domain("avidp2p/descriptor/1").Sign(key, d.ID(), hash[:])
	return slices.Concat(body, signature[:])
}

// gossipReady votes ready with a node's keys, once in the name of each author. It
// speaks gossipsub itself, since package p2p would not send to a node that objects.
func gossipReady(from, to *node, a attempt, authors ...sign.PublicKey) {
	t := from.t
	identity, err := crypto.UnmarshalEd25519PrivateKey(from.keys().Identity)
	must(t, err)
	host, err := libp2p.New(libp2p.Identity(identity), libp2p.NoListenAddrs, libp2p.DisableMetrics())
	must(t, err)
	t.Cleanup(func() { must(t, host.Close()) })
	host.SetStreamHandler(protocol.ID(fmt.Sprintf("/avidp2p/%v/call/1", a.keys.Swarm)), func(s network.Stream) {
		_, _ = io.Copy(io.Discard, s) // refusing the hello would end the connection sooner
	})
	target, err := peer.AddrInfoFromString(to.status().Addresses[0])
	must(t, err)
	must(t, host.Connect(t.Context(), *target))
	topic := fmt.Sprintf("%v/votes/%d", a.keys.Swarm, a.request.Route.Group)
	votes := codec.Marshal(wire.Gossip{Version: wire.GossipVersion, Votes: []wire.Vote{{Instance: a.id, Votes: avid.VoteInfoSent | avid.VoteReady}}})
	var rpc pb.RPC
	for _, author := range authors {
		rpc.Publish = append(rpc.Publish, &pb.Message{From: []byte(p2p.PeerID(author)), Topic: &topic, Data: votes})
	}
	encoded, err := proto.Marshal(&rpc)
	must(t, err)
	stream, err := host.NewStream(t.Context(), target.ID, pubsub.GossipSubID_v11)
	must(t, err)
	// The node ends the stream once it has read it or refused it.
	_, _ = stream.Write(protowire.AppendBytes(nil, encoded))
	_ = stream.CloseWrite()
	_, _ = io.Copy(io.Discard, stream)
}

func TestOutsidersOfAPublicSwarm(t *testing.T) {
	long(t)
	t.Parallel()
	admin := found(t, "--public")
	c := cluster{admin}.grownTo(4)
	seatless := admin.join("seatless", api.RoleWriter)
	seatless.stop()
	admin.run("swarm", "writer", "open", "--quota", "1GiB", "--cap", "1GiB")
	c.awaitReady()

	outsider := c.callerOf(strangerTo(admin))
	a := outsider.attempt(outsider.descriptor(admin))
	seat := slices.Index(a.seats, admin.key())
	must(t, a.disperse(t.Context(), seat))
	wantKind(t, "a spread with an outsider's acks", a.spreadOwnAcks(t.Context(), seat), fault.Malformed)
	for _, voter := range []*node{strangerTo(admin), strangerTo(admin), seatless} {
		gossipReady(voter, admin, a, append(slices.Clone(a.seats), voter.key())...)
	}
	// The same message from a seat counts, for that seat alone.
	c[3].stop()
	gossipReady(c[3], admin, a, a.seats...)
	admin.await("aware of a seat's vote", func(s api.Status) bool { return s.Votes["gossip"] > 0 })
	if votes := admin.status().Votes; votes["gossip"] != 1 {
		t.Errorf("the seat has counted %v, want one vote", votes)
	}

	// With one seat down, the writes need each of the others.
	up := c.where((*node).up)
	published := admin.put(content{"published", mib}, "")
	answered, stop := up.flood(published)
	defer stop()
	eventually(t, func() error {
		if answered.Load() < 500 {
			return fmt.Errorf("the flood has had %d answers", answered.Load())
		}
		return nil
	})
	before := answered.Load()
	up[2].read(up[1].putEach("flooded", mib)...)
	if during := answered.Load() - before; during == 0 {
		t.Error("the flood ended before the writes began")
	} else {
		t.Logf("the seats answered %d requests of the flood meanwhile", during)
	}
}

// flood has several guests call the nodes as fast as they are answered, until stop:
// reads, repeated shares and forged spreads. It ends by itself after a while.
func (c cluster) flood(published object) (answered *atomic.Int64, stop func()) {
	const guests, callsAtOnce, mostCalls = 8, 16, 20_000
	t := c[0].t
	cid, err := kzgfree.ParseCID(published.CID)
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	var running sync.WaitGroup
	answered = new(atomic.Int64)
	for range guests {
		guest := c.callerOf(strangerTo(c[0]))
		d := guest.descriptor(c[0])
		a := guest.attempt(d)
		for i := range callsAtOnce * len(c) {
			target := c[i%len(c)].key()
			seat, row := slices.Index(a.seats, target), slices.Index(d.Group(d.Active().GroupOf(cid)).Seats, target)
			running.Go(func() {
				for call := i; call < mostCalls && ctx.Err() == nil; call++ {
					var err error
					switch call % 3 {
					case 0:
						_, err = guest.fetch(ctx, target, cid, avid.Ask{Seat: row, Part: avid.RunPart, To: 1})
					case 1:
						err = a.disperse(ctx, seat)
					default:
						err = a.spreadOwnAcks(ctx, seat)
					}
					if !fault.Unavailable.Is(err) {
						answered.Add(1)
					}
				}
			})
		}
	}
	return answered, func() { cancel(); running.Wait() }
}
