// Package transport makes the HTTP client that talks to a gateway or an S3
// endpoint. It moves large bodies in few system calls, and follows no redirect.
package transport

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
)

const (
	// A server that is up accepts at once. Replies have no time limit: a gateway
	// itself gives up when the swarm makes no progress.
	dialTimeout = 10 * time.Second
	// Less than a gateway keeps a connection, so that the client closes first.
	idleTimeout = time.Minute
	// As many as a gateway takes, so that parallel callers reuse theirs.
	idleConnections = 1024
	// Eight times what net/http would send at once, and still within a core's cache.
	stepBytes = 256 << 10
	// The kernel may hold so much of a reply from the same machine. By itself it holds
	// up to 32 MiB, which the gateway has fetched for nothing if the client then goes away.
	localBufferBytes = 1 << 20
)

// ParseURL reads a server's address as people type it, and keeps only its scheme,
// its host and its path, without a closing slash.
func ParseURL(address string) (*url.URL, error) {
	text := strings.TrimSpace(address)
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	u, err := url.Parse(text)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		return nil, fault.Malformed.Errorf("%.80q is not an address such as http://127.0.0.1:7400", address)
	}
	return &url.URL{Scheme: u.Scheme, Host: u.Host, Path: strings.TrimRight(u.Path, "/")}, nil
}

// For returns a client for a host. Only other machines are reached through the
// proxy that the environment names.
func For(host string) *http.Client {
	transport := &http.Transport{
		DialContext:         dial,
		TLSHandshakeTimeout: dialTimeout,
		IdleConnTimeout:     idleTimeout,
		MaxIdleConnsPerHost: idleConnections,
		DisableCompression:  true,
	}
	if !IsLocal(host) {
		transport.Proxy = http.ProxyFromEnvironment
	}
	return &http.Client{
		Transport: transport,
		// Following one would turn a POST into a GET, whose success means nothing.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
}

// IsLocal reports whether a host means the machine that asks for it.
func IsLocal(host string) bool {
	ip, err := netip.ParseAddr(host)
	if err != nil {
		return strings.HasSuffix("."+strings.ToLower(strings.TrimSuffix(host, ".")), ".localhost")
	}
	return ip.IsLoopback() || ip.IsUnspecified()
}

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	c, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	if tcp, ok := c.(*net.TCPConn); ok && tcp.RemoteAddr().(*net.TCPAddr).IP.IsLoopback() {
		_ = tcp.SetReadBuffer(localBufferBytes) // it works without
	}
	return conn{c}, nil
}

type conn struct{ net.Conn }

// ReadFrom is how net/http sends a body of known length.
func (c conn) ReadFrom(r io.Reader) (int64, error) { return Copy(c.Conn, r) }

// Copy is io.Copy in large steps, whatever else its ends can do.
func Copy(w io.Writer, r io.Reader) (int64, error) {
	buffer := pool.Get(stepBytes)
	defer buffer.Release()
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{r}, buffer.B)
}
