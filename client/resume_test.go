package client_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	"github.com/avidp2p/avidp2p/internal/tree"
)

type transferFunc func(context.Context, client.Transfer) error

// waitedOut runs a transfer during which something breaks, and is mended once the transfer says that it waits.
func (r *rig) waitedOut(bytes int64, breaks, mend func(), transfer transferFunc) {
	r.Helper()
	var told []bool
	r.after(bytes, breaks)
	r.check(transfer(r.Context(), client.Transfer{Waiting: func(reason error) {
		if told = append(told, reason != nil); len(told) == 1 {
			mend()
		}
	}}))
	if len(told) == 0 || !told[0] {
		r.Errorf("it told of waiting as %v", told)
	}
}

func (r *rig) restart() {
	r.serve(r.store.Crash())
	r.broken.Store(false)
}

// cuts each run a transfer to its end, with a failure after so many bytes.
var cuts = map[string]func(r *rig, bytes int64, transfer transferFunc){
	"outage": func(r *rig, bytes int64, transfer transferFunc) {
		r.waitedOut(bytes, func() { r.outage.Store(true) }, func() { r.outage.Store(false) }, transfer)
	},
	"killed gateway": func(r *rig, bytes int64, transfer transferFunc) {
		r.waitedOut(bytes, func() { r.broken.Store(true) }, r.restart, transfer)
	},
	"killed client": func(r *rig, bytes int64, transfer transferFunc) {
		r.killAfter(bytes, func(ctx context.Context) error { return transfer(ctx, client.Transfer{}) })
		r.check(transfer(r.Context(), client.Transfer{}))
	},
	"both killed": func(r *rig, bytes int64, transfer transferFunc) {
		r.killAfter(bytes, func(ctx context.Context) error { return transfer(ctx, client.Transfer{}) })
		r.restart()
		r.check(transfer(r.Context(), client.Transfer{}))
	},
}

func TestACutCostsLittle(t *testing.T) {
	// A cut may cost the pieces on their way, so the sources must be several times those.
	sources := map[string]func(*rig) int64{
		"file":        func(r *rig) int64 { r.write("source", 44*mib); return 44 * mib },
		"large files": func(r *rig) int64 { r.photos("source", 48, 0, 0); return 48 * mib },
		"small files": func(r *rig) int64 { r.photos("source", 0, 88, mib/2); return 44 * mib },
	}
	usual := map[string]bool{
		"file/outage/true": true, "file/killed client/false": true, "large files/killed gateway/false": true, "small files/both killed/true": true,
	}
	for source, fill := range sources {
		for cut, run := range cuts {
			for _, encrypt := range []bool{false, true} {
				name := fmt.Sprint(source, "/", cut, "/", encrypt)
				if !usual[name] && (os.Getenv("CI") != "true" || testing.Short()) {
					continue
				}
				t.Run(name, func(t *testing.T) {
					r, o := newRig(t), options(encrypt)
					size := fill(r)
					var pin api.Pin
					moved, stored := r.cost(func() {
						run(r, size*6/10, func(ctx context.Context, transfer client.Transfer) (err error) {
							o.Transfer = transfer
							pin, err = r.put(ctx, "source", o)
							return err
						})
					})
					r.atMost("sent", moved, size*12/10)
					r.atMost("stored", stored, size*12/10)

					// The gateway reads ahead, so an outage must come early to be noticed at all.
					at := size * 6 / 10
					if cut == "outage" {
						at = mib
					}
					moved, _ = r.cost(func() {
						run(r, at, func(ctx context.Context, transfer client.Transfer) error { return r.get(ctx, pin, "copy", transfer) })
					})
					r.atMost("fetched", moved, size*11/10)
					r.wantSame("copy", "source")
					r.wantNothingElse(pin)
				})
			}
		}
	}
}

func TestStreamsWaitToo(t *testing.T) {
	r, o := newRig(t), options(true)
	r.photos("dir", 4, 5, 1000)
	var pin api.Pin
	stream := r.tarOf("dir")
	cuts["killed gateway"](r, 2*mib, func(ctx context.Context, transfer client.Transfer) (err error) {
		pin, err = r.PutTarStream(ctx, stream, o.PutOptions, transfer)
		return err
	})
	for _, ref := range []string{pin.CID, pin.CID + "/large/001"} {
		get := r.Get
		if ref == pin.CID {
			get = r.GetTar
		}
		want := must(readAll(get(t.Context(), ref)))
		moved, _ := r.cost(func() {
			cuts["killed gateway"](r, int64(len(want))*6/10, func(ctx context.Context, transfer client.Transfer) error {
				got, err := readAll(r.GetStream(ctx, ref, transfer))
				if err == nil && !bytes.Equal(got, want) {
					err = fmt.Errorf("%s came back otherwise", ref)
				}
				return err
			})
		})
		r.atMost("fetched", moved, int64(len(want))*11/10)
	}
	r.wantStored(pin, "dir")
}

func TestWhatCannotStartFailsAtOnce(t *testing.T) {
	r, o := newRig(t), options(false)
	r.photos("dir", 1, 1, 10)
	dir, file := r.mustPut("dir", o), r.mustPut("dir/large/000", o)
	o.Waiting = func(reason error) { t.Errorf("it waits: %v", reason) }
	blocked, w := io.Pipe()
	defer w.Close()
	for _, failure := range []func(bool){r.outage.Store, r.broken.Store} {
		failure(true)
		_, dirErr := r.put(t.Context(), "dir", o)
		_, fileErr := r.put(t.Context(), "dir/large/000", o)
		for i, err := range []error{dirErr, fileErr, r.get(t.Context(), dir, "copy", o.Transfer), r.get(t.Context(), file, "copy", o.Transfer)} {
			if !errors.Is(err, client.ErrUnavailable) {
				t.Errorf("call %d: %v", i, err)
			}
		}
		failure(false)
	}
	o.Class = "cheap"
	if _, err := r.PutStream(t.Context(), blocked, o.PutOptions, o.Transfer); !errors.Is(err, client.ErrMalformed) {
		t.Errorf("a stream that is slow to start: %v", err)
	}
	if left := must(os.ReadDir(r.dir)); len(left) != 1 {
		t.Errorf("left behind: %v", left)
	}
}

func TestWaitingEndsAndWhatIsLeftCanBeFreed(t *testing.T) {
	r, o := newRig(t), options(true)
	r.photos("dir", 16, 0, 0)
	o.Wait = 200 * time.Millisecond
	r.after(12*mib, func() { r.outage.Store(true) })
	if _, err := r.put(t.Context(), "dir", o); !errors.Is(err, client.ErrUnavailable) || r.store.Counters().Stripes == 0 {
		t.Fatalf("%v, with %+v", err, r.store.Counters())
	}
	r.outage.Store(false)
	r.restart()
	if discarded := must(r.DiscardUploads(t.Context())); discarded.Uploads != 1 {
		t.Errorf("%+v", discarded)
	}
	r.awaitStripes(0)
}

func TestAnUploadGoesOnAfterItsSourceHasFailed(t *testing.T) {
	r, o := newRig(t), options(false)
	r.photos("dir", 6, 0, 0)
	unplugged := &fs.PathError{Op: "read", Path: "disk", Err: errors.New("input/output error")}
	broken := io.MultiReader(io.LimitReader(r.tarOf("dir"), 5*mib), iotest.ErrReader(unplugged))
	var discarded atomic.Bool
	r.onRequest(func(request *http.Request) { discarded.CompareAndSwap(false, request.Method == http.MethodDelete) })
	if _, err := r.PutTarStream(t.Context(), broken, o.PutOptions, client.Transfer{}); !errors.Is(err, unplugged) || discarded.Load() {
		t.Fatalf("discarded: %t, after: %v", discarded.Load(), err)
	}
	r.wantStored(must(r.PutTarStream(t.Context(), r.tarOf("dir"), o.PutOptions, client.Transfer{})), "dir")
}

func TestARefusedUploadLeavesNothing(t *testing.T) {
	r := newRig(t)
	r.photos("dir", 4, 0, 0)
	r.store.SetHook(func(_ context.Context, call stripetest.Call) error {
		if call.Op == stripetest.OpPut && r.store.Counters().Stripes > 0 {
			return fault.Quota.Errorf("the quota is used up")
		}
		return nil
	})
	if _, err := r.put(t.Context(), "dir", options(false)); !errors.Is(err, client.ErrRefused) {
		t.Fatal(err)
	}
	r.awaitStripes(0)
}

// Two ciphertexts under one key and nonce differ just where their plaintexts do.
func TestASourceThatChangesBetweenTriesGetsAnotherKey(t *testing.T) {
	for name, between := range map[string]func(*rig){
		"same process": func(*rig) {},
		"old copy of the gateway's disk": func(r *rig) {
			r.store.RollBackDrafts(3) // its start, and the first piece
			r.restart()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, o := newRig(t), options(true)
			r.write("file", 17*mib)
			r.killAfter(16*mib+mib/2, func(ctx context.Context) error { _, err := r.put(ctx, "file", o); return err })
			seen := r.store.Payloads()
			between(r)
			r.flip(r.path("file"), 12*mib)
			pin := r.mustPut("file", o)
			r.wantStored(pin, "file")
			for cid, payload := range r.store.Payloads() {
				for other, earlier := range seen {
					if cid != other && len(payload) > mib && bytes.Equal(payload[1000:1032], earlier[1000:1032]) {
						t.Errorf("%s and %s share a key stream", cid, other)
					}
				}
			}
			if len(seen) < 2 {
				t.Errorf("the first try stored %d pieces", len(seen))
			}
			r.awaitStripes(must(r.Check(t.Context(), pin.CID)).Stripes)
		})
	}
}

func TestLeftoversAreChecked(t *testing.T) {
	r := newRig(t)
	r.photos("dir", 0, 10, 1000)
	r.write("dir/z", 6*mib)
	dir, file := r.mustPut("dir", options(false)), r.mustPut("dir/z", options(false))
	cut := func(pin api.Pin) (hidden string) {
		r.check(os.RemoveAll(r.path("copy")))
		r.killAfter(5*mib, func(ctx context.Context) error { return r.get(ctx, pin, "copy", client.Transfer{}) })
		if _, err := os.Lstat(r.path("copy")); err == nil {
			t.Fatal("a broken restore has its name")
		}
		return must(filepath.Glob(r.path(".avidp2p-*.partial")))[0]
	}

	staged := cut(dir) + "/out/copy/"
	r.flip(staged+"z", 3*mib)
	r.flip(staged+"small/001", 999)
	r.check(os.Truncate(staged+"small/002", 500), os.Truncate(staged+"small/003", 1500), os.Chmod(staged+"small/004", 0o777),
		os.Rename(staged+"small/005", staged+"small/006"), os.Remove(staged+"small/007"), os.Symlink(r.path("dir/small/007"), staged+"small/007"),
		os.MkdirAll(staged+"stray/folder", 0o700), os.WriteFile(staged+"../stray", nil, 0o600))
	moved, _ := r.cost(func() { r.check(r.get(t.Context(), dir, "copy", client.Transfer{})) })
	r.atMost("fetched", moved, 3*mib+64<<10)
	r.wantSame("copy", "dir")

	r.flip(cut(file)+"/file", 2*mib)
	moved, _ = r.cost(func() { r.check(r.get(t.Context(), file, "copy", client.Transfer{})) })
	r.atMost("fetched", moved, 4*mib+64<<10)
	r.wantSame("copy", "dir/z")

	cut(file) // of another object, for the same place
	r.flip(r.path("dir/z"), 0)
	r.check(r.get(t.Context(), r.mustPut("dir/z", options(false)), "copy", client.Transfer{}))
	r.wantSame("copy", "dir/z")
	if left := must(os.ReadDir(r.dir)); len(left) != 2 {
		t.Errorf("left behind: %v", left)
	}
}

func TestAnIncompleteRestoreIsCompletedFromWhatItHas(t *testing.T) {
	r := newRig(t)
	r.photos("dir", 3, 3, 1000)
	r.write("dir/long", 9*mib)
	pin := r.mustPut("dir", options(false))
	long := must(os.ReadFile(r.path("dir/long")))
	for cid, payload := range r.store.Payloads() {
		if bytes.HasSuffix(long, payload) {
			r.store.SetHook(func(_ context.Context, call stripetest.Call) error {
				if call.CID == cid {
					return fault.Unavailable.Errorf("too few seats have it")
				}
				return nil
			})
		}
	}
	incomplete, ok := errors.AsType[*client.IncompleteError](r.get(t.Context(), pin, "copy", client.Transfer{}))
	if !ok || len(incomplete.Missing) != 1 || incomplete.Missing[0].Path != "long" {
		t.Fatalf("%+v", incomplete)
	}
	before := describe(incomplete.Dir)
	if _, there := before["/long"]; there || len(before) != 9 {
		t.Errorf("the incomplete folder holds %q", before)
	}
	r.store.SetHook(nil)
	moved, _ := r.cost(func() { r.check(r.get(t.Context(), pin, "copy", client.Transfer{})) })
	r.atMost("fetched", moved, 9*mib+64<<10)
	r.wantSame("copy", "dir")
	if after := describe(incomplete.Dir); fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("the incomplete folder has become %q", after)
	}
}

func TestALogThatGrowsIsStoredAsItWas(t *testing.T) {
	r, o := newRig(t), options(false)
	r.write("dir/log", 20*mib)
	want := must(os.ReadFile(r.path("dir/log")))
	var said string
	o.Log = func(message string) { said += message }
	r.after(mib, func() {
		log := must(os.OpenFile(r.path("dir/log"), os.O_WRONLY|os.O_APPEND, 0))
		must(log.WriteString("one more line\n"))
		log.Close()
	})
	got := must(readAll(r.Get(t.Context(), r.mustPut("dir", o).CID+"/log")))
	if !bytes.Equal(got, want) || !bytes.Contains([]byte(said), []byte(tree.ErrGrown.Error())) {
		t.Errorf("%d bytes are stored, and it said %q", len(got), said)
	}
}
