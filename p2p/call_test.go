package p2p

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func wantEcho(t testing.TB, from *Host, to sign.PublicKey, segments ...[]byte) {
	t.Helper()
	reply, body, err := echo.Call(testContext(t), from, to, note{"hi"}, segments...)
	must(t, err)
	defer body.Release()
	want := slices.Concat(segments...)
	if reply.Text != "hi" || !bytes.Equal(body.Bytes(), want) || (body == nil) != (len(want) == 0) {
		t.Fatalf("sent %d bytes, and got %q with %d", len(want), reply.Text, len(body.Bytes()))
	}
}

func TestBodiesArriveWhole(t *testing.T) {
	t.Parallel()
	for name, set := range map[string]func(*Config){
		"tcp":  func(*Config) {},
		"quic": func(c *Config) { c.Listen = []string{loopbackQUIC} },
		"psk":  func(c *Config) { c.PSK, c.Listen = random(32), []string{loopbackQUIC, loopbackTCP} },
	} {
		t.Run(name, func(t *testing.T) {
			cfg := config(1)
			set(&cfg)
			server := start(t, cfg, members(0, 1))
			cfg = config(0, server)
			set(&cfg)
			client := start(t, cfg, members(0, 1))
			for _, to := range keys(0, 1) {
				for _, size := range []int{0, 1, callBytes, callBytes + 1, gatherBytes, muxFrameBytes, 5 << 20} {
					wantEcho(t, client, to, random(size))
				}
				wantEcho(t, client, to, slices.Collect(slices.Chunk(random(86*3), 3))...)
				wantEcho(t, client, to, slices.Collect(slices.Chunk(random(1<<20), 9000))...)
				wantEcho(t, client, to, random(5), nil, random(200<<10), random(31<<10), random(31<<10), random(7))
			}
			wantEcho(t, server, key(0), random(100))
		})
	}
}

func TestLargestBody(t *testing.T) {
	t.Parallel()
	client, _ := pair(t)
	wantEcho(t, client, key(1), slices.Repeat([][]byte{random(1 << 20)}, 64)...)
}

func TestErrorsKeepTheirKind(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	refuse := func(_ context.Context, from sign.PublicKey, req note, _ *Body) (note, *pool.Buffer, error) {
		return req, nil, fault.Quota.Errorf("no room for %v\x1b[2J%s", from, strings.Repeat("é", 5000))
	}
	upload.Handle(server, refuse)
	upload.Handle(client, refuse)
	for _, size := range []int{0, 100, 20 << 20, 40 << 20} {
		_, _, err := upload.Call(testContext(t), client, key(1), note{}, make([]byte, size))
		wantError(t, err, fault.Quota, "no room for "+key(0).String()+`\x1b[2Jéé`)
		if len(err.Error()) > 2*maxErrorBytes {
			t.Fatalf("the error has %d bytes", len(err.Error()))
		}
	}
	if sent := client.Traffic()["upload"].Sent; sent > 21<<20 {
		t.Errorf("sent %d bytes: the largest body should have waited to be asked for", sent)
	}
	_, _, err := upload.Call(testContext(t), client, key(0), note{})
	wantError(t, err, fault.Quota, "no room")
}

func TestMissingHandlerIsUnavailable(t *testing.T) {
	t.Parallel()
	client, _ := pair(t)
	for _, to := range keys(0, 1) {
		_, _, err := upload.Call(testContext(t), client, to, note{}, make([]byte, 9<<20))
		wantError(t, err, fault.Unavailable, "still starting")
	}
}

func TestSizeLimits(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	call := func(m Method[note, note], text, body int) error {
		_, _, err := m.Call(testContext(t), client, key(1), note{strings.Repeat("x", text)}, make([]byte, body))
		return err
	}
	strict := echo
	strict.MaxRequest, strict.MaxReply, strict.MaxBody, strict.MaxReplyBody = 100, 50, 1000, 500

	wantError(t, call(strict, 101, 0), fault.TooLarge, "limit of 100")
	wantError(t, call(strict, 0, 1001), fault.TooLarge, "limit of 1000")
	// A peer's reply is held to the caller's limits.
	wantError(t, call(strict, 60, 0), fault.Unavailable, "limit of 50")
	wantError(t, call(strict, 0, 501), fault.Unavailable, "limit of 500")

	strict.Handle(server, handleEcho)
	wantError(t, call(echo, 101, 0), fault.TooLarge, "limit of 100")
	wantError(t, call(echo, 0, 3<<20), fault.TooLarge, "limit of 1000")
	wantError(t, call(echo, 60, 0), fault.TooLarge, "limit of 50")
	wantError(t, call(echo, 0, 501), fault.TooLarge, "limit of 500")
	must(t, call(echo, 0, 500))

	_, _, err := Method[int, note]{Op: echo.Op, MaxRequest: 9}.Call(testContext(t), client, key(1), 7)
	wantError(t, err, fault.Malformed, "malformed echo request")
	_, _, err = Method[note, int]{Op: echo.Op, MaxRequest: 9, MaxReply: 9}.Call(testContext(t), client, key(1), note{})
	wantError(t, err, fault.Unavailable, "malformed reply")
}

// hang makes upload wait for its ctx, with the body unread.
func hang(h *Host) (started, ended chan struct{}) {
	started, ended = make(chan struct{}, 1000), make(chan struct{}, 1000)
	upload.Handle(h, func(ctx context.Context, _ sign.PublicKey, req note, _ *Body) (note, *pool.Buffer, error) {
		started <- struct{}{}
		<-ctx.Done()
		ended <- struct{}{}
		return req, nil, ctx.Err()
	})
	return started, ended
}

func TestHandlerEndsWithItsCaller(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	for _, h := range []*Host{client, server} {
		started, ended := hang(h)
		for _, size := range []int{0, 100, 5 << 20, 40 << 20} {
			ctx, cancel := context.WithCancel(t.Context())
			result := background(1, func() error {
				_, _, err := upload.Call(ctx, client, h.Self(), note{}, make([]byte, size))
				return err
			})
			receive(t, "the handler", started)
			cancel()
			if err := receive(t, "the call", result); !errors.Is(err, context.Canceled) || !fault.Unavailable.Is(err) {
				t.Fatal(err)
			}
			receive(t, "the handler's ctx to end", ended)
		}
	}
	eventually(t, "every budget to be returned", func() bool {
		m := server.members
		return m.allAhead.inUse()+m.allInCalls.inUse()+m.allReplies.inUse() == 0 && m.unread.total.Load() == 0
	})
}

func TestCloseWaitsForHandlers(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	started, ended := hang(server)
	callers := make(chan *Host, 2)
	callers <- client
	callers <- server
	results := background(2, func() error {
		_, _, err := upload.Call(testContext(t), <-callers, key(1), note{})
		return err
	})
	receive(t, "a handler", started)
	receive(t, "a handler", started)
	must(t, server.Close())
	if len(ended) != 2 {
		t.Fatalf("%d of 2 handlers had returned", len(ended))
	}
	wantError(t, receive(t, "a call", results), fault.Unavailable, "")
	wantError(t, receive(t, "a call", results), fault.Unavailable, "")
	wantError(t, ping(t, server, key(0)), fault.Unavailable, "shutting down")
	wantError(t, ping(t, server, key(1)), fault.Unavailable, "shutting down")
}

func pooled(h *Host, to sign.PublicKey) []*callStream {
	l := h.link(PeerID(to))
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.idleStreams)
}

func TestStreamsAreReusedAndReplaced(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	first := pooled(client, key(1))
	for range 20 {
		wantEcho(t, client, key(1), random(50<<10))
	}
	if len(first) != 1 || !slices.Equal(pooled(client, key(1)), first) {
		t.Fatal("calls in a row did not share one stream")
	}

	for _, s := range server.network.ConnsToPeer(PeerID(key(0)))[0].GetStreams() {
		if s.Protocol() == server.callProtocol {
			must(t, s.Reset())
		}
	}
	wantEcho(t, client, key(1), random(50<<10))

	client.link(PeerID(key(1))).expireStreams(0)
	if len(pooled(client, key(1))) != 0 {
		t.Fatal("an idle stream outlived its time")
	}
}

func TestBodyIsReadOnce(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	var length atomic.Int64
	upload.Handle(server, func(_ context.Context, _ sign.PublicKey, req note, body *Body) (note, *pool.Buffer, error) {
		length.Store(int64(body.Len()))
		if _, err := body.Read(); err != nil {
			return req, nil, nil
		}
		_, err := body.Read()
		return req, nil, err
	})
	_, _, err := upload.Call(testContext(t), client, key(1), note{}, random(30), random(12))
	wantError(t, err, fault.Other, "already read")
	if length.Load() != 42 {
		t.Errorf("Len is %d", length.Load())
	}
}

func TestTrafficCountsFrames(t *testing.T) {
	t.Parallel()
	client, server := pair(t)
	wantEcho(t, client, key(1), random(1000))
	wantEcho(t, client, key(0), random(1000))
	const size = frameBytes + len("\xa1\x64text\x62hi") + 1000
	for _, h := range []*Host{client, server} {
		if got := h.Traffic()["echo"]; got != (Traffic{int64(size), int64(size)}) {
			t.Errorf("got %+v, want %d each way", got, size)
		}
	}
}
