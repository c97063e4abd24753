package gateway

import (
	"bufio"
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/testcert"
	"github.com/avidp2p/avidp2p/internal/tlspair"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// startTLS returns a function that sends a request's header over TLS, and reads the reply.
func startTLS(t *testing.T, adjust func(*Gateway)) (*fixture, func(header string) result) {
	pair := testcert.New("127.0.0.1", "*.home.example")
	f := start(t, adjust, func(g *Gateway) {
		g.TLS = must(tlspair.Load(tlspair.Options{
			Read:    func(string) (string, error) { return string(pair.Cert) + string(pair.Key), nil },
			Publish: func([]byte) error { return nil }, Log: slog.New(slog.DiscardHandler),
		}))
		g.guard = newGuard(g.Config)
	})
	return f, func(header string) result {
		c := must(tls.Dial("tcp", f.address, pair.Client()))
		defer c.Close()
		must(0, c.SetDeadline(time.Now().Add(patience)))
		must(fmt.Fprintf(c, "%s\r\nAuthorization: Bearer %s\r\n\r\n", header, testToken))
		return rawConn{f: f, replies: bufio.NewReader(c)}.reply()
	}
}

func TestOverTLS(t *testing.T) {
	f, ask := startTLS(t, func(g *Gateway) { g.stallTimeout = 100 * time.Millisecond })
	ask("GET /v1/status HTTP/1.1\r\nHost: nas.home.example").is(http.StatusOK)
	ask("GET /v1/status HTTP/1.1\r\nHost: other.example").fails(http.StatusForbidden, "api_hosts")
	ask("PUT /v1/blobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10").fails(http.StatusRequestTimeout, "no byte")
	// This must also leave no error in the log, which the fixture looks at.
	f.do("GET /healthz", nil).is(http.StatusBadRequest)
}

func TestAShortBodyNeverLooksWholeOverTLS(t *testing.T) {
	f, ask := startTLS(t, func(*Gateway) {})
	f.gateway.Certify = func(_ context.Context, w io.Writer, _ kzgfree.CID) error {
		must(w.Write(make([]byte, 10)))
		return fault.Unavailable.Errorf("the seats have gone")
	}
	pin := must(f.gateway.Objects.Put(t.Context(), bytes.NewReader([]byte("x")), must(parsePutOptions(nil, time.Now()))))
	for _, version := range []string{"1.0", "1.1"} {
		if r := ask("GET /v1/certificates/" + pin.Root.String() + " HTTP/" + version + "\r\nHost: localhost"); r.cut == nil {
			t.Errorf("HTTP/%s: %d bytes ended well", version, len(r.body))
		}
	}
}
