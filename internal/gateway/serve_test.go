package gateway

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
)

// rawConn is a client that does only what a test tells it to.
type rawConn struct {
	*net.TCPConn
	f       *fixture
	replies *bufio.Reader
}

// dial sends a request's header, with the token.
func (f *fixture) dial(line string, headers ...string) rawConn {
	socket := must(net.Dial("tcp", f.address))
	f.Cleanup(func() { socket.Close() })
	must(0, socket.SetDeadline(time.Now().Add(patience)))
	headers = append(headers, "Host: localhost", "Authorization: Bearer "+testToken)
	must(fmt.Fprintf(socket, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(headers, "\r\n")))
	return rawConn{socket.(*net.TCPConn), f, bufio.NewReader(socket)}
}

func (c rawConn) reply() result {
	c.f.Helper()
	response, err := http.ReadResponse(c.replies, nil)
	if err != nil {
		c.f.Fatal(err)
	}
	defer response.Body.Close()
	body, cut := io.ReadAll(response.Body)
	return result{c.f, "raw request", response.StatusCode, response.Header, body, cut}
}

func TestARefusalReachesAClientThatReadsOnlyAfterSending(t *testing.T) {
	f := start(t)
	f.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpPut {
			return fault.NoSpace.Errorf("the disks are full")
		}
		return nil
	})
	megabyte := make([]byte, 1<<20)
	for target, status := range map[string]int{"/v1/blobs?class=x": http.StatusBadRequest, "/v1/blobs": http.StatusInsufficientStorage} {
		c := f.dial("PUT "+target, fmt.Sprint("Content-Length: ", 128<<20))
		for range 128 {
			if _, err := c.Write(megabyte); err != nil {
				t.Fatal(err)
			}
		}
		c.reply().fails(status, "")
	}
	f.pinsNothing()
}

func TestExpectContinue(t *testing.T) {
	f := start(t)
	refused := f.dial("PUT /v1/blobs?retain-until=2001-01-01", "Content-Length: 5", "Expect: 100-continue")
	refused.reply().fails(http.StatusBadRequest, "past")
	refused.Close()
	c := f.dial("PUT /v1/blobs", "Content-Length: 5", "Expect: 100-continue")
	c.reply().is(http.StatusContinue)
	must(io.WriteString(c, "hello"))
	c.reply().is(http.StatusCreated)
}

func TestAnUploadCutShortPinsNothing(t *testing.T) {
	f := start(t)
	for header, sent := range map[string]string{"Content-Length: 10": "hello", "Transfer-Encoding: chunked": "5\r\nhello\r\n"} {
		c := f.dial("PUT /v1/blobs", header)
		must(io.WriteString(c, sent))
		must(0, c.CloseWrite())
		c.reply().fails(http.StatusBadRequest, "cut short")
	}
	f.pinsNothing()
}

func TestStalledTransfersAreEnded(t *testing.T) {
	f := start(t, func(g *Gateway) { g.stallTimeout = 100 * time.Millisecond })
	c := f.dial("PUT /v1/blobs", "Content-Length: 10")
	c.reply().fails(http.StatusRequestTimeout, "no byte")
	c.Close()
	f.pinsNothing()

	pin := must(f.gateway.Objects.Put(t.Context(), io.LimitReader(zeros{}, 64<<20), must(parsePutOptions(nil, time.Now()))))
	f.dial("GET /v1/blobs/" + pin.Root.String())
	f.eventually("the reader is dropped", func() bool {
		return strings.Contains(string(f.do("GET /metrics", nil).body), `{code="canceled",operation="get"} 1`)
	})
}

type zeros struct{}

func (zeros) Read(p []byte) (int, error) {
	clear(p)
	return len(p), nil
}

func TestASlowSwarmIsNotAStalledClient(t *testing.T) {
	const stall = 50 * time.Millisecond
	f := start(t, func(g *Gateway) { g.stallTimeout = stall })
	f.store.SetHook(func(ctx context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpSeal {
			select {
			case <-ctx.Done():
			case <-time.After(4 * stall):
			}
		}
		return ctx.Err()
	})
	// One write, so that the body cannot be late.
	c := rawConn{TCPConn: must(net.Dial("tcp", f.address)).(*net.TCPConn), f: f}
	defer c.Close()
	c.replies = bufio.NewReader(c)
	must(io.WriteString(c, "PUT /v1/blobs HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer "+testToken+"\r\nContent-Length: 1\r\n\r\nx"))
	c.reply().is(http.StatusCreated)
}

func TestLimits(t *testing.T) {
	f := start(t, func(g *Gateway) { g.maxConnections = 1 })
	first := f.dial("GET /healthz")
	first.reply().is(http.StatusOK)
	f.dial("GET /healthz").reply().fails(http.StatusServiceUnavailable, "connections").has("Retry-After", "5")
	first.Close()
	f.eventually("the place is free again", func() bool {
		response, err := f.client.Get("http://" + f.address + "/healthz")
		return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
	})

	f = start(t)
	f.do("GET /healthz", nil, "X-Long", strings.Repeat("x", 2*maxHeaderBytes)).is(http.StatusRequestHeaderFieldsTooLarge)
	f.do("POST /v1/swarm/invite", strings.NewReader(`{"role":"`+strings.Repeat("x", maxJSONBytes)+`"}`)).fails(http.StatusRequestEntityTooLarge, "at most")
}

func TestShutdownTellsWaitingClientsToTryAgain(t *testing.T) {
	f := start(t, func(g *Gateway) { g.shutdownGrace, g.farewellTimeout = 0, patience })
	var running atomic.Int32
	f.store.SetHook(func(ctx context.Context, _ stripetest.Call) error {
		running.Add(1)
		defer running.Add(-1)
		<-ctx.Done()
		return ctx.Err()
	})
	c := f.dial("GET /v1/pins")
	f.eventually("the request runs", func() bool { return running.Load() == 1 })
	if f.stop(); running.Load() != 0 {
		t.Error("Serve returned while a request was using the store")
	}
	c.reply().fails(http.StatusServiceUnavailable, "shutting down")
}

func TestSmallRoutes(t *testing.T) {
	f := start(t)
	f.do("GET /v2/blobs", nil).fails(http.StatusNotFound, "/openapi.yaml")
	f.do("GET /v1/blobs", nil).fails(http.StatusMethodNotAllowed, "not GET").has("Allow", "PUT, POST")
	f.do("PUT /v1/blobs/notes.txt", strings.NewReader("x")).fails(http.StatusMethodNotAllowed, "?name=")
	f.do("GET /v1/blobs/junk", nil).fails(http.StatusBadRequest, "not a CID")
	f.do("GET /debug/pprof/goroutine?debug=1", nil).is(http.StatusOK).has("Content-Type", "text/plain; charset=utf-8")

	if invite := decode[api.Invite](f.do("POST /v1/swarm/invite", strings.NewReader(`{"role":"reader"}`)).is(http.StatusOK)); invite.Role != "reader" {
		t.Errorf("%+v", invite)
	}
	f.do("POST /v1/swarm/invite", nil).is(http.StatusOK)
	f.do("POST /v1/swarm/invite", strings.NewReader(`{"rol":"reader"}`)).fails(http.StatusBadRequest, "rol")
	f.do("POST /v1/swarm/invite?role=reader", nil).fails(http.StatusBadRequest, "no parameters")

	f.node.unready.Store(new(fmt.Errorf("node2 and node3 do not answer")))
	f.do("GET /readyz", nil).fails(http.StatusServiceUnavailable, "node2 and node3")
	f.do("GET /healthz", nil).is(http.StatusOK)
}

func FuzzJSON(f *testing.F) {
	f.Add(`{"role":"writer","quota":5}`)
	f.Fuzz(func(t *testing.T, body string) {
		_, err := readJSON[api.InviteRequest](&http.Request{Body: io.NopCloser(strings.NewReader(body))})
		if err != nil && fault.KindOf(err) == fault.Other {
			t.Errorf("%v is not the client's mistake", err)
		}
	})
}
