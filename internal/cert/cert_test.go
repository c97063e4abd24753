package cert

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/avidp2p/avidp2p/api"
	"github.com/avidp2p/avidp2p/avid"
	"github.com/avidp2p/avidp2p/encoding"
	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/object"
	"github.com/avidp2p/avidp2p/internal/sign"
	"github.com/avidp2p/avidp2p/internal/stripe"
	"github.com/avidp2p/avidp2p/internal/swarm"
	"github.com/avidp2p/avidp2p/internal/testing/stripetest"
	"github.com/avidp2p/avidp2p/internal/tree"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func key(name string) ed25519.PrivateKey {
	return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%32s", name))
}

// world is a swarm of six nodes in groups of four, whose last three seats sign.
type world struct {
	testing.TB
	swarm   *swarm.Descriptor
	keys    map[sign.PublicKey]ed25519.PrivateKey
	store   *stripetest.Store
	objects *object.Service
}

func newWorld(t testing.TB, name string) *world {
	w := &world{TB: t, keys: map[sign.PublicKey]ed25519.PrivateKey{}, store: stripetest.New(4)}
	genesis := swarm.Genesis{Seats: 4, Groups: 4, Level: 1}
	for i := range 6 {
		k := key(fmt.Sprint(name, i))
		w.keys[sign.Public(k)] = k
		genesis.Members = append(genesis.Members, swarm.Member{Node: sign.Public(k), Name: fmt.Sprint("node", i)})
	}
	draft := must(swarm.New(key(name), genesis)).Draft()
	draft.SetMember(swarm.Member{Node: sign.Public(key("reader")), Name: "reader", Role: swarm.RoleReader})
	w.swarm = must(draft.Sign(key(name)))
	w.objects = must(object.New(w.store, object.Options{Identity: must(age.GenerateX25519Identity()).String()}))
	w.store.SignWith(func(id avid.Instance) []avid.Receipt {
		return []avid.Receipt{w.sign(3, avid.Done, id), w.sign(1, avid.Done, id), w.sign(2, avid.Done, id)}
	})
	return w
}

func (w *world) sign(seat int, claim avid.Claim, id avid.Instance) avid.Receipt {
	group := avid.Group{Swarm: w.swarm.ID(), Seats: w.swarm.Group(w.swarm.Active().GroupOf(id.CID)).Seats}
	return group.Sign(w.keys[group.Seats[seat]], seat, claim, id)
}

func (w *world) putTree(encrypt bool, sizes ...int) stripe.Pin {
	var archive bytes.Buffer
	out := tree.NewWriter(&archive)
	for i, size := range sizes {
		must(0, out.Add(tree.Entry{Path: fmt.Sprint(i), Size: int64(size), ModTime: time.Unix(0, 0)}))
		must(out.Write(make([]byte, size)))
	}
	must(0, out.Close())
	return must(w.objects.PutTree(w.Context(), &archive, object.PutOptions{Encrypt: encrypt}))
}

func (w *world) certify(root kzgfree.CID) []byte {
	var out bytes.Buffer
	must(0, Write(w.Context(), &out, w.store, w.swarm, root))
	return out.Bytes()
}

func (w *world) wantInvalid(what string, certificate []byte, reason string) {
	w.Helper()
	if shown, err := Verify(bytes.NewReader(certificate), w.swarm.ID()); !fault.Invalid.Is(err) || !strings.Contains(err.Error(), reason) || shown != (api.Certified{}) {
		w.Errorf("%s: %+v, %v", what, shown, err)
	}
}

func TestEveryKindOfObject(t *testing.T) {
	large := 2*must(encoding.Choose(encoding.Standard, 4, 0)).StripeSize() + 1
	if testing.Short() {
		large = 1 << 20
	}
	put := func(size int, o object.PutOptions) func(*world) stripe.Pin {
		return func(w *world) stripe.Pin {
			return must(w.objects.Put(t.Context(), bytes.NewReader(make([]byte, size)), o))
		}
	}
	for name, store := range map[string]func(*world) stripe.Pin{
		"empty":               put(0, object.PutOptions{}),
		"repeated stripes":    put(large, object.PutOptions{Class: encoding.Compact}),
		"encrypted":           put(100, object.PutOptions{Encrypt: true, Class: encoding.Regenerating}),
		"directory":           func(w *world) stripe.Pin { return w.putTree(false, 5, 1<<20, 1<<20, large) },
		"encrypted directory": func(w *world) stripe.Pin { return w.putTree(true, 5, 1<<20) },
	} {
		w := newWorld(t, "a")
		pin := store(w)
		want := api.Certified{
			CID: pin.Root.String(), Swarm: w.swarm.ID().String(), Epoch: 2, Stripes: w.store.Counters().Stripes, Size: pin.Size,
			Seats: 4, Signers: 3, Directory: strings.Contains(name, "directory"), Encrypted: strings.Contains(name, "encrypted"),
		}
		if got, err := Verify(bytes.NewReader(w.certify(pin.Root)), w.swarm.ID()); err != nil || got != want {
			t.Errorf("%s: %v\n got %+v\nwant %+v", name, err, got, want)
		}
	}
}

func TestCertificatesVerifyAtEveryLevel(t *testing.T) {
	w := newWorld(t, "a")
	root := w.putTree(false, 5).Root
	before := w.certify(root)
	draft := w.swarm.Draft()
	draft.Level = swarm.NewestLevel
	w.swarm = must(draft.Sign(key("a")))
	for epoch, certificate := range map[uint64][]byte{2: before, 3: w.certify(root)} {
		if got, err := Verify(bytes.NewReader(certificate), w.swarm.ID()); err != nil || got.Epoch != epoch {
			t.Errorf("epoch %d: %+v, %v", epoch, got, err)
		}
	}
}

func TestEveryGenerationIsCertified(t *testing.T) {
	w := newWorld(t, "a")
	change := func(edit func(*swarm.Draft)) {
		draft := w.swarm.Draft()
		edit(draft)
		w.swarm = must(draft.Sign(key("a")))
	}
	put := func(data string) kzgfree.CID {
		return must(w.objects.Put(t.Context(), strings.NewReader(data), object.PutOptions{})).Root
	}
	old := put("old")
	before := w.certify(old)
	change(func(d *swarm.Draft) { d.Level = swarm.NewestLevel })
	change(func(d *swarm.Draft) { must(0, d.Grow(6, func(sign.PublicKey) bool { return true })) })
	change(func(d *swarm.Draft) { d.SetStage(1, swarm.Inheriting) })
	change(func(d *swarm.Draft) { d.SetStage(1, swarm.Opened) })
	w.store.Grow(6)
	young := put("new")
	type ref struct {
		_      struct{} `cbor:",toarray"`
		CID    kzgfree.CID
		Length int64
	}
	both := codec.Marshal(struct {
		Version  int   `cbor:"v"`
		Height   int   `cbor:"height"`
		Children []ref `cbor:"children"`
	}{1, 1, []ref{{CID: old, Length: 3}, {CID: young, Length: 3}}})
	mixed := must(must(w.store.Begin(t.Context(), time.Time{})).Put(t.Context(), must(w.objects.Code(0, 0)), kzgfree.Index, both))
	seats := map[kzgfree.CID]int{old: 4, young: 6, mixed: 4}
	w.store.SignWith(func(id avid.Instance) (receipts []avid.Receipt) {
		gen, _ := w.swarm.GenerationFor(map[bool]int{true: 4, false: 6}[id.CID == old])
		group := avid.Group{Swarm: w.swarm.ID(), Seats: w.swarm.Group(gen.GroupOf(id.CID)).Seats}
		for seat := range gen.Thresholds().Quorum {
			receipts = append(receipts, group.Sign(w.keys[group.Seats[seat]], seat, avid.Done, id))
		}
		return receipts
	})
	want := func(certificate []byte, seats int) {
		t.Helper()
		if got, err := Verify(bytes.NewReader(certificate), w.swarm.ID()); err != nil || got.Seats != seats || got.Signers != encoding.Quorum(seats) {
			t.Errorf("want %d seats: %+v, %v", seats, got, err)
		}
	}
	for root, n := range seats {
		want(w.certify(root), n)
	}
	short := parse(w.certify(young))
	short.stripe().Done = short.stripe().Done[:3]
	w.wantInvalid("the old generation's quorum", short.bytes(), "3 of the 5")

	change(func(d *swarm.Draft) { d.SetStage(0, swarm.Closed) })
	change(func(d *swarm.Draft) { d.Retire(0) })
	want(before, 4)
	want(w.certify(young), 6)
	late := parse(before)
	late.Lineage = w.swarm.Lineage()
	w.wantInvalid("an epoch without its generation", late.bytes(), "no group of so many")
}

func TestEveryByteCounts(t *testing.T) {
	w := newWorld(t, "a")
	good := w.certify(w.putTree(false, 5).Root)
	step := 1
	if testing.Short() {
		step = 37
	}
	for i := 0; i < len(good); i += step {
		changed := bytes.Clone(good)
		changed[i] ^= 1 << (i % 8)
		w.wantInvalid(fmt.Sprint("a change at ", i), changed, "")
		if i%7 == 0 {
			w.wantInvalid(fmt.Sprint("a cut at ", i), good[:i], "")
		}
	}
	w.wantInvalid("one more byte", append(good, 0), "cut short")
}

// parsed is a certificate taken apart.
type parsed struct {
	opening
	parts []part
}

func parse(certificate []byte) (p parsed) {
	r := bytes.NewReader(certificate[len(magic):])
	p.opening = must(codec.Unmarshal[opening](must(readFrame(r, maxOpeningBytes)), maxOpeningBytes))
	for r.Len() > 0 {
		p.parts = append(p.parts, must(codec.Unmarshal[part](must(readFrame(r, maxPartBytes)), maxPartBytes)))
	}
	return p
}

func (p parsed) bytes() []byte {
	out := appendFrame([]byte(magic), p.opening)
	for _, part := range p.parts {
		out = appendFrame(out, part)
	}
	return out
}

func (p parsed) stripe() *signedStripe {
	return p.parts[slices.IndexFunc(p.parts, func(p part) bool { return p.Stripe != nil })].Stripe
}

func (p parsed) list() *list {
	return p.parts[slices.IndexFunc(p.parts, func(p part) bool { return p.List != nil })].List
}

func TestForgeries(t *testing.T) {
	w, foreign := newWorld(t, "a"), newWorld(t, "b")
	root, otherRoot := w.putTree(false, 5, 1<<20).Root, w.putTree(false, 6).Root
	good, other := w.certify(root), parse(w.certify(otherRoot))
	foreign.putTree(false, 5, 1<<20)
	elsewhere := parse(foreign.certify(root))
	for name, c := range map[string]struct {
		change func(*parsed)
		reason string
	}{
		"too few seats":      {func(p *parsed) { p.stripe().Done = p.stripe().Done[1:] }, "2 of the 3"},
		"one seat twice":     {func(p *parsed) { p.stripe().Done[1] = p.stripe().Done[0] }, "repeated"},
		"another seat's":     {func(p *parsed) { p.stripe().Done[0].Receipt.Seat = 0 }, "signature"},
		"no such seat":       {func(p *parsed) { p.stripe().Done[2].Receipt.Seat = 4 }, "signature"},
		"another stripe's":   {func(p *parsed) { p.stripe().Done = other.stripe().Done }, "signature"},
		"another swarm's":    {func(p *parsed) { p.parts = elsewhere.parts }, "signature"},
		"another swarm":      {func(p *parsed) { *p = elsewhere }, "another swarm"},
		"another descriptor": {func(p *parsed) { p.Lineage[1], p.parts = elsewhere.Lineage[1], elsewhere.parts }, "admin key"},
		"another root":       {func(p *parsed) { p.Root = otherRoot }, "no signatures"},
		"another list":       {func(p *parsed) { p.list().Payload = other.list().Payload }, "changed"},
		"a stripe too many":  {func(p *parsed) { p.parts = append(p.parts, part{Stripe: other.stripe()}) }, "more than"},
		"a list too many":    {func(p *parsed) { p.parts = append(p.parts, part{List: other.list()}) }, "more than"},
		"a part twice":       {func(p *parsed) { p.parts = append(p.parts, p.parts[0]) }, "twice"},
		"an empty part":      {func(p *parsed) { p.parts = append(p.parts, part{}) }, "neither"},
		"a later version":    {func(p *parsed) { p.Version = 2 }, "version 2"},
		"ack instead of done": {func(p *parsed) {
			s := p.stripe()
			s.Done[0].Receipt = w.sign(1, avid.Ack, avid.Instance{CID: kzgfree.CIDOf(s.Header), Pin: s.Done[0].Pin})
		}, "signature"},
	} {
		p := parse(good)
		c.change(&p)
		w.wantInvalid(name, p.bytes(), c.reason)
	}
	for i := range parse(good).parts {
		p := parse(good)
		p.parts = slices.Delete(p.parts, i, i+1)
		w.wantInvalid(fmt.Sprint("without part ", i), p.bytes(), "stripe")
	}
	must(Verify(bytes.NewReader(parse(good).bytes()), w.swarm.ID()))
}

func TestNoCertificateWithoutEveryStripe(t *testing.T) {
	w := newWorld(t, "a")
	root := w.putTree(false, 5).Root
	try := func(d *swarm.Descriptor, root kzgfree.CID, want fault.Kind) {
		t.Helper()
		var out bytes.Buffer
		if err := Write(t.Context(), &out, w.store, d, root); !want.Is(err) || out.Len() > 0 {
			t.Errorf("%d bytes and %v, want %v", out.Len(), err, want)
		}
	}
	try(w.swarm, kzgfree.CID{1}, fault.NotFound)
	try(newWorld(t, "b").swarm, root, fault.Unavailable)
	for cid := range w.store.Payloads() {
		if cid != root {
			w.store.Drop(cid)
		}
	}
	try(w.swarm, root, fault.Invalid)
}

// counter counts writes, and fails them if it has an error.
type counter struct {
	bytes.Buffer
	writes int
	err    error
}

func (c *counter) Write(p []byte) (int, error) {
	c.writes++
	n, _ := c.Buffer.Write(p)
	return n, c.err
}

func TestALongCertificateIsStreamed(t *testing.T) {
	w := newWorld(t, "a")
	code, up := must(encoding.Choose(encoding.Standard, 4, 0)), must(w.store.Begin(t.Context(), time.Time{}))
	type child struct {
		_      struct{} `cbor:",toarray"`
		CID    kzgfree.CID
		Length int
	}
	var children []child
	for i := range 500 {
		children = append(children, child{CID: must(up.Put(t.Context(), code, kzgfree.Data, fmt.Appendf(nil, "%03d", i))), Length: 3})
	}
	root := must(up.Put(t.Context(), code, kzgfree.Index, codec.Marshal(map[string]any{"v": 1, "height": 1, "children": children})))
	out := new(counter)
	must(0, Write(t.Context(), out, w.store, w.swarm, root))
	t.Logf("%d bytes a stripe", out.Len()/501)
	if shown := must(Verify(out, w.swarm.ID())); shown.Stripes != 501 || shown.Size != 1500 || out.writes < 2 {
		t.Errorf("%+v in %d writes", shown, out.writes)
	}
	if err := Write(t.Context(), &counter{err: io.ErrClosedPipe}, w.store, w.swarm, root); !errors.Is(err, io.ErrClosedPipe) {
		t.Error(err)
	}
}

var vector = api.Certified{
	CID: "bafyr4ia7gbwm6ix7jnlfulz36jwl2sozw5zonlwsv34mfkbbi2tdzeboi4", Swarm: "aajdgj2l7k3hex5txf7pexg4e7okct6sdm6pr3novpxo2n24kysq",
	Epoch: 2, Stripes: 5, Size: 5 + 1<<20, Seats: 4, Signers: 3, Directory: true,
}

func readVector() ([]byte, sign.SwarmID) {
	return must(os.ReadFile("testdata/directory.cert")), must(sign.Parse("swarm id", vector.Swarm))
}

func TestVector(t *testing.T) {
	certificate, id := readVector()
	if got, err := Verify(bytes.NewReader(certificate), id); err != nil || got != vector {
		t.Fatalf("%+v, %v", got, err)
	}
}

func FuzzVerify(f *testing.F) {
	certificate, id := readVector()
	f.Add(certificate)
	f.Fuzz(func(t *testing.T, data []byte) {
		// The sample also holds the certificate of each part of its directory.
		if got, err := Verify(bytes.NewReader(data), id); err != nil && !fault.Invalid.Is(err) || err == nil && got.Directory && got.CID != vector.CID {
			t.Fatalf("%+v, %v", got, err)
		}
	})
}
