package client_test

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"testing/fstest"

	"github.com/avidp2p/avidp2p/client"
)

func TestOpenStaysWithItsVersion(t *testing.T) {
	c, _ := start(t)
	must(c.Put(t.Context(), strings.NewReader("old"), client.PutOptions{Name: "a/b", Encrypt: true}))
	file := must(c.Open(t.Context(), client.QuoteName("a/b")))
	must(c.Put(t.Context(), strings.NewReader("new"), client.PutOptions{Name: "a/b"}))
	if got := must(io.ReadAll(file)); string(got) != "old" {
		t.Errorf("read %q", got)
	}
	_, err := c.Stat(t.Context(), "a")
	if _, typed := errors.AsType[*client.Error](err); !typed || !errors.Is(err, client.ErrNotFound) {
		t.Errorf("an unknown name gives %#v", err)
	}
	if err := c.Unpin(t.Context(), "name:a%2Fb"); !errors.Is(err, client.ErrMalformed) {
		t.Errorf("unpinning one of two versions gives %v", err)
	}
}

func TestFindGoesThroughAllPages(t *testing.T) {
	c, _ := start(t)
	const count = 1001
	folder := fstest.MapFS{"other": {}, "a/other": {}}
	for i := range count {
		folder[fmt.Sprintf("a/b/Q&A %04d", i)] = &fstest.MapFile{}
	}
	var archive bytes.Buffer
	w := tar.NewWriter(&archive)
	must(0, errors.Join(w.AddFS(folder), w.Close()))
	must(c.PutTar(t.Context(), &archive, client.PutOptions{Name: "notes"}))
	found := 0
	for entry, err := range c.Find(t.Context(), "notes/a", "q&a") {
		if want := fmt.Sprintf("b/Q&A %04d", found); err != nil || entry.Name != want {
			t.Fatalf("got %q, %v; want %q", entry.Name, err, want)
		}
		found++
	}
	if found != count {
		t.Errorf("found %d of %d", found, count)
	}
}

type countingTransport struct {
	http.RoundTripper
	requests atomic.Int64
}

func (c *countingTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	c.requests.Add(1)
	return c.RoundTripper.RoundTrip(r)
}

// The gateway is behind a proxy with a certificate of its own, and is of the first release.
func TestOwnHTTPClientAndAnOlderGateway(t *testing.T) {
	direct, _ := start(t)
	proxy := httputil.NewSingleHostReverseProxy(must(url.Parse(direct.URL())))
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/v1/versions":
			r.URL.Path, r.URL.RawQuery = "/v1/unknown", ""
		case "/v1/prune":
			http.Redirect(w, r, "/v1/pins", http.StatusFound)
			return
		}
		proxy.ServeHTTP(w, r)
	}))
	defer server.Close()
	counter := &countingTransport{RoundTripper: server.Client().Transport}
	c := must(client.NewWithHTTP(server.URL, "token", &http.Client{Transport: counter}))

	must(c.Put(t.Context(), strings.NewReader("old"), client.PutOptions{Name: "notes"}))
	latest := must(c.Put(t.Context(), strings.NewReader("new"), client.PutOptions{Name: "notes"}))
	if got, err := c.Resolve(t.Context(), "notes/a//b"); err != nil || got != latest.CID+"/a/b" || counter.requests.Load() < 3 {
		t.Errorf("resolved %q in %d requests: %v", got, counter.requests.Load(), err)
	}
	if _, err := c.Prune(t.Context(), "notes", client.PruneOptions{KeepLast: 1}); err == nil {
		t.Error("a redirect passed for a prune")
	}
}
