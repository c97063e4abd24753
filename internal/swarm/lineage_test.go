package swarm

import (
	"bytes"
	"encoding/hex"
	"errors"
	"strings"
	"testing"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

func wantError(t *testing.T, err error, kind fault.Kind, text string) {
	t.Helper()
	if !kind.Is(err) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want a %s error with %q", err, kind, text)
	}
}

func TestDescriptorVector(t *testing.T) {
	d := create(t, Genesis{Seats: 4, Groups: 2, Level: 1, Public: true, Members: nodes(4)})
	d = edit(t, d, admin, func(r *Draft) {
		m := node(4)
		m.Zone, m.Capacity = "attic", 1<<40
		r.SetMember(m)
		r.Groups[1].Learners = []Learner{{Seat: 2, Node: m.Node}}
		r.Open = Open{Quota: 1 << 20, Cap: 1 << 30}
		r.Tickets = []Ticket{{Key: node(5).Node, Role: RoleWriter, Write: true, Quota: 5, Expires: 1 << 31}}
	})
	sum := blake3.Sum256(bytes.Join(d.Lineage(), nil))
	if got := d.ID().String() + " " + hex.EncodeToString(sum[:]); got != "6msheda7ti3lis3ydwuoxqaa4dsvmkn3vrp7yukrvtawmgftboga f9f695934d48d962112abd9a077f34bc81fa019020614c2ee2d4649ce0c837b5" {
		t.Fatal(got)
	}
	if w, ok := d.Writer(node(9).Writer); !ok || w != (Writer{Quota: 1 << 20}) || d.Open().Cap != 1<<30 {
		t.Errorf("an unlisted writer gets %+v, %v", w, ok)
	}
	if g := d.Active().GroupOf([32]byte{7: 3}); g != 1 {
		t.Errorf("got group %d", g)
	}
}

func TestLevelTwoVectors(t *testing.T) {
	g := Genesis{Seats: 4, Groups: 2, Members: nodes(4)}
	founded := create(t, g)
	g.Level = 1
	raised := edit(t, create(t, g), admin, func(r *Draft) { r.Level = 2 })
	for want, d := range map[string]*Descriptor{
		"c68de28388eb835dd2e7300292b9e088fdae98477aa0db15b102725ba40b6b78": founded,
		"1fa713d3c50904859c4df9dbd0db587f88e4c2c9d6f72c25a3abd93b585ecc8b": raised,
	} {
		sum := blake3.Sum256(bytes.Join(d.Lineage(), nil))
		if got := hex.EncodeToString(sum[:]); got != want {
			t.Errorf("%s: got %s", want, got)
		}
		if read, err := VerifyLineage(d.ID(), d.Lineage()); err != nil || read.Level() != 2 {
			t.Errorf("%s: %v", want, err)
		}
	}
}

func TestLevelOnlyRises(t *testing.T) {
	first := create(t, Genesis{Seats: 4, Level: 1, Members: nodes(4)})
	raised := edit(t, first, admin, func(r *Draft) { r.Level = 2 })
	later := edit(t, first, admin, func(r *Draft) { r.Skip = 9 })
	_, err := raised.Advance(later.Lineage()[1:])
	wantError(t, err, fault.Invalid, "lowers the format level")
	if later.Level() != 1 || !raised.Rivals(later) || !later.Rivals(raised) || raised.Rivals(first) || first.Rivals(later) {
		t.Error("a lower level at a later epoch is a rival, and nothing else here is")
	}
}

func TestLineageKeepsOnlyRotations(t *testing.T) {
	second := key("second")
	first := create(t, Genesis{Seats: 4, Members: nodes(4)})
	early := edit(t, first, admin, join(node(4)))
	rotated := edit(t, early, admin, func(r *Draft) { r.Admin = sign.Public(second) })
	last := edit(t, edit(t, rotated, second, join(node(5))), second, join(node(6)))
	if len(last.Lineage()) != 3 {
		t.Fatalf("the lineage has %d descriptors", len(last.Lineage()))
	}
	if got, err := VerifyLineage(first.ID(), last.Lineage()); err != nil || got.Hash() != last.Hash() {
		t.Fatal(err)
	}
	for _, behind := range []*Descriptor{first, early, rotated} {
		got, err := behind.Advance(last.Lineage()[behind.Anchors():])
		if err != nil || got.Epoch() != 5 || len(got.Lineage()) != 3 {
			t.Fatalf("from epoch %d: %v", behind.Epoch(), err)
		}
	}

	retired := edit(t, early, admin, func(r *Draft) { r.Skip = 100 })
	_, err := last.Advance(retired.Lineage()[1:])
	wantError(t, err, fault.Invalid, "not signed by this swarm's admin key")
	_, err = VerifyLineage(first.ID(), [][]byte{first.lineage[0], last.lineage[2]})
	wantError(t, err, fault.Invalid, "not signed by this swarm's admin key")
}

func TestRefusesForgedOlderAndForeignDescriptors(t *testing.T) {
	first := create(t, Genesis{Seats: 4, Members: nodes(4)})
	second := edit(t, first, admin, join(node(4)))
	third := edit(t, second, admin, join(node(5)))
	foreign := edit(t, create(t, Genesis{Seats: 4, Members: nodes(5)}), admin, func(r *Draft) { r.Skip = 9 })
	fork := edit(t, edit(t, first, admin, join(node(7))), admin, join(node(8)))
	resigned := func(signer string, change func(*body)) [][]byte {
		b := third.body
		change(&b)
		return [][]byte{signBody(key(signer), first.ID(), codec.Marshal(b))}
	}
	for want, rest := range map[string][][]byte{
		"not signed by":        resigned("intruder", func(b *body) { b.Admin = sign.Public(key("intruder")) }),
		"admin key":            foreign.Lineage()[1:],
		"not after epoch 2":    second.Lineage()[1:],
		"a different epoch 2":  fork.Lineage()[1:],
		"what was fixed":       resigned("admin", func(b *body) { b.Public = true }),
		"miscounts":            resigned("admin", func(b *body) { b.Era = 1 }),
		"distinct storage":     resigned("admin", func(b *body) { b.Members = b.Members[:3] }),
		"cannot have 3 bytes":  {{1, 2, 3}},
		"cannot grow by 0":     nil,
		"unknown format versi": resigned("admin", func(b *body) { b.Level = NewestLevel + 1 }),
	} {
		_, err := second.Advance(rest)
		wantError(t, err, fault.Invalid, want)
	}
	_, err := VerifyLineage(first.ID(), foreign.Lineage())
	wantError(t, err, fault.Invalid, "another swarm")

	signed := third.Lineage()[1]
	for i := 0; i < len(signed); i += 7 {
		damaged := bytes.Clone(signed)
		damaged[i] ^= 1
		if _, err := second.Advance([][]byte{damaged}); err == nil {
			t.Fatalf("accepted a flip in byte %d", i)
		}
	}
}

func TestRotationsStopBeforeTheLineageOverflows(t *testing.T) {
	d, signer := create(t, Genesis{Seats: 4, Groups: 1, Members: nodes(1)}), admin
	for {
		next := key(d.Admin().String())
		r := d.Draft()
		r.Admin = sign.Public(next)
		rotated, err := r.Sign(signer)
		if err != nil {
			wantError(t, err, fault.Malformed, "rotated as often")
			break
		}
		d, signer = rotated, next
	}
	d = edit(t, d, signer, join(node(1)))
	if _, err := VerifyLineage(d.ID(), d.Lineage()); err != nil || len(d.Lineage()) != MaxLineage {
		t.Fatalf("%d descriptors: %v", len(d.Lineage()), err)
	}
}

func TestSignKeepsThePromisesToStorage(t *testing.T) {
	d := edit(t, create(t, Genesis{Seats: 4, Groups: 2, Members: nodes(4)}), admin, func(r *Draft) {
		join(node(4), node(5))(r)
		r.Groups[0].Learners = []Learner{{0, node(4).Node}, {1, node(5).Node}}
	})
	for want, change := range map[string]func(*Draft){
		"2 seats change hands":   func(r *Draft) { r.Switch(0, 0); r.Switch(0, 1) },
		"from seat 1 to seat 3":  func(r *Draft) { r.Groups[0].Learners[1].Seat = 3 },
		"distinct storage":       func(r *Draft) { r.Groups[1].Learners = []Learner{{0, node(1).Node}} },
		"must be distinct":       func(r *Draft) { r.RemoveMember(node(2).Node) },
		"only a public swarm":    func(r *Draft) { r.Open = Open{Quota: 1, Cap: 1} },
		"bytes of printable tex": func(r *Draft) { r.Members[1].Name = "a\x1b[2J" },
	} {
		r := d.Draft()
		change(r)
		_, err := r.Sign(admin)
		wantError(t, err, fault.Malformed, want)
	}
	next := edit(t, d, admin, func(r *Draft) { r.Switch(0, 1) })
	if next.Group(0).View != 3 || next.Group(1).View != 1 || d.Group(0).Seats[1] != node(1).Node {
		t.Fatalf("views %d and %d", next.Group(0).View, next.Group(1).View)
	}
}

func TestNames(t *testing.T) {
	twin, impostor := node(1), node(2)
	twin.Name, impostor.Name = "NODE0", PeerID(node(3).Node)
	d := create(t, Genesis{Seats: 4, Members: []Member{node(0), twin, impostor, node(3)}})
	const pasted = " node0-2\n"
	for typed, want := range map[string]int{
		"node0": 0, strings.ToUpper(pasted): 1, PeerID(node(3).Node): 3, shortPeerID(twin.Node): 1,
		"/ip4/192.0.2.1/tcp/1/p2p/" + PeerID(twin.Node): 1,
	} {
		if m, err := d.Find(typed); err != nil || m.Node != node(want).Node {
			t.Errorf("%q: got %s, %v", typed, m.Name, err)
		}
	}
	_, err := d.Find("node9")
	wantError(t, err, fault.NotFound, "swarm ls")
	if id, name := PeerID(node(9).Node), d.Name(node(9).Node); !strings.HasPrefix(id, "12D3KooW") || !strings.HasSuffix(id, name[3:]) {
		t.Errorf("%s is called %s", id, name)
	}
}

// The fuzzer cannot forge a signature, so its bytes are signed for it.
func FuzzDescriptor(f *testing.F) {
	first := create(f, Genesis{Seats: 4, Groups: 2, Members: nodes(5)})
	f.Add(codec.Marshal(edit(f, first, admin, func(r *Draft) { leave(node(1))(r); r.Plan() }).body))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if _, err := VerifyLineage(first.ID(), [][]byte{raw}); err == nil {
			t.Fatal("accepted unsigned bytes")
		}
		d, err := first.Advance([][]byte{signBody(admin, first.ID(), bytes.Clone(raw))})
		if err != nil {
			if !fault.Invalid.Is(err) && !errors.Is(err, codec.ErrVersion) {
				t.Fatal(err)
			}
			return
		}
		if !bytes.Equal(codec.Marshal(d.body), raw) {
			t.Fatal("two encodings of one descriptor")
		}
		d.Draft().Plan()
	})
}
