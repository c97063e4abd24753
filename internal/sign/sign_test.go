package sign

import (
	"bytes"
	"crypto/ed25519"
	"strings"
	"testing"
)

func TestSignatureIsBoundToKeyDomainSwarmAndBody(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, 32))
	other := Public(ed25519.NewKeyFromSeed(bytes.Repeat([]byte{1}, 32)))
	sig := Domain("a/1").Sign(key, SwarmID{1}, []byte("x"))
	spoiled := sig
	spoiled[0]++
	for _, state := range []string{"just made", "never seen", "seen once"} {
		if state == "never seen" {
			known.Purge()
		}
		if !Domain("a/1").Verify(Public(key), SwarmID{1}, []byte("x"), sig) {
			t.Fatalf("%s: a good signature was refused", state)
		}
		if Domain("b/1").Verify(Public(key), SwarmID{1}, []byte("x"), sig) ||
			Domain("a/1").Verify(other, SwarmID{1}, []byte("x"), sig) ||
			Domain("a/1").Verify(Public(key), SwarmID{2}, []byte("x"), sig) ||
			Domain("a/1").Verify(Public(key), SwarmID{1}, []byte("y"), sig) ||
			Domain("a/1").Verify(Public(key), SwarmID{1}, []byte("x"), spoiled) {
			t.Fatalf("%s: a signature was accepted out of its place", state)
		}
	}
}

func TestParse(t *testing.T) {
	id := SwarmID{1, 2, 3}
	if got, err := Parse("swarm id", " "+strings.ToUpper(id.String())+"\n"); err != nil || got != id {
		t.Fatalf("got %v, %v", got, err)
	}
	if _, err := Parse("swarm id", id.String()[1:]); err == nil {
		t.Fatal("accepted a short id")
	}
}
