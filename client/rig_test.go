package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"filippo.io/age"
	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/gateway"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	"github.com/avidp2p/avidp2p/internal/tree"
)

const mib = 1 << 20

// rig is a client, the line to its gateway, and a real gateway over an imaginary swarm. Each
// of them can fail.
type rig struct {
	*testing.T
	*client.Client
	dir, key string

	// moved counts the bytes of bodies on the line, both ways.
	moved          atomic.Int64
	outage, broken atomic.Bool

	mu      sync.Mutex
	store   *stripetest.Store
	address string
	// cut runs once, when moved reaches cutAt. meddle sees each request before it leaves.
	cut    func()
	cutAt  int64
	meddle func(*http.Request)
}

func newRig(t *testing.T) *rig {
	r := &rig{T: t, dir: t.TempDir(), key: must(age.GenerateX25519Identity()).String()}
	r.Client = must(client.NewWithHTTP("http://127.0.0.1:1", "token", &http.Client{Transport: r}))
	r.serve(stripetest.New(4))
	return r
}

// serve puts a new gateway at the end of the line.
func (r *rig) serve(store *stripetest.Store) {
	store.SetHook(func(context.Context, stripetest.Call) error { return r.Ready() })
	socket := must(net.Listen("tcp", "127.0.0.1:0"))
	g := gateway.New(gateway.Config{
		Objects: must(object.New(store, object.Options{Identity: r.key})),
		Node:    readiness{ready: r.Ready}, Swarm: struct{ gateway.Swarm }{}, Rescue: struct{ gateway.Rescue }{},
		Token: "token", Log: slog.New(slog.DiscardHandler),
	})
	go func() { must(0, g.Serve(r.Context(), socket)) }()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.store, r.address = store, socket.Addr().String()
}

type readiness struct {
	gateway.Node
	ready func() error
}

func (n readiness) Ready() error { return n.ready() }

func (r *rig) Ready() error {
	if r.outage.Load() {
		return fault.Unavailable.Errorf("too few seats can be reached")
	}
	return nil
}

var errLine = errors.New("the line is broken")

func (r *rig) RoundTrip(request *http.Request) (*http.Response, error) {
	if r.broken.Load() {
		return nil, errLine
	}
	request = request.Clone(request.Context())
	r.mu.Lock()
	request.URL.Host = r.address
	meddle := r.meddle
	r.mu.Unlock()
	if meddle != nil {
		meddle(request)
	}
	if request.Body != nil && request.Body != http.NoBody {
		request.Body = onLine{request.Body, r}
	}
	response, err := http.DefaultTransport.RoundTrip(request)
	if err == nil {
		response.Body = onLine{response.Body, r}
	}
	return response, err
}

type onLine struct {
	io.ReadCloser
	*rig
}

func (l onLine) Close() error { return l.ReadCloser.Close() }

func (l onLine) Read(p []byte) (int, error) {
	if l.broken.Load() {
		return 0, errLine
	}
	n, err := l.ReadCloser.Read(p)
	var cut func()
	l.mu.Lock()
	if l.moved.Add(int64(n)) >= l.cutAt {
		cut, l.cut = l.cut, nil
	}
	l.mu.Unlock()
	if cut != nil {
		cut()
	}
	return n, err
}

// after runs cut once so many more bytes have moved.
func (r *rig) after(bytes int64, cut func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.cut, r.cutAt = cut, r.moved.Load()+bytes
}

func (r *rig) onRequest(meddle func(*http.Request)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.meddle = meddle
}

// cost returns the bytes that f moves on the line, and those that the swarm is sent.
func (r *rig) cost(f func()) (moved, stored int64) {
	moved, stored = r.moved.Load(), r.store.Counters().PutBytes
	f()
	return r.moved.Load() - moved, r.store.Counters().PutBytes - stored
}

// killAfter runs a call that ends, as if killed, once so many bytes have moved.
func (r *rig) killAfter(bytes int64, call func(context.Context) error) {
	r.Helper()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	r.after(bytes, func() {
		r.broken.Store(true)
		cancel()
	})
	if err := call(ctx); !errors.Is(err, context.Canceled) {
		r.Fatalf("a call that was killed returned %v", err)
	}
	r.broken.Store(false)
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) check(errs ...error) {
	r.Helper()
	if err := errors.Join(errs...); err != nil {
		r.Fatal(err)
	}
}

// write makes a file of noise that depends on its name.
func (r *rig) write(name string, size int) {
	data := make([]byte, size)
	must(rand.NewChaCha8(blake3.Sum256([]byte(name))).Read(data))
	r.check(os.MkdirAll(filepath.Dir(r.path(name)), 0o700), os.WriteFile(r.path(name), data, 0o600))
}

// photos makes a folder of large files of 1 MiB, and small ones.
func (r *rig) photos(name string, large, small, smallSize int) {
	for i := range large {
		r.write(fmt.Sprintf("%s/large/%03d", name, i), mib)
	}
	for i := range small {
		r.write(fmt.Sprintf("%s/small/%03d", name, i), smallSize)
	}
}

// flip changes one byte of a file, and leaves its size and date.
func (r *rig) flip(path string, offset int64) {
	info, file, b := must(os.Stat(path)), must(os.OpenFile(path, os.O_RDWR, 0)), []byte{0}
	must(file.ReadAt(b, offset))
	must(file.WriteAt([]byte{^b[0]}, offset))
	r.check(file.Close(), os.Chtimes(path, time.Time{}, info.ModTime()))
}

func options(encrypt bool) client.PathOptions {
	return client.PathOptions{PutOptions: client.PutOptions{Name: "name", Class: "compact", Encrypt: encrypt}}
}

func (r *rig) put(ctx context.Context, name string, o client.PathOptions) (api.Pin, error) {
	if must(os.Stat(r.path(name))).IsDir() {
		return r.PutDir(ctx, r.path(name), o)
	}
	return r.PutFile(ctx, r.path(name), o)
}

func (r *rig) mustPut(name string, o client.PathOptions) api.Pin {
	r.Helper()
	pin, err := r.put(r.Context(), name, o)
	r.check(err)
	return pin
}

func (r *rig) get(ctx context.Context, pin api.Pin, name string, t client.Transfer) error {
	if pin.Directory {
		return r.GetDir(ctx, pin.CID, r.path(name), client.GetOptions{Transfer: t})
	}
	return r.GetFile(ctx, pin.CID, r.path(name), client.GetOptions{Transfer: t})
}

// describe leaves out the mode and the date of a file that is not in a folder, which are not stored.
func describe(top string) map[string]string {
	all := map[string]string{}
	must(0, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			all[path[len(top):]] = fmt.Sprintf("%x", blake3.Sum256(must(os.ReadFile(path))))
		}
		if err == nil && (path != top || info.IsDir()) {
			all[path[len(top):]] += fmt.Sprint(" ", info.Mode(), info.ModTime().UnixNano())
		}
		return err
	}))
	return all
}

func (r *rig) wantSame(copied, original string) {
	r.Helper()
	if got, want := describe(r.path(copied)), describe(r.path(original)); !maps.Equal(got, want) {
		r.Fatalf("\n got %.900q\nwant %.900q", fmt.Sprint(got), fmt.Sprint(want))
	}
	if left := must(filepath.Glob(r.path(".avidp2p-*"))); len(left) > 0 {
		r.Errorf("left behind: %q", left)
	}
}

// wantStored reads a pin through the routes that the first release had.
func (r *rig) wantStored(pin api.Pin, original string) {
	r.Helper()
	if !pin.Directory {
		if !bytes.Equal(must(readAll(r.Get(r.Context(), pin.CID))), must(os.ReadFile(r.path(original)))) {
			r.Fatalf("%s holds other bytes than %s", pin.CID, original)
		}
		return
	}
	r.check(tree.Extract(r.Context(), must(r.GetTar(r.Context(), pin.CID)), r.path("check"), false))
	r.wantSame("check", original)
	r.check(os.RemoveAll(r.path("check")))
}

// wantNothingElse unpins all, after which the swarm must come to hold nothing.
func (r *rig) wantNothingElse(pins ...api.Pin) {
	r.Helper()
	for _, pin := range pins {
		r.check(r.Unpin(r.Context(), pin.Pin))
	}
	r.awaitStripes(0)
}

func (r *rig) awaitStripes(want int64) {
	r.Helper()
	for deadline := time.Now().Add(time.Minute); r.store.Counters().Stripes != want; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("the swarm holds %+v, not %d stripes", r.store.Counters(), want)
		}
	}
}

func (r *rig) atMost(what string, got, bound int64) {
	r.Helper()
	if got > bound {
		r.Errorf("%s: %d bytes, over the bound of %d", what, got, bound)
	}
}

func plainAndEncrypted(t *testing.T, test func(r *rig, o client.PathOptions)) {
	for _, encrypt := range []bool{false, true} {
		t.Run(fmt.Sprint("encrypt=", encrypt), func(t *testing.T) { test(newRig(t), options(encrypt)) })
	}
}
