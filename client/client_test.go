package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

var someCID = kzgfree.CID{1}.String()

func random(size int) []byte {
	data := make([]byte, size)
	must(rand.NewChaCha8([32]byte{}).Read(data))
	return data
}

func readAll(r io.ReadCloser, err error) ([]byte, error) {
	if err != nil {
		return nil, err
	}
	defer r.Close()
	return io.ReadAll(r)
}

func TestRoundTrip(t *testing.T) {
	c, _ := start(t)
	for _, size := range []int{0, 1, 100} {
		data := random(size)
		path := filepath.Join(t.TempDir(), "file")
		must(0, os.WriteFile(path, data, 0o600))
		file := must(os.Open(path))
		pin := must(c.Put(t.Context(), file, client.PutOptions{Size: int64(size)}))
		if err := file.Close(); err != nil {
			t.Errorf("Put closed the caller's file: %v", err)
		}
		for _, stated := range []int64{0, int64(size)} {
			if again := must(c.Put(t.Context(), iotest.OneByteReader(bytes.NewReader(data)), client.PutOptions{Size: stated})); again.CID != pin.CID {
				t.Errorf("%d bytes have two CIDs", size)
			}
		}
		for _, r := range []io.Reader{must(c.Get(t.Context(), pin.CID)), must(c.Open(t.Context(), pin.CID))} {
			if err := iotest.TestReader(r, data); err != nil {
				t.Errorf("%d bytes, %T: %v", size, r, err)
			}
		}
	}
}

func TestDownloadsReuseTheirConnection(t *testing.T) {
	c, _ := start(t)
	cid := must(c.Put(t.Context(), bytes.NewReader(random(100_000)), client.PutOptions{})).CID
	ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		if !info.Reused {
			t.Error("a new connection was made")
		}
	}})
	for range 20 {
		if got := must(readAll(c.GetRange(ctx, cid, 99_000, 5000))); len(got) != 1000 {
			t.Fatalf("got %d bytes", len(got))
		}
	}
}

func TestAFailingSourcePinsNothing(t *testing.T) {
	c, store := start(t)
	for _, own := range []error{errors.New("disk on fire"), io.ErrUnexpectedEOF, fmt.Errorf("tape: %w", io.EOF)} {
		source := io.MultiReader(strings.NewReader("start"), iotest.ErrReader(own))
		if _, err := c.Put(t.Context(), source, client.PutOptions{}); !errors.Is(err, own) {
			t.Errorf("got %v, want %v", err, own)
		}
	}
	for _, size := range []int64{4, 6} {
		if _, err := c.Put(t.Context(), strings.NewReader("12345"), client.PutOptions{Size: size}); !errors.Is(err, client.ErrMalformed) {
			t.Errorf("5 bytes stated as %d: %v", size, err)
		}
	}
	for store.Counters().OpenUploads > 0 {
		time.Sleep(time.Millisecond)
	}
	if pins := store.Counters().Pins; pins != 0 {
		t.Errorf("%d pins", pins)
	}
}

func TestPutReturnsWhileItsSourceBlocks(t *testing.T) {
	c, store := start(t)
	blocked, w := io.Pipe()
	defer w.Close()
	if _, err := c.Put(t.Context(), blocked, client.PutOptions{Class: "cheap"}); !errors.Is(err, client.ErrMalformed) {
		t.Error(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	store.SetHook(func(context.Context, stripetest.Call) error {
		cancel()
		return nil
	})
	if _, err := c.Put(ctx, blocked, client.PutOptions{}); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
}

func TestErrorsCanBeToldApart(t *testing.T) {
	c, store := start(t)
	sentinels := map[fault.Kind]error{
		fault.Malformed: client.ErrMalformed, fault.NotFound: client.ErrNotFound, fault.Unavailable: client.ErrUnavailable,
		fault.Invalid: client.ErrInvalid, fault.Unauthorized: client.ErrUnauthorized, fault.Quota: client.ErrRefused, fault.Other: io.EOF,
	}
	for kind := range sentinels {
		store.SetHook(func(context.Context, stripetest.Call) error { return kind.Errorf("why") })
		_, err := c.Stat(t.Context(), someCID)
		for other, sentinel := range sentinels {
			if errors.Is(err, sentinel) != (other == kind && kind != fault.Other) {
				t.Errorf("%v: errors.Is(%v) is wrong", kind, sentinel)
			}
		}
		e, ok := errors.AsType[*client.Error](err)
		if !ok || e.Detail != "why" || e.Status != kind.HTTPStatus() || fault.KindOf(err) != kind || (e.RetryAfter > 0) != (kind == fault.Unavailable) {
			t.Errorf("%v: %#v", kind, err)
		}
	}
}

func TestABrokenDownloadResumesOrGivesTheReason(t *testing.T) {
	c, store := start(t)
	data := random(9 << 20)
	cid := must(c.Put(t.Context(), bytes.NewReader(data), client.PutOptions{})).CID
	var failures atomic.Int32
	for tail, payload := range store.Payloads() {
		if len(payload) < 2<<20 && bytes.HasSuffix(data, payload) {
			store.SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.Op == stripetest.OpRead && call.CID == tail && failures.Add(-1) >= 0 {
					return fault.Invalid.Errorf("bad tail")
				}
				return nil
			})
		}
	}
	failures.Store(1)
	if got, err := readAll(c.Get(t.Context(), cid)); err != nil || !bytes.Equal(got, data) || failures.Load() >= 0 {
		t.Errorf("after one failure: %d bytes, %v", len(got), err)
	}
	failures.Store(1000)
	if got, err := readAll(c.Get(t.Context(), cid)); !errors.Is(err, client.ErrInvalid) || !bytes.HasPrefix(data, got) {
		t.Errorf("with lasting failures: %d bytes, %v", len(got), err)
	}
}

func TestAShortOrForeignReplyIsNeverTakenForTheObject(t *testing.T) {
	for name, reply := range map[string]string{
		"short, and deaf to ranges": "200 OK\r\nContent-Length: 10\r\n\r\n12345",
		"no byte at all":            "200 OK\r\nContent-Length: 10\r\n\r\n",
		"ended by closing":          "200 OK\r\n\r\n12345",
		"chunks cut short":          "200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\n12345\r\n",
		"another server's 404":      "404 Not Found\r\nContent-Length: 4\r\n\r\nnope",
		"redirect":                  "302 Found\r\nLocation: /login\r\nContent-Length: 0\r\n\r\n",
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			conn, _, _ := http.NewResponseController(w).Hijack()
			defer conn.Close()
			must(io.WriteString(conn, "HTTP/1.1 "+reply))
		}))
		c := must(client.New(server.URL, ""))
		for _, get := range []func(context.Context, string) (io.ReadCloser, error){c.Get, c.GetTar} {
			_, err := readAll(get(t.Context(), someCID))
			if err == nil || errors.Is(err, client.ErrNotFound) || errors.Is(err, io.ErrUnexpectedEOF) {
				t.Errorf("%s: %v", name, err)
			}
		}
		server.Close()
	}
}

func TestNew(t *testing.T) {
	for address, want := range map[string]string{
		"localhost:7400": "http://localhost:7400", "http://[::1]:7400/#token=x": "http://[::1]:7400",
		"https://store.example/avid/": "https://store.example/avid", "ftp://store.example": "", "": "", "http://": "",
	} {
		c, err := client.New(address, "")
		if want == "" && !errors.Is(err, client.ErrMalformed) || want != "" && (err != nil || c.URL() != want) {
			t.Errorf("%q: %v, %v", address, c, err)
		}
	}
}
