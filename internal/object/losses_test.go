package object

import (
	"archive/tar"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	"github.com/avidp2p/avidp2p/internal/tree"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// stripesOf returns the data stripes of a part of a directory, in order.
func stripesOf(t *testing.T, b *blob) (cids []kzgfree.CID) {
	for offset := int64(0); offset < b.top.Length; {
		at := must(b.leafAt(t.Context(), offset))
		cids, offset = append(cids, at.CID), offset+at.Length
	}
	return cids
}

// salvage reads a directory through a new gateway with a hook. It fails the test if
// a file is wrong, or is neither there nor named, and returns the paths of the notices.
func salvage(t *testing.T, store *stripetest.Store, root kzgfree.CID, members []member, hook stripetest.Hook) (files int, missing []string) {
	t.Helper()
	twin := store.Twin()
	o := must(must(New(twin, Options{Identity: testKey})).Open(t.Context(), root))
	twin.SetHook(hook)
	var out bytes.Buffer
	check(t, o.WritePartialTar(t.Context(), &out))
	wantIdle(t, o.s)
	got, named := map[string][]byte{}, map[string]bool{}
	for _, m := range membersOf(out.Bytes()) {
		if m.Missing != nil {
			delete(got, m.Path)
			missing, named[m.Path] = append(missing, m.Path), true
		} else if m.Mode.IsRegular() {
			got[m.Path] = m.data
		}
	}
	for _, want := range members {
		folder, _ := tree.Split(want.Path)
		if data, ok := got[want.Path]; ok && !bytes.Equal(data, want.data) || !ok && !named[want.Path] && !named[folder] {
			t.Fatalf("%.20s is wrong, or missing without a word", want.Path)
		}
	}
	return len(got), missing
}

// lose fails the reads of some stripes, and counts those that a node would wait for.
func lose(err error, waits *atomic.Int64, lost ...kzgfree.CID) stripetest.Hook {
	return func(ctx context.Context, call stripetest.Call) error {
		if call.Op != stripetest.OpRead || !slices.Contains(lost, call.CID) {
			return nil
		}
		if stripe.MayRetry(ctx) {
			waits.Add(1)
		}
		return err
	}
}

func TestALostStripeOfThePackCostsOnlyItsFiles(t *testing.T) {
	const fileBytes = 4000 // so that the files take several batches
	var members []member
	for contents := range slices.Chunk(random(1, 2*stripeSize+100*fileBytes), fileBytes) {
		members = append(members, file(fmt.Sprintf("%05d", len(members)), contents))
	}
	for _, encrypt := range []bool{false, true} {
		s, store := newService()
		o := putTree(t, s, tarOf(members...), encrypt)
		pack := stripesOf(t, o.part(*o.dir.Pack))
		for i, held := range []int{stripeSize / fileBytes, stripeSize / fileBytes, 100} {
			if encrypt && i == 0 {
				held = len(members) // it has the pack's key
			}
			var waits atomic.Int64
			_, missing := salvage(t, store, o.CID, members, lose(errDown, &waits, pack[i]))
			if len(missing) < held-1 || len(missing) > held+2*ageChunkBytes/fileBytes || waits.Load() > 2 {
				t.Errorf("encrypt=%v: stripe %d with %d files cost %d files and %d waits", encrypt, i, held, len(missing), waits.Load())
			}
		}
	}
}

func largeMembers(count int) (members []member) {
	for i := range count {
		members = append(members, file(fmt.Sprintf("%02d", i), random(byte(i), ownObjectBytes)))
	}
	return members
}

func stripesOfFile(t *testing.T, o *Object, path string) []kzgfree.CID {
	return stripesOf(t, must(o.Lookup(t.Context(), path)).blob)
}

func TestLostLargeFilesAreNamedWithoutAWaitForEach(t *testing.T) {
	members := append(largeMembers(3*maxInFlight), file("torn", random(99, stripeSize+1)), file("z", []byte("last")))
	s, store := newService()
	o := putTree(t, s, tarOf(members...), true)
	var lost []kzgfree.CID
	var want []string
	for _, m := range members[1 : len(members)-1] {
		stripes := stripesOfFile(t, o, m.Path)
		lost, want = append(lost, stripes[len(stripes)-1]), append(want, m.Path)
	}
	for _, err := range []error{errDown, fault.NotFound.Errorf("gone"), fault.Invalid.Errorf("no code word")} {
		var waits atomic.Int64
		files, missing := salvage(t, store, o.CID, members, lose(err, &waits, lost...))
		if files != 2 || !slices.Equal(missing, want) || fault.Unavailable.Is(err) && waits.Load() > maxInFlight {
			t.Errorf("%v: %d files after %d waits, and not %q", err, files, waits.Load(), missing)
		}
	}
}

func TestAnOutageDuringARestore(t *testing.T) {
	members := largeMembers(3 * maxInFlight)
	s, store := newService()
	o := putTree(t, s, tarOf(members...), false)
	first, trigger := stripesOfFile(t, o, "00")[0], stripesOfFile(t, o, "10")[0]
	for _, passes := range []bool{true, false} {
		var began, ended atomic.Bool
		var calls atomic.Int64
		files, _ := salvage(t, store, o.CID, members, func(ctx context.Context, call stripetest.Call) error {
			if call.CID == trigger {
				began.Store(true)
			}
			if began.Load() && passes && stripe.MayRetry(ctx) {
				ended.Store(true) // it ends while someone waits
			}
			if call.CID == first || began.Load() && !ended.Load() {
				calls.Add(1)
				return errDown
			}
			return nil
		})
		if passes && files != len(members)-1 || !passes && (files < 2 || calls.Load() > 2*maxInFlight+2) {
			t.Errorf("passes=%v: %d files, and %d calls that failed", passes, files, calls.Load())
		}
	}
}

func TestALostStripeOfTheListingCostsOnlyItsEntries(t *testing.T) {
	const perStripe = listingStripeBytes / 250
	for _, folders := range []int{1, 40} {
		var members []member
		for i := range 4 * perStripe {
			members = append(members, file(fmt.Sprintf("%d/%04d%s", i*folders/(4*perStripe), i, strings.Repeat("n", 230)), []byte{byte(i)}))
		}
		s, store := newService()
		o := putTree(t, s, tarOf(members...), folders > 1)
		listing := stripesOf(t, o.part(o.dir.Listing))
		files, missing := salvage(t, store, o.CID, members, lose(errDown, new(atomic.Int64), listing[1]))
		if len(missing) == 0 || files < len(members)-2*perStripe {
			t.Errorf("%d folders: %d of %d files, and notices for %q", folders, files, len(members), missing)
		}
	}
}

func TestAFailedTarEndsWithinAFile(t *testing.T) {
	s, store := newService()
	o := putTree(t, s, tarOf(largeMembers(2)...), false)
	store.Drop(stripesOfFile(t, o, "01")[0])
	var out bytes.Buffer
	wantKind(t, must(another(store, "").Open(t.Context(), o.CID)).WriteTar(t.Context(), &out), fault.Invalid)
	for in := tar.NewReader(&out); ; {
		if _, err := in.Next(); errors.Is(err, io.ErrUnexpectedEOF) {
			return
		} else if err != nil {
			t.Fatalf("a common reader ends with %v", err)
		}
	}
}

func TestAFileThatAnUploadTakesBackIsNotStored(t *testing.T) {
	kept := []member{file("a", random(1, ownObjectBytes)), file("z", random(2, ownObjectBytes))}
	var stream bytes.Buffer
	w := tree.NewWriter(&stream)
	for _, m := range kept {
		check(t, w.Add(m.Entry))
		must(w.Write(m.data))
		check(t, w.Add(tree.Entry{Path: "torn after " + m.Path, Size: 2 * ownObjectBytes}))
		must(w.Write([]byte("the start")))
		check(t, w.AddMissing("torn after "+m.Path, fs.ErrClosed))
	}
	check(t, w.Close())
	s, _ := newService()
	if got, want := putTree(t, s, stream.Bytes(), false), putTree(t, s, tarOf(kept...), false); got.CID != want.CID {
		t.Errorf("the directory has %d bytes, and differs from one without those files", got.Size)
	}
	wantIdle(t, s)
}
