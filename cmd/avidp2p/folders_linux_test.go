package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/multiformats/go-multiaddr"
	"golang.org/x/sys/unix"

	"github.com/avidp2p/avidp2p/internal/gateway"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	"github.com/avidp2p/avidp2p/internal/tree"
)

// workshop runs commands in a folder, against a real gateway over an imaginary swarm.
type workshop struct {
	*testing.T
	dir     string
	store   *stripetest.Store
	gateway *url.URL
	// meddle, if set, sees each request of the next command before the gateway does.
	meddle func(*http.Request)
}

type readyNode struct{ gateway.Node }

func (readyNode) Ready() error { return nil }

func newWorkshop(t *testing.T) *workshop {
	w := &workshop{T: t, dir: t.TempDir(), store: stripetest.New(4)}
	objects, err := object.New(w.store, object.Options{})
	w.check(err)
	socket, err := net.Listen("tcp", "127.0.0.1:0")
	w.check(err)
	w.gateway = &url.URL{Scheme: "http", Host: socket.Addr().String()}
	g := gateway.New(gateway.Config{
		Objects: objects, Node: readyNode{}, Swarm: struct{ gateway.Swarm }{}, Rescue: struct{ gateway.Rescue }{},
		Token: "token", Log: slog.New(slog.DiscardHandler),
	})
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- g.Serve(ctx, socket) }()
	t.Cleanup(func() {
		cancel()
		w.check(<-served)
	})
	return w
}

func (w *workshop) check(errs ...error) {
	w.Helper()
	if err := errors.Join(errs...); err != nil {
		w.Fatal(err)
	}
}

func (w *workshop) path(name string) string { return filepath.Join(w.dir, name) }

// write makes a file that starts with its own name, and is then a hole.
func (w *workshop) write(name string, size int64) {
	w.check(os.MkdirAll(filepath.Dir(w.path(name)), 0o700), os.WriteFile(w.path(name), []byte(name), 0o600), os.Truncate(w.path(name), size))
}

// run returns the standard output of a command that must end with that code, and
// say that on standard error.
func (w *workshop) run(code int, says string, args ...string) string {
	w.Helper()
	address := w.gateway.String()
	if meddle := w.meddle; meddle != nil {
		proxy := httptest.NewServer(&httputil.ReverseProxy{
			Rewrite: func(r *httputil.ProxyRequest) {
				r.SetURL(w.gateway)
				meddle(r.Out)
			},
			ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
		})
		defer proxy.Close()
		address, w.meddle = proxy.URL, nil
	}
	var stdout, stderr strings.Builder
	command := exec.Command("avidp2p", args...)
	command.Dir, command.Stdout, command.Stderr = w.dir, &stdout, &stderr
	command.Env = append(os.Environ(), "HOME="+w.dir, "AVIDP2P_API="+address, "AVIDP2P_TOKEN=token", "GORACE=atexit_sleep_ms=0", "TZ=UTC")
	if err := command.Run(); command.ProcessState.ExitCode() != code || !strings.Contains(stderr.String(), says) {
		w.Fatalf("%q ended with %v and %q, not with %d and %q", args, err, &stderr, code, says)
	}
	return strings.TrimSpace(stdout.String())
}

func (w *workshop) wantNames(folder, want string) {
	w.Helper()
	entries, err := os.ReadDir(w.path(folder))
	var names []string
	for _, e := range entries {
		names = append(names, e.Name())
	}
	if got := strings.Join(names, " "); err != nil || got != want {
		w.Errorf("%s holds %q, not %q: %v", folder, got, want, err)
	}
}

// largeBytes is more than the buffers between a command and a gateway hold.
const largeBytes = 48 << 20

// duringUpload makes a change once the first 2 MiB have been sent.
func (w *workshop) duringUpload(change func() error) {
	var changed atomic.Bool
	w.meddle = func(r *http.Request) {
		if r.Method != http.MethodPut || changed.Swap(true) {
			return
		}
		start := make([]byte, 2<<20)
		_, err := io.ReadFull(r.Body, start)
		if err := errors.Join(err, change()); err != nil {
			w.Error(err)
		}
		r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(start), r.Body))
	}
}

func TestPutOfASourceThatChanges(t *testing.T) {
	w := newWorkshop(t)
	large := w.path("dir/large")
	w.write("dir/a", 10)
	w.write("dir/z", 10)
	for name, change := range map[string]func() error{
		"truncated": func() error { return os.Truncate(large, 10) },
		"rewritten": func() error {
			file, err := os.OpenFile(large, os.O_WRONLY, 0)
			_, writeErr := file.WriteAt([]byte("new"), largeBytes-3)
			return errors.Join(err, writeErr, file.Close())
		},
	} {
		w.write("dir/large", largeBytes)
		w.duringUpload(change)
		w.run(0, "", "get", w.run(1, "dir/large: it changed", "put", "dir"), "-o", name)
		w.wantNames(name, "a z")
	}

	pins := w.store.Counters().Pins
	for _, size := range []int64{10, largeBytes + 1} {
		w.write("dir/large", largeBytes)
		w.duringUpload(func() error { return os.Truncate(large, size) })
		if cid := w.run(1, "dir/large changed", "put", "dir/large"); cid != "" || w.store.Counters().Pins != pins {
			t.Errorf("a file that changed was pinned as %q", cid)
		}
	}
	whole := w.run(0, "", "put", "dir/large")
	w.duringUpload(func() error { return os.Rename(w.path("dir/a"), large) })
	if cid := w.run(1, "dir/large was deleted, moved or replaced", "put", "dir/large"); cid != whole {
		t.Errorf("a file that was replaced was pinned as %q", cid)
	}
}

func TestGetOfAFolderWithALostFile(t *testing.T) {
	w := newWorkshop(t)
	for i := range 4 {
		w.write(fmt.Sprint("dir/", i), 1<<20)
	}
	cid := w.run(0, "", "put", "dir")
	asOldDaemon := func(r *http.Request) {
		r.URL.Path = strings.Replace(r.URL.Path, "/v1/restores", "/v1/unknown", 1)
		r.URL.RawQuery = strings.Replace(r.URL.RawQuery, "partial-tar", "unknown", 1)
	}
	w.meddle = asOldDaemon
	w.run(0, "", "get", cid, "-o", "whole")
	w.wantNames("whole", "0 1 2 3")

	for stripe, payload := range w.store.Payloads() {
		if bytes.HasPrefix(payload, []byte("dir/2")) {
			w.store.Drop(stripe)
		}
	}
	w.run(5, "not restored: 2\n", "get", cid, "-o", "copy")
	w.wantNames("copy.incomplete", "0 1 3")
	w.run(4, "restores the rest", "get", cid, "--tar", "-o", "copy.tar")
	w.meddle = asOldDaemon
	w.run(4, "upgrade it", "get", cid, "-o", "copy")
	w.wantNames(".", "copy.incomplete dir whole")
}

func TestGetOfOneFileKeepsItsHolesAndItsDate(t *testing.T) {
	w := newWorkshop(t)
	w.write("dir/image", 16<<20)
	at, err := unix.TimeToTimespec(time.Date(2300, 1, 2, 3, 4, 5, 6, time.UTC))
	w.check(err, unix.UtimesNano(w.path("dir/image"), []unix.Timespec{at, at}))
	want, err := os.Stat(w.path("dir/image"))
	w.check(err)
	cid := w.run(0, "", "put", "dir")
	if listed := w.run(0, "", "ls", cid); !strings.Contains(listed, want.ModTime().UTC().Format(time.DateOnly)) {
		t.Errorf("listed as %s", listed)
	}
	w.run(0, "", "get", cid+"/image", "-o", "image")
	got, err := os.Stat(w.path("image"))
	w.check(err)
	if used := got.Sys().(*syscall.Stat_t).Blocks * 512; got.Size() != want.Size() || used > 1<<20 || !got.ModTime().Equal(want.ModTime()) {
		t.Errorf("%d bytes take %d, and are dated %v", got.Size(), used, got.ModTime())
	}
}

func TestPutLeavesOutInvites(t *testing.T) {
	w := newWorkshop(t)
	open := swarm.Invite{Swarm: sign.SwarmID{1}, Contacts: []swarm.Contact{{
		Node: sign.PublicKey{1}, Addrs: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/7300")},
	}}}
	secret := open
	secret.Key, secret.PSK, secret.Epoch, secret.Expires = ed25519.NewKeyFromSeed(make([]byte, 32)), make([]byte, 32), 1, time.Unix(2e9, 0)
	invite := secret.Text()
	w.check(os.Mkdir(w.path("etc"), 0o700))
	for name, text := range map[string]string{
		"default":  "# for the service\nAVIDP2P_JOIN=" + invite + "\n",
		"args":     `AVIDP2P_ARGS="--name attic --join '` + invite[:30] + " " + invite[30:] + `'"`,
		"compose":  "environment:\n  AVIDP2P_JOIN: " + invite[:len(invite)-3],
		"invite":   invite + "\n",
		"manual":   "Set AVIDP2P_JOIN=avidp2p-... and start it.",
		"public":   open.Text(),
		"settings": "AVIDP2P_ARGS=--name attic",
	} {
		w.check(os.WriteFile(w.path("etc/"+name), []byte(text), 0o600))
	}
	w.run(0, "", "get", w.run(0, "etc/default: it holds", "put", "etc"), "-o", "copy")
	w.wantNames("copy", "manual public settings")
	w.run(6, "nothing was pinned", "put", "etc/default")
}

func TestGetOfANameThatIsTooLong(t *testing.T) {
	w := newWorkshop(t)
	var stream bytes.Buffer
	out, long := tree.NewWriter(&stream), strings.Repeat("n", 300)
	w.check(out.Add(tree.Entry{Path: long, Mode: 0o600}), out.Add(tree.Entry{Path: "short", Mode: 0o600}), out.Close())
	w.check(os.WriteFile(w.path("dir.tar"), stream.Bytes(), 0o600))
	w.run(1, "not restored: "+long[:50], "get", w.run(0, "", "put", "--tar", "dir.tar"), "-o", "copy")
	w.wantNames("copy.incomplete", "short")
}
