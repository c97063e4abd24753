package client_test

import (
	"archive/tar"
	"bytes"
	"context"
	"io"
	"net/http"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/client"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/tree"
)

func (r *rig) tarOf(name string) io.Reader {
	var stream bytes.Buffer
	r.check(tree.Pack(r.Context(), &stream, r.path(name), tree.Filter{}, func(err error) { r.Error(err) }))
	return &stream
}

func TestAPlainCIDIsTheSameInPieces(t *testing.T) {
	r, o := newRig(t), options(false)
	r.photos("dir", 1, 10, mib-1)
	r.write("dir/empty", 0)
	r.write("dir/long \xff", 9*mib)
	r.check(os.Symlink("nowhere", r.path("dir/link")), os.Mkdir(r.path("dir/void"), 0o750))
	if pieces, whole := r.mustPut("dir", o), must(r.PutTar(t.Context(), r.tarOf("dir"), o.PutOptions)); pieces.CID != whole.CID || pieces.Size != whole.Size {
		t.Errorf("a folder is %+v in pieces, and %+v as a stream", pieces, whole)
	}
	if pieces, whole := r.mustPut("dir/long \xff", o), must(r.Put(t.Context(), must(os.Open(r.path("dir/long \xff"))), o.PutOptions)); pieces.CID != whole.CID {
		t.Errorf("a file is %s in pieces, and %s as a stream", pieces.CID, whole.CID)
	}

	var stream bytes.Buffer
	w := tar.NewWriter(&stream)
	for _, h := range []tar.Header{{Name: "z/large", Size: mib}, {Name: "a", Size: 3}, {Name: "a", Size: 4}, {Name: "same", Typeflag: tar.TypeLink, Linkname: "z/large"}} {
		r.check(w.WriteHeader(&h))
		must(w.Write(random(int(h.Size))))
	}
	r.check(w.Close())
	pieces := must(r.PutTarStream(t.Context(), bytes.NewReader(stream.Bytes()), o.PutOptions, client.Transfer{}))
	if whole := must(r.PutTar(t.Context(), &stream, o.PutOptions)); pieces.CID != whole.CID {
		t.Errorf("an archive is %s in pieces, and %s as a stream", pieces.CID, whole.CID)
	}
}

func TestAFolderPutAgainCostsWhatChanged(t *testing.T) {
	plainAndEncrypted(t, func(r *rig, o client.PathOptions) {
		const slack, pack = 32 << 10, 20 * 10_000
		r.photos("dir", 6, 20, 10_000)
		older := []api.Pin{r.mustPut("dir", o)}
		again := func(what string, most int64) {
			r.Helper()
			r.serve(r.store.Twin()) // another of the writer's machines
			var pin api.Pin
			moved, stored := r.cost(func() { pin = r.mustPut("dir", o) })
			r.atMost(what+", sent", moved, most+slack)
			r.atMost(what+", stored", stored, most+slack)
			for _, old := range older {
				if old.CID != pin.CID { // else it has been replaced
					r.check(r.Unpin(r.Context(), old.Pin))
				}
			}
			older = []api.Pin{pin}
			r.wantStored(pin, "dir")
		}
		again("unchanged", 0)
		r.flip(r.path("dir/large/002"), mib-1)
		again("a large file changed under its old size and date", mib)
		r.flip(r.path("dir/small/019"), 0)
		again("a small one", pack)
		r.check(os.Rename(r.path("dir/large"), r.path("dir/moved")), os.Chmod(r.path("dir/small/000"), 0o640))
		again("moved", 0)
		r.wantNothingElse(older...)
	})
}

func TestAnEncryptedFileThatStartsAsBeforeIsNotSentFromItsStart(t *testing.T) {
	r, o := newRig(t), options(true)
	r.write("dir/film", 9*mib)
	first := r.mustPut("dir", o)
	r.flip(r.path("dir/film"), 9*mib-1)
	var second api.Pin
	moved, _ := r.cost(func() { second = r.mustPut("dir", o) })
	r.atMost("sent", moved, 2*mib)
	r.check(r.Unpin(t.Context(), first.Pin))
	r.wantStored(second, "dir")
	r.wantNothingElse(second)
}

func TestAVersionThatCameAsOneStreamIsUsedToo(t *testing.T) {
	r, o := newRig(t), options(true)
	r.photos("dir", 3, 5, 100_000)
	first := must(r.PutTar(t.Context(), r.tarOf("dir"), o.PutOptions))
	r.flip(r.path("dir/large/001"), 7)
	var second api.Pin
	moved, stored := r.cost(func() { second = r.mustPut("dir", o) })
	r.atMost("sent and stored", max(moved, stored), mib+32<<10)
	r.check(r.Unpin(t.Context(), first.Pin))
	r.wantStored(second, "dir")
}

func TestAVersionInAnotherClassOrUnderAnotherKeyIsNotUsed(t *testing.T) {
	r, o := newRig(t), options(true)
	r.photos("dir", 1, 0, 0)
	r.mustPut("dir", o)
	o.Class = "standard"
	if _, stored := r.cost(func() { r.mustPut("dir", o) }); stored < mib {
		t.Errorf("another class stored %d bytes", stored)
	}
	newKey := newRig(t).key
	r.key = newKey + "\n" + r.key
	r.serve(r.store.Twin())
	pin := r.mustPut("dir", o)
	r.key = newKey
	r.serve(r.store.Twin())
	r.wantStored(pin, "dir")
}

func TestAPutOutlivesTheVersionThatItCountsOn(t *testing.T) {
	plainAndEncrypted(t, func(r *rig, o client.PathOptions) {
		r.photos("dir", 3, 5, 1000)
		first := r.mustPut("dir", o)
		r.flip(r.path("dir/large/000"), 0)
		prune := sync.OnceFunc(func() { r.check(r.store.Unpin(context.Background(), must(sign.Parse("pin", first.Pin)))) })
		r.onRequest(func(request *http.Request) {
			if request.Method == http.MethodPost && strings.HasPrefix(request.URL.Path, "/v1/uploads/") {
				prune()
			}
		})
		var second api.Pin
		moved, _ := r.cost(func() { second = r.mustPut("dir", o) })
		r.atMost("sent", moved, 3*mib+32<<10)
		r.wantStored(second, "dir")
		r.wantNothingElse(second)
	})
}

func TestAPutMendsAVersionThatHasLostAStripe(t *testing.T) {
	plainAndEncrypted(t, func(r *rig, o client.PathOptions) {
		r.photos("dir", 3, 5, 1000)
		r.mustPut("dir", o)
		for cid, payload := range r.store.Payloads() {
			if len(payload) >= mib {
				r.store.Drop(cid)
				break
			}
		}
		var pin api.Pin
		moved, _ := r.cost(func() { pin = r.mustPut("dir", o) })
		r.atMost("sent", moved, mib+32<<10)
		r.wantStored(pin, "dir")
	})
}

func TestTwoPutsOfOneFolderAtOnce(t *testing.T) {
	plainAndEncrypted(t, func(r *rig, o client.PathOptions) {
		r.photos("dir", 4, 5, 1000)
		var pins [2]api.Pin
		var errs [2]error
		var both sync.WaitGroup
		for i := range pins {
			both.Go(func() { pins[i], errs[i] = r.put(r.Context(), "dir", o) })
		}
		both.Wait()
		r.check(errs[:]...)
		r.wantStored(pins[0], "dir")
		r.wantStored(pins[1], "dir")
	})
}

func TestPutDirLeavesOutWhatItIsToldTo(t *testing.T) {
	r, o := newRig(t), options(false)
	r.photos("dir", 1, 2, 10)
	o.Exclude = []string{"large/", "000"}
	if pin := r.mustPut("dir", o); pin.Size != 10 {
		t.Errorf("%d bytes are pinned", pin.Size)
	}
}

func TestAnOlderGatewayGetsWholeStreams(t *testing.T) {
	r, o := newRig(t), options(true)
	r.onRequest(func(request *http.Request) {
		request.URL.Path = strings.NewReplacer("/v1/uploads", "/v1/unknown", "/v1/restores", "/v1/unknown").Replace(request.URL.Path)
	})
	r.photos("dir", 1, 2, 10)
	for _, name := range []string{"dir", "dir/large/000"} {
		r.check(r.get(t.Context(), r.mustPut(name, o), "copy", client.Transfer{}))
		r.wantSame("copy", name)
		r.check(os.RemoveAll(r.path("copy")))
	}
}
