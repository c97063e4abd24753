package record

import (
	"encoding/hex"
	"testing"

	"github.com/avidp2p/avidp2p/internal/fault"
)

func TestABoundGrantAllowsOneSeal(t *testing.T) {
	seal := Seal{Grant: tenth, Space: []byte("s"), Root: [32]byte{1}, Name: []byte("n"), Size: 2, Class: 1, Created: 3}.Bound()
	if got := hex.EncodeToString(seal.Grant.Label[:]); got != "8ddb777a886807ee4a97c41c777c4a1ce3c6b2d2e91751b0994b6076add03616" {
		t.Error("the label is now", got)
	}
	if PinOf(signed(seal)) == PinOf(signed(tenth)) {
		t.Error("the pin's id does not cover the label")
	}
	for _, change := range []func(*Seal){
		func(s *Seal) { s.Space = nil }, func(s *Seal) { s.Root[0]++ }, func(s *Seal) { s.Name = nil }, func(s *Seal) { s.Size++ },
		func(s *Seal) { s.Class++ }, func(s *Seal) { s.Kind++ }, func(s *Seal) { s.Created++ },
	} {
		second := seal
		change(&second)
		refused(t, second, fault.Malformed)
	}
}
