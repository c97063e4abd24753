// Package record holds what writers sign: grants, seals, tombstones, heads and
// passes. A record verifies by itself, so any node can pass one on.
package record

import (
	"crypto/ed25519"
	"errors"

	"github.com/avidp2p/avidp2p/internal/codec"
	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/sign"
)

const (
	version = 1
	// MaxSize has room for a seal with the longest name.
	MaxSize = 2 << 10
)

// Body is the content of a record.
type Body interface {
	Grant | Seal | Tombstone | Head | Pass
	domain() sign.Domain
	check() error
}

type envelope[B Body] struct {
	Version   uint           `cbor:"v"`
	Writer    sign.PublicKey `cbor:"writer"`
	Body      B              `cbor:"body"`
	Signature sign.Signature `cbor:"sig"`
}

// Signed is a record with a good signature. The zero value is no record.
type Signed[B Body] struct {
	envelope envelope[B]
	swarm    sign.SwarmID
	raw      []byte
}

// Sign makes a record, or refuses a body that Verify would.
func Sign[B Body](key ed25519.PrivateKey, swarm sign.SwarmID, body B) (Signed[B], error) {
	if err := body.check(); err != nil {
		return Signed[B]{}, err
	}
	e := envelope[B]{version, sign.Public(key), body, body.domain().Sign(key, swarm, codec.Marshal(body))}
	return Signed[B]{e, swarm, codec.Marshal(e)}, nil
}

// Verify reads a record that came from a peer.
func Verify[B Body](swarm sign.SwarmID, raw []byte) (Signed[B], error) {
	r, err := Load[B](swarm, raw)
	if err != nil {
		return r, err
	}
	if e := r.envelope; !e.Body.domain().Verify(e.Writer, swarm, codec.Marshal(e.Body), e.Signature) {
		return Signed[B]{}, malformed[B](errors.New("its signature is not valid"))
	}
	return r, nil
}

// Load reads bytes that this node has verified before, and skips the signature.
func Load[B Body](swarm sign.SwarmID, raw []byte) (Signed[B], error) {
	e, err := codec.UnmarshalVersioned[envelope[B]](raw, MaxSize, version)
	if err == nil {
		err = e.Body.check()
	}
	if err != nil {
		return Signed[B]{}, malformed[B](err)
	}
	return Signed[B]{e, swarm, raw}, nil
}

func malformed[B Body](err error) error {
	var body B
	return fault.Malformed.Errorf("record %s: %w", body.domain(), err)
}

// Body returns what the writer signed.
func (r Signed[B]) Body() B { return r.envelope.Body }

// Writer returns who signed.
func (r Signed[B]) Writer() sign.PublicKey { return r.envelope.Writer }

// Bytes returns the record as Verify takes it, or nil for no record.
func (r Signed[B]) Bytes() []byte { return r.raw }

func checkLength(what string, length, limit int) error {
	if length > limit {
		return fault.TooLarge.Errorf("the %s has %d bytes, over the limit of %d", what, length, limit)
	}
	return nil
}
