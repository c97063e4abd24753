package swarm

import (
	"crypto/ed25519"
	"fmt"
	"slices"
	"testing"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/sign"
)

// fataler is what tests and property tests have in common.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func key(name string) ed25519.PrivateKey {
	seed := blake3.Sum256([]byte(name))
	return ed25519.NewKeyFromSeed(seed[:])
}

var admin = key("admin")

func node(i int) Member {
	name := fmt.Sprint("node", i)
	return Member{Node: blake3.Sum256([]byte(name)), Writer: blake3.Sum256([]byte(name + " writer")), Name: name, Role: RoleStorage}
}

func nodes(count int) (members []Member) {
	for i := range count {
		members = append(members, node(i))
	}
	return members
}

func create(t fataler, g Genesis) *Descriptor {
	t.Helper()
	d, err := New(admin, g)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return d
}

func edit(t fataler, d *Descriptor, signer ed25519.PrivateKey, change func(*Draft)) *Descriptor {
	t.Helper()
	r := d.Draft()
	change(r)
	next, err := r.Sign(signer)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return next
}

func TestFormsOnceThereAreEnoughStorageNodes(t *testing.T) {
	reader := node(9)
	reader.Role = RoleReader
	d := create(t, Genesis{Seats: 4, Members: append(nodes(3), reader)})
	if !d.Forming() || len(d.Group(0).Seats) != 0 {
		t.Fatal("formed with three storage nodes")
	}
	d = edit(t, d, admin, func(r *Draft) { r.SetMember(node(3)); r.Plan() })
	first := make(map[sign.PublicKey]int)
	for g := range GroupID(d.Groups()) {
		group := d.Group(g)
		if len(group.Seats) != 4 || group.View != 2 || slices.Contains(group.Seats, reader.Node) {
			t.Fatalf("group %d: %+v", g, group)
		}
		first[group.Seats[0]]++
	}
	for _, m := range nodes(4) {
		if first[m.Node] != DefaultGroups/4 {
			t.Errorf("%s has the first seat in %d groups", m.Name, first[m.Node])
		}
	}
	if _, ok := d.Writer(reader.Writer); ok {
		t.Error("a reader may write")
	}
}
