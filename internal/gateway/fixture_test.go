package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

const (
	testToken = "SECRET"
	// Bounds a wait that ends at once unless there is a bug.
	patience = time.Minute
)

var stripeSize = must(encoding.Choose(encoding.Standard, 4, 0)).StripeSize()

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

type fakeNode struct {
	Node
	status  api.Status
	unready atomic.Pointer[error]
}

func (n *fakeNode) Status() api.Status { return n.status }

func (n *fakeNode) Ready() error {
	if err := n.unready.Load(); err != nil {
		return *err
	}
	return nil
}

type fakeSwarm struct{ Swarm }

func (fakeSwarm) Invite(_ context.Context, r api.InviteRequest) (api.Invite, error) {
	return api.Invite{Role: r.Role}, nil
}

type fixture struct {
	*testing.T
	store   *stripetest.Store
	node    *fakeNode
	gateway *Gateway
	address string
	client  *http.Client
	// stop ends Serve, and returns what was logged at the level info or above.
	stop func() string
}

func start(t *testing.T, adjust ...func(*Gateway)) *fixture {
	f := &fixture{T: t, store: stripetest.New(4), node: new(fakeNode), client: &http.Client{Transport: new(http.Transport), Timeout: patience}}
	var log bytes.Buffer
	f.gateway = New(Config{
		Objects: must(object.New(f.store, object.Options{Identity: must(age.GenerateX25519Identity()).String()})),
		Node:    f.node, Swarm: fakeSwarm{}, Rescue: struct{ Rescue }{}, Token: testToken, Hosts: []string{"Store.example"}, Version: "v0",
		Certify: func(_ context.Context, w io.Writer, root kzgfree.CID) error {
			_, err := io.WriteString(w, "certified "+root.String())
			return err
		},
		ExportKeys: func(context.Context, api.ExportRequest) (api.ExportedKeys, error) {
			return api.ExportedKeys{File: "keys"}, nil
		},
		S3Ready: func() error { return io.EOF },
		Log:     slog.New(slog.NewTextHandler(&log, nil)),
	})
	for _, change := range adjust {
		change(f.gateway)
	}
	socket := must(net.Listen("tcp", "127.0.0.1:0"))
	f.address = socket.Addr().String()
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- f.gateway.Serve(ctx, socket) }()
	f.stop = sync.OnceValue(func() string {
		f.client.CloseIdleConnections()
		cancel()
		if err := <-served; err != nil {
			t.Errorf("Serve: %v", err)
		}
		return log.String()
	})
	t.Cleanup(func() {
		if log := f.stop(); strings.Contains(log, "level=ERROR") {
			t.Error(log)
		}
	})
	return f
}

type result struct {
	f      *fixture
	asked  string
	status int
	header http.Header
	body   []byte
	// cut is the error that ended the body, if it did not end well.
	cut error
}

// do sends "METHOD TARGET" with the token. Headers are names and values in turn,
// and an empty value removes one.
func (f *fixture) do(line string, body io.Reader, headers ...string) result {
	f.Helper()
	method, target, _ := strings.Cut(line, " ")
	request := must(http.NewRequest(method, "http://"+f.address+target, body))
	request.Header.Set("Authorization", "Bearer "+testToken)
	for i := 0; i < len(headers); i += 2 {
		switch name, value := headers[i], headers[i+1]; {
		case name == "Host":
			request.Host = value
		case value == "":
			request.Header.Del(name)
		default:
			request.Header.Set(name, value)
		}
	}
	response, err := f.client.Do(request)
	if err != nil {
		f.Fatalf("%s: %v", line, err)
	}
	defer response.Body.Close()
	got, cut := io.ReadAll(response.Body)
	return result{f, line + " " + strings.Join(headers, " "), response.StatusCode, response.Header, got, cut}
}

var anonymous = []string{"Authorization", ""}

func (r result) is(status int) result {
	r.f.Helper()
	if r.status != status || r.cut != nil {
		r.f.Fatalf("%s: status %d, %v, %.300q; want %d", r.asked, r.status, r.cut, r.body, status)
	}
	return r
}

func (r result) has(header, value string) result {
	r.f.Helper()
	if got := r.header.Get(header); got != value {
		r.f.Errorf("%s: %s is %q, want %q", r.asked, header, got, value)
	}
	return r
}

func (r result) holds(body []byte) result {
	r.f.Helper()
	if !bytes.Equal(r.body, body) {
		r.f.Errorf("%s: got %d bytes %.40q, want %d bytes %.40q", r.asked, len(r.body), r.body, len(body), body)
	}
	return r
}

// fails expects a problem whose detail holds the words.
func (r result) fails(status int, words string) result {
	r.f.Helper()
	r.is(status).has("Content-Type", "application/problem+json").has("ETag", "").has("Content-Disposition", "")
	if p := decode[api.Problem](r); p.Status != status || p.Kind == "" || !strings.Contains(p.Detail, words) {
		r.f.Errorf("%s: problem %+v, want one that says %q", r.asked, p, words)
	}
	return r
}

func decode[T any](r result) (value T) {
	r.f.Helper()
	if err := json.Unmarshal(r.body, &value); err != nil {
		r.f.Fatalf("%s: %v in %.300q", r.asked, err, r.body)
	}
	return value
}

func (f *fixture) put(query string, data []byte) api.Pin {
	f.Helper()
	return decode[api.Pin](f.do("PUT /v1/blobs"+query, bytes.NewReader(data)).is(http.StatusCreated))
}

func (f *fixture) pinsNothing() {
	f.Helper()
	f.eventually("uploads are aborted", func() bool { return f.store.Counters().OpenUploads == 0 })
	if c := f.store.Counters(); c.Pins != 0 || c.Stripes != 0 {
		f.Errorf("%d pins and %d stripes are left", c.Pins, c.Stripes)
	}
}

func (f *fixture) eventually(what string, condition func() bool) {
	f.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			f.Fatalf("never happened: %s", what)
		}
	}
}

func random(size int) []byte {
	data := make([]byte, size)
	must(rand.NewChaCha8([32]byte{byte(size)}).Read(data))
	return data
}
