package record

import (
	"slices"

	"lukechampine.com/blake3"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
)

// Bound returns the seal with a grant that allows no other. The pin's id covers the grant,
// so not even the writer's key can give that pin another root, name, space or date.
func (s Seal) Bound() Seal {
	s.Grant.Label = s.label()
	return s
}

// IsBound reports whether the grant allows only one seal.
func (g Grant) IsBound() bool { return g.Label != [32]byte{} }

func (s Seal) label() [32]byte {
	s.Grant = Grant{}
	return blake3.Sum256(slices.Concat([]byte("avidp2p/label/1\x00"), codec.Marshal(s)))
}

func (s Seal) checkBound() error {
	if s.Grant.IsBound() && s.Grant.Label != s.label() {
		return fault.Malformed.Errorf("the grant was made for another seal")
	}
	return nil
}
