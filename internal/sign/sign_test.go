package sign

import (
	"crypto/ed25519"
	"strings"
	"testing"
)

func TestSignatureIsBoundToDomainSwarmAndBody(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, 32))
	sig := Domain("a/1").Sign(key, SwarmID{1}, []byte("x"))
	if !Domain("a/1").Verify(Public(key), SwarmID{1}, []byte("x"), sig) {
		t.Fatal("a good signature was refused")
	}
	if Domain("b/1").Verify(Public(key), SwarmID{1}, []byte("x"), sig) ||
		Domain("a/1").Verify(Public(key), SwarmID{2}, []byte("x"), sig) ||
		Domain("a/1").Verify(Public(key), SwarmID{1}, []byte("y"), sig) {
		t.Fatal("a signature was accepted out of its place")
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
