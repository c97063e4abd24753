package object

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// recoded copies an object under a pin that stays open.
func recoded(t testing.TB, s *Service, root kzgfree.CID, class encoding.Class) stripe.Label {
	t.Helper()
	code, there, err := s.Target(t.Context(), root, class, 0)
	if err != nil || there {
		t.Fatalf("there already: %v, %v", there, err)
	}
	label, err := s.Recode(t.Context(), must(s.store.Begin(t.Context(), time.Time{})), root, RecodeOptions{Code: code})
	check(t, err)
	if _, there, err := s.Target(t.Context(), label.Root, class, 0); err != nil || !there {
		t.Fatalf("the copy is not in its code: %v", err)
	}
	return label
}

func TestRecodeGivesWhatAPutGives(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		size, seats int
		from, to    encoding.Class
	}{
		{0, 7, encoding.Standard, 0}, {1, 10, encoding.Regenerating, 0}, {70_000, 4, encoding.Standard, encoding.Compact},
		{2*stripeSize + 5, 7, encoding.Compact, 0},
	} {
		s, store := newService()
		data := random(1, c.size)
		old := put(t, s, data, PutOptions{Class: c.from})
		if c.seats > 4 {
			store.Grow(c.seats)
		}
		before := store.Counters()
		label := recoded(t, another(store, ""), old.Root, c.to) // which trusts no stripe, and has no key
		after := store.Counters()
		if read, most := after.FetchedBytes-before.FetchedBytes, int64(2*c.size+2000); read > most || read < int64(2*c.size) {
			t.Errorf("%+v: read %d bytes, want two reads", c, read)
		}
		if fresh := put(t, s, data, PutOptions{Class: label.Class}); fresh.Label != label || store.Counters().PutBytes != after.PutBytes {
			t.Errorf("%+v: got %+v, and a put %+v", c, label, fresh.Label)
		}
		wantIdle(t, s)
	}
}

func TestRecodeDirectories(t *testing.T) {
	t.Parallel()
	large := random(2, ownObjectBytes+1)
	archive := tarOf(dir("d"), file("d/large", large), file("small", random(3, 999)), file("same", large), file("other", random(4, ownObjectBytes)), link("l", "small"))
	for _, archive := range [][]byte{archive, tarOf(dir("empty"))} {
		for _, encrypt := range []bool{false, true} {
			s, store := newService()
			old := putTree(t, s, archive, encrypt)
			store.Grow(7)
			label := recoded(t, another(store, ""), old.CID, 0)
			must(s.PinRemove(t.Context(), old.CID))
			if !store.Retire(4) {
				t.Fatal("the old generation is still in use")
			}
			wantTar(t, must(s.Open(t.Context(), label.Root)), archive)
			if !encrypt && putTree(t, s, archive, false).CID != label.Root {
				t.Error("a put gives another CID")
			}
		}
	}
}

func TestRecodeMixedGenerations(t *testing.T) {
	t.Parallel()
	s, store := newService()
	data := random(5, 3000)
	first := putSmall(s, data[:1000], false, 1000, 2)
	store.Grow(7)
	second := putSmall(s, data[1000:], false, 2000, 2)
	list := codec.Marshal(index{Version: indexVersion, Height: 1, Children: []ref{{CID: first, Length: 1000}, {CID: second, Length: 2000}}})
	mixed := must(must(store.Begin(t.Context(), time.Time{})).Put(t.Context(), must(s.Code(0, 0)), kzgfree.Index, list))
	wantBytes(t, s, mixed, data)
	if label := recoded(t, s, mixed, 0); label.Root != put(t, s, data, PutOptions{}).Root {
		t.Error("a put gives another CID")
	}
}

// A reader skips the tags of its own writer's ciphertext.
func TestRecodeDoesNotVouchForForeignCiphertext(t *testing.T) {
	t.Parallel()
	owner, store := newService()
	old := put(t, owner, random(6, 200_000), PutOptions{Encrypt: true})
	store.Grow(7)
	for s, own := range map[*Service]bool{owner: true, another(store, testKey): false} {
		root := recoded(t, s, old.Root, 0).Root
		if got := s.store.Wrote(t.Context(), must(store.Header(t.Context(), root))); got != own {
			t.Errorf("Wrote is %v, want %v", got, own)
		}
		wantBytes(t, s, root, random(6, 200_000))
	}
}

// flipping changes what is read of stripes on 7 seats.
type flipping struct{ *stripetest.Store }

func (f flipping) Read(ctx context.Context, h *kzgfree.Header, offset, length int) (*pool.Buffer, error) {
	buf, err := f.Store.Read(ctx, h, offset, length)
	if err == nil && h.Seats() == 7 {
		buf.B[length/2] ^= 1
	}
	return buf, err
}

func TestRecodeFails(t *testing.T) {
	t.Parallel()
	s, store := newService()
	data := random(7, 9000)
	root := putSmall(s, data, false, 1000, 3)
	store.Grow(7)
	o := RecodeOptions{Code: must(s.Code(0, 0))}
	try := func(s *Service, o RecodeOptions) (stripe.Label, error) {
		up := must(store.Twin().Begin(t.Context(), time.Time{}))
		defer up.Abort()
		return s.Recode(t.Context(), up, root, o)
	}
	_, err := try(must(New(flipping{store}, Options{})), o)
	wantKind(t, err, fault.Invalid)

	for n := int64(1); ; n++ {
		gateway := store.Twin()
		s, reached := must(New(gateway, Options{})), failNth(gateway, n)
		_, err := try(s, o)
		if wantIdle(t, s); !reached() {
			check(t, err)
			break
		}
		wantKind(t, err, fault.Unavailable)
	}

	var paced atomic.Int64
	stop := errors.New("stop")
	o.Pace = func(_ context.Context, bytes int) error {
		if paced.Add(int64(bytes)) > int64(len(data))+2000 {
			return stop
		}
		return nil
	}
	if _, err := try(s, o); err != nil || paced.Load() != int64(len(data)) {
		t.Errorf("paced %d bytes: %v", paced.Load(), err)
	}
	if _, err := try(s, o); !errors.Is(err, stop) {
		t.Errorf("got %v", err)
	}
}

func TestCodeFor(t *testing.T) {
	t.Parallel()
	regenerating := func(seats, needed int) encoding.Code {
		return must(encoding.NewCode(encoding.Regenerating, seats, needed))
	}
	for _, c := range []struct {
		old   encoding.Code
		seats int
		class encoding.Class
		gamma float64
		want  string
	}{
		{code4, 7, 0, 0, "standard 5/7"},
		{code4, 7, encoding.Compact, 0, "compact 5/7"},
		{code4, 7, 0, 2.33, "regenerating 3/7"},
		{regenerating(4, 2), 10, 0, 0, "regenerating 6/10"},
		{regenerating(4, 1), 8, 0, 0, "regenerating 2/8"},
		{regenerating(7, 3), 7, encoding.Regenerating, 0, "regenerating 3/7"},
		{regenerating(7, 3), 10, 0, 0, "regenerating 4/10"},
		{regenerating(7, 4), 31, 0, 0, "regenerating 14/31"},
		{regenerating(7, 4), 100, 0, 0, "compact 67/100"},
	} {
		code := must(must(New(stripetest.New(c.seats), Options{})).CodeFor(c.old, c.class, c.gamma))
		if got := fmt.Sprintf("%v %d/%d", code.Class(), code.Needed(), code.Seats()); got != c.want {
			t.Errorf("got %s, want %s", got, c.want)
		}
	}
}

// The stripes of one generation may be longer than all of another's, whichever is the older.
func TestBudgetFitsEveryGeneration(t *testing.T) {
	t.Parallel()
	store := stripetest.New(4)
	early, reader := must(New(store, Options{Memory: 1})), must(New(store.Twin(), Options{Memory: 1}))
	limit := early.budget.stripe()
	store.Grow(17)
	code := must(early.Code(encoding.Compact, 0))
	if code.StripeSize() <= limit {
		t.Fatalf("stripes of %d bytes fit as it is", code.StripeSize())
	}
	data := bytes.Repeat([]byte{1}, code.StripeSize()+1)
	wantBytes(t, reader, put(t, early, data, PutOptions{Class: encoding.Compact}).Root, data)
}
