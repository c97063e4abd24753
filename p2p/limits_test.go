package p2p

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"
	"golang.org/x/time/rate"

	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// turnstile is an upload handler that waits to be opened before it reads.
type turnstile struct {
	inside, most atomic.Int64
	open         chan struct{}
}

func newTurnstile(h *Host, want []byte) *turnstile {
	s := &turnstile{open: make(chan struct{})}
	upload.Handle(h, func(ctx context.Context, _ sign.PublicKey, req note, body *Body) (note, *pool.Buffer, error) {
		now := s.inside.Add(1)
		defer s.inside.Add(-1)
		for most := s.most.Load(); now > most && !s.most.CompareAndSwap(most, now); {
			most = s.most.Load()
		}
		select {
		case <-s.open:
		case <-ctx.Done():
		}
		got, err := body.Read()
		defer got.Release()
		if err == nil && !bytes.Equal(got.B, want) {
			err = errors.New("wrong body")
		}
		return req, nil, err
	})
	return s
}

func (s *turnstile) await(t *testing.T, n int) {
	t.Helper()
	eventually(t, fmt.Sprint(n, " handlers"), func() bool { return s.inside.Load() == int64(n) })
}

func (s *turnstile) wantMost(t *testing.T, n int) {
	t.Helper()
	if most := s.most.Load(); most != int64(n) {
		t.Fatalf("%d handlers ran at once, want %d", most, n)
	}
}

func uploads(t *testing.T, n int, from, to *Host, body []byte) <-chan error {
	ctx := testContext(t)
	return background(n, func() error {
		_, _, err := upload.Call(ctx, from, to.Self(), note{}, body)
		return err
	})
}

func tighten(change func(*limits)) func(*Host) {
	return func(h *Host) {
		m, g := memberLimits, visitorLimits
		change(&m)
		change(&g)
		h.members, h.guests = newTier(m, true), newTier(g, false)
	}
}

func TestExcessCallsQueueAtTheCaller(t *testing.T) {
	t.Parallel()
	for listen, limit := range map[string]int{loopbackTCP: memberLimits.calls, loopbackQUIC: quicCalls} {
		cfg := config(1)
		cfg.Listen = []string{listen}
		server := start(t, cfg, members(0, 1))
		client := start(t, config(0, server), members(0, 1))
		gate := newTurnstile(server, nil)
		results := uploads(t, 1500, client, server, nil)
		gate.await(t, limit)
		close(gate.open)
		wantSuccess(t, 1500, results)
		gate.wantMost(t, limit)
	}
}

func TestServerEnforcesItsOwnLimits(t *testing.T) {
	t.Parallel()
	// The caller expects more room than it gets, as a faulty one would take.
	for name, change := range map[string]func(*limits){
		"calls":   func(l *limits) { l.calls = 5 },
		"streams": func(l *limits) { l.streams = 8 },
	} {
		client, server := pair(t, tighten(change))
		gate := newTurnstile(server, nil)
		results := uploads(t, 40, client, server, nil)
		eventually(t, "refusals", func() bool { return client.Traffic()["upload"].Sent > 100*frameBytes*2 })
		close(gate.open)
		wantSuccess(t, 40, results)
		if most := gate.most.Load(); most > map[string]int64{"calls": 5, "streams": 8}[name] {
			t.Errorf("%d handlers got past the limit on %s", most, name)
		}
	}
}

func TestGuestsCannotStarveMembers(t *testing.T) {
	t.Parallel()
	server := start(t, config(0), Policy{Members: keys(0, 1), Others: Guest}, func(h *Host) {
		l := visitorLimits
		l.allCalls = 20
		h.guests = newTier(l, false)
	})
	gate := newTurnstile(server, nil)
	first := uploads(t, 60, visit(t, 2, server), server, nil)
	gate.await(t, visitorLimits.calls)
	second := uploads(t, 30, visit(t, 3, server), server, nil)
	gate.await(t, 20)
	visit(t, 4, server) // a full house still takes connections

	third := uploads(t, 100, start(t, config(1, server), members(0, 1)), server, nil)
	gate.await(t, 120)
	close(gate.open)
	wantSuccess(t, 60, first)
	wantSuccess(t, 30, second)
	wantSuccess(t, 100, third)
	gate.wantMost(t, 120)
}

func TestGuestsArePaced(t *testing.T) {
	t.Parallel()
	const perSecond, calls = 40, 30
	for _, change := range []func(*limits){func(l *limits) { l.rate = perSecond }, func(l *limits) { l.allRate = perSecond }} {
		server := start(t, config(0), Policy{Others: Guest}, tighten(change))
		guest := visit(t, 1, server)
		began := time.Now()
		for range calls {
			must(t, ping(t, guest, key(0)))
		}
		if took := time.Since(began); took < (calls-perSecond/4-2)*time.Second/perSecond {
			t.Errorf("%d calls took only %v", calls, took)
		}
	}
}

func TestGuestConnectionsAreBounded(t *testing.T) {
	t.Parallel()
	server := start(t, config(0), Policy{Members: keys(0, 9), Others: Guest}, func(h *Host) {
		h.maxGuests, h.guestConns = 2, rate.NewLimiter(0, 3)
	})
	quiet, active := visit(t, 1, server), visit(t, 2, server)
	must(t, ping(t, active, key(0)))
	visit(t, 3, server)
	eventually(t, "the quiet guest's eviction", func() bool { return !quiet.Connected(key(0)) })
	eventually(t, "it to be forgotten", func() bool { return server.knownLink(quiet.p2p.ID()) == nil })
	if ping(t, quiet, key(0)) == nil {
		t.Error("a guest connected beyond the rate")
	}
	must(t, ping(t, active, key(0)))
	must(t, ping(t, start(t, config(9, server), members(0)), key(0)))
}

func TestHandshakesAreBounded(t *testing.T) {
	r := newResources(nil)
	open := func(address int) (network.ConnManagementScope, error) {
		return r.OpenConnection(network.DirInbound, true, ma.StringCast(fmt.Sprintf("/ip4/192.0.2.%d/tcp/1", address)))
	}
	// Any number of nodes may be behind one address, once each has shown who it is.
	for range 2 * maxHandshakes {
		s, err := open(1)
		must(t, err)
		must(t, s.SetPeer(PeerID(key(0))))
		defer s.Done()
	}
	for address := range maxHandshakes / maxHandshakesPerAddress {
		for range maxHandshakesPerAddress {
			_, err := open(address)
			must(t, err)
		}
		if _, err := open(address); err == nil {
			t.Fatal("one address went over its limit")
		}
	}
	if _, err := open(200); err == nil || !r.VerifySourceAddress(nil) {
		t.Fatal("all addresses together went over the limit")
	}
}

func TestWaitingBodiesStayWithTheCaller(t *testing.T) {
	t.Parallel()
	const size, calls = 1 << 20, 48
	client, server := pair(t, tighten(func(l *limits) { l.allAheadBytes = 4 * size }))
	body := random(size)
	gate := newTurnstile(server, body)
	results := uploads(t, calls, client, server, body)
	gate.await(t, calls)
	eventually(t, "the excess to be discarded", func() bool {
		return client.Traffic()["upload"].Sent >= eagerBytes && server.members.unread.total.Load() == 0 && server.members.crowded()
	})
	if held, sent := server.members.allAhead.inUse(), client.Traffic()["upload"].Sent; held != 4*size || sent > eagerBytes+size {
		t.Errorf("the server holds %d bytes of the %d sent", held, sent)
	}
	close(gate.open)
	wantSuccess(t, calls, results)
	if held := server.members.allAhead.inUse(); held != 0 {
		t.Errorf("%d bytes are still charged", held)
	}

	// A crowded host is asked first, so nothing more is sent in vain.
	server.members.discardedAt.set(time.Now().Add(time.Hour))
	must(t, ping(t, client, key(1)))
	before := client.Traffic()["upload"].Sent
	gate = newTurnstile(server, body)
	results = uploads(t, calls, client, server, body)
	gate.await(t, calls)
	close(gate.open)
	wantSuccess(t, calls, results)
	if sent := client.Traffic()["upload"].Sent - before; sent > (calls+1)*size-1 {
		t.Errorf("sent %d bytes for %d", sent, calls*size)
	}
}

var download = Method[note, note]{Op: 3, Name: "download", Access: Guest, MaxRequest: 100, MaxReply: 100, MaxReplyBody: 16 << 20}

func TestSlowReaderHoldsFewReplies(t *testing.T) {
	t.Parallel()
	const calls = 30
	server := start(t, config(1), members(0, 1, 2), tighten(func(l *limits) { l.replyBytes = 2 * replyGuessBytes }))
	var built atomic.Int64
	download.Handle(server, func(_ context.Context, _ sign.PublicKey, req note, _ *Body) (note, *pool.Buffer, error) {
		built.Add(1)
		return req, pool.Get(download.MaxReplyBody), nil
	})
	slow, quick := start(t, config(0, server), members(1)), start(t, config(2, server), members(1))
	awaitConnected(t, slow, server)
	for range calls {
		must(t, rawStream(t, slow, server).send(frame{kind: kindRequest, code: download.Op, head: 1}, []byte{0xa0}))
	}
	replies := &server.link(slow.p2p.ID()).inReplies
	eventually(t, "the calls to queue", func() bool {
		replies.mu.Lock()
		defer replies.mu.Unlock()
		return len(replies.waiters) >= calls-2
	})
	if n := built.Load(); n > 2 {
		t.Fatalf("%d replies were built", n)
	}
	_, _, err := download.Call(testContext(t), quick, key(1), note{})
	must(t, err)
	must(t, slow.Close())
	eventually(t, "the replies to be dropped", func() bool { return server.members.allReplies.inUse() == 0 })
}

func TestStalledStreamsAreCut(t *testing.T) {
	t.Parallel()
	const stall, idle = 400 * time.Millisecond, 800 * time.Millisecond
	client, server := pair(t, tighten(func(l *limits) { l.stall, l.idle = stall, idle }))
	download.Handle(server, func(_ context.Context, _ sign.PublicKey, req note, _ *Body) (note, *pool.Buffer, error) {
		return req, pool.Get(download.MaxReplyBody), nil
	})
	var idleStreams []*callStream
	for _, sent := range []string{
		"01 01",                               // half a frame
		"01 01 01 00 00000009 00000000 a1",    // half a head
		"01 01 01 00 00000001 00100000 a0 00", // half a body
		"01 01 01 01 00000001 00100000 a0",    // a deferred body that never comes
		"01 01 01 00 00000001 00000000 a0",    // nothing after the first call
		"01 01 03 00 00000001 00000000 a0",    // a reply that is never read
	} {
		w := rawStream(t, client, server)
		must(t, w.write(unhex(t, sent)))
		idleStreams = append(idleStreams, w)
	}
	for i, w := range idleStreams {
		if i == len(idleStreams)-1 {
			eventually(t, "the unread reply to be dropped", func() bool {
				return server.Traffic()["download"].Sent > 0 && server.members.allInCalls.inUse() == 0
			})
		}
		wantReset(t, w.rw)
	}

	// A handler that takes its time is no stall.
	gate := newTurnstile(server, nil)
	results := uploads(t, 1, client, server, nil)
	gate.await(t, 1)
	time.AfterFunc(idle+stall, func() { close(gate.open) })
	wantSuccess(t, 1, results)
	if sent := client.Traffic()["upload"].Sent; sent > 2*(frameBytes+7) {
		t.Errorf("sent %d bytes, so the call was repeated more than a stale stream explains", sent)
	}
}

func TestUnreadBytesAreBounded(t *testing.T) {
	t.Parallel()
	const limit = 2 << 20
	server := start(t, config(1), members(0, 1, 2), tighten(func(l *limits) { l.unreadBytes = limit }))
	server.p2p.SetStreamHandler("/deaf", func(network.Stream) {})
	flooder, honest := start(t, config(0, server), members(1)), start(t, config(2, server), members(1))
	awaitConnected(t, flooder, server)
	awaitConnected(t, honest, server)

	conn := flooder.link(server.p2p.ID()).best()
	for range 4 {
		_, rw, err := openStream(testContext(t), conn, "/deaf")
		must(t, err)
		_, err = rw.Write([]byte{0})
		must(t, err)
		go func() { _, _ = rw.Write(make([]byte, windowBytes)) }()
	}
	eventually(t, "the flood", func() bool { return server.members.unread.total.Load() >= limit })
	wantEcho(t, honest, key(1), random(6<<20))
	eventually(t, "the flooder to be cut off", func() bool {
		if held := server.members.unread.total.Load(); held > limit+2*muxFrameBytes {
			t.Fatalf("%d bytes are held", held)
		}
		return conn.IsClosed()
	})
	eventually(t, "the memory to be free", func() bool { return server.members.unread.total.Load() == 0 })
	if !honest.Connected(key(1)) {
		t.Error("the honest member was cut off too")
	}
}
