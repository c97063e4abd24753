package costs

import (
	"context"
	"crypto/ed25519"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/wire"
	"github.com/avidp2p/avidp2p/p2p"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func factors(c Costs, size int64) (f [4]float64) {
	for i, b := range []Bytes{c.Storage, c.Dispersal, c.Retrieval, c.Recovery} {
		f[i] = float64(b.Elements) / float64(size)
	}
	return f
}

func TestAGigabyteOnAHundredSeatsMeetsThePapersBounds(t *testing.T) {
	if testing.Short() {
		t.Skip("too slow for a quick run")
	}
	const n, size = 100, 1e9
	for class, bounds := range map[encoding.Class][4]float64{encoding.Standard: {3, 6, 1.5, 4.5 / n}, encoding.Compact: {1.5, 4.5, 1.5, 1.5}} {
		row := Row{Case: Worst}
		must(0, row.measure(t.Context(), must(encoding.Choose(class, n, 0)), size))
		for i, got := range factors(row.Costs, size) {
			// The worst case is the paper's own, so it also comes close to the bound.
			if got > bounds[i] || got < 0.95*bounds[i] {
				t.Errorf("%v: measure %d is %.4f, against a bound of %g", class, i, got, bounds[i])
			}
		}
		if row.SeatOverhead > 16_000 || row.SeatOverhead < n*32 {
			t.Errorf("%v: a seat stores %d bytes of headers and proofs for a stripe", class, row.SeatOverhead)
		}
	}
}

func TestHealthyRunsMoveNoElementTooMany(t *testing.T) {
	for _, c := range []struct {
		class encoding.Class
		n     int
		want  [4]float64
	}{
		{encoding.Standard, 10, [4]float64{20. / 7, 20. / 7, 1, 13. / 49}},
		{encoding.Compact, 10, [4]float64{10. / 7, 10. / 7, 1, 1}},
		{encoding.Regenerating, 16, [4]float64{16. / 9, 16. / 9, 1, 11. / 27}},
	} {
		code := must(encoding.Choose(c.class, c.n, 0))
		length := 49 * 81 * 106 // fills each of these layouts to within 0.1%
		if c.class == encoding.Regenerating {
			length = 9 * 729 * 64
		}
		for i, got := range factors(must(runStripe(code, length, Healthy)), int64(length)) {
			if math.Abs(got/c.want[i]-1) > 0.01 {
				t.Errorf("%v: measure %d is %.4f, not %.4f", c.class, i, got, c.want[i])
			}
		}
	}
}

func TestATinyObjectStaysTinyInEveryClass(t *testing.T) {
	report := must(Measure(t.Context(), Options{Size: 1, Seats: []int{16, 31}, Cases: []Case{Healthy}}))
	for _, row := range report.Rows {
		if refused := row.Class == "regenerating" && row.Seats == 31; refused != strings.Contains(row.Refusal, "nearest that works") {
			t.Errorf("%+v", row)
		} else if perSeat := row.Storage.Total() / int64(row.Seats); !refused && (perSeat == 0 || perSeat > 5000 || row.Stripes != 1) {
			t.Errorf("%+v", row)
		}
	}
}

func TestImpossibleRequestsAreRefused(t *testing.T) {
	for _, o := range []Options{
		{Size: 0, Seats: []int{4}}, {Size: math.MaxInt64, Seats: []int{4}}, {Size: 1, Seats: []int{4, 129}}, {Size: 1, Seats: []int{4}, Gamma: 1.1},
	} {
		if _, err := Measure(t.Context(), o); !fault.Malformed.Is(err) {
			t.Errorf("%+v: got %v", o, err)
		}
	}
}

func TestFramingIsWhatRealHostsCount(t *testing.T) {
	var identities []ed25519.PrivateKey
	var keys []sign.PublicKey
	for i := range 2 {
		seed := [ed25519.SeedSize]byte{byte(i)}
		identities = append(identities, ed25519.NewKeyFromSeed(seed[:]))
		keys = append(keys, sign.Public(identities[i]))
	}
	var hosts []*p2p.Host
	var topic *p2p.Topic
	var peers []string
	for _, identity := range identities {
		host := must(p2p.New(p2p.Config{Identity: identity, Listen: []string{"/ip4/127.0.0.1/tcp/0"}, Peers: peers}, p2p.Policy{Members: keys, Neighbors: keys}))
		t.Cleanup(func() { must(0, host.Close()) })
		topic = must(host.Join("votes/31", func(sign.PublicKey, []byte) {}))
		topic.SetAuthors(keys)
		hosts, peers = append(hosts, host), host.Addrs()
	}
	eventually := func(what string, holds func() bool) {
		for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
			if time.Now().After(deadline) {
				t.Fatalf("gave up waiting for %s", what)
			}
		}
	}

	method := p2p.Method[wire.Fetch, wire.FetchReply]{Op: 1, Name: "fetch", Access: p2p.Member, MaxRequest: 1 << 10, MaxReply: 1 << 10, MaxReplyBody: 1 << 20}
	request, reply := wire.Fetch{Ask: avid.Ask{Part: avid.RunPart, To: 3}}, wire.FetchReply{Answer: avid.Have}
	method.Handle(hosts[0], func(context.Context, sign.PublicKey, wire.Fetch, *p2p.Body) (wire.FetchReply, *pool.Buffer, error) {
		return reply, pool.Get(100_000), nil
	})
	eventually("a connection", func() bool { return hosts[1].Connected(keys[0]) })
	_, body, err := method.Call(t.Context(), hosts[1], keys[0], request)
	body.Release()
	want := p2p.Traffic{Sent: int64(framed(request, 0)), Received: int64(framed(reply, 100_000))}
	if got := hosts[1].Traffic()["fetch"]; err != nil || got != want {
		t.Errorf("a call moved %+v, not %+v (%v)", got, want, err)
	}

	// Subscriptions count as gossip too, so look for a step that holds only votes.
	vote := wire.Vote{Votes: avid.VoteReady}
	var before int64
	eventually("gossip of the expected size", func() bool {
		now := hosts[0].Traffic()["gossip"].Received
		step := now - before
		before = now
		must(0, topic.Publish(codec.Marshal(wire.Gossip{Version: wire.GossipVersion, Votes: []wire.Vote{vote}})))
		return step == int64(gossiped(vote))
	})
}
