// Package sign makes every Ed25519 signature cover a domain tag and a swarm id,
// so that none can be replayed as another kind of record or in another swarm.
package sign

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/base32"
	"fmt"
	"slices"
	"strings"

	lru "github.com/hashicorp/golang-lru/v2"
)

// SwarmID is the hash of a swarm's first descriptor.
type SwarmID [32]byte

// PublicKey names a node, a writer or an admin.
type PublicKey [ed25519.PublicKeySize]byte

// Signature is an Ed25519 signature.
type Signature [ed25519.SignatureSize]byte

// Domain tags one kind of record, with its version, as in "avidp2p/ack/1".
type Domain string

// Public returns the public half of key.
func Public(key ed25519.PrivateKey) PublicKey { return PublicKey(key[ed25519.SeedSize:]) }

// known holds digests of the latest signatures that this process made or found
// good. A node meets most several times: a grant with each stripe, a record in each
// peer's journal, and its own receipts.
var known, _ = lru.New[[sha256.Size]byte, struct{}](4096) // fails only for a size below 1

func digest(key PublicKey, sig Signature, message []byte) [sha256.Size]byte {
	return sha256.Sum256(slices.Concat(key[:], sig[:], message))
}

// Sign signs body as a record of this domain in the swarm.
func (d Domain) Sign(key ed25519.PrivateKey, swarm SwarmID, body []byte) Signature {
	message := d.message(swarm, body)
	sig := Signature(ed25519.Sign(key, message))
	known.Add(digest(Public(key), sig, message), struct{}{})
	return sig
}

// Verify reports whether sig is what Sign gives for key's private half.
func (d Domain) Verify(key PublicKey, swarm SwarmID, body []byte, sig Signature) bool {
	message := d.message(swarm, body)
	id := digest(key, sig, message)
	_, good := known.Get(id)
	if !good && ed25519.Verify(key[:], message, sig[:]) {
		good = true
		known.Add(id, struct{}{})
	}
	return good
}

func (d Domain) message(swarm SwarmID, body []byte) []byte {
	m := make([]byte, 0, len(d)+1+len(swarm)+len(body))
	return append(append(append(append(m, d...), 0), swarm[:]...), body...)
}

var text = base32.StdEncoding.WithPadding(base32.NoPadding)

// Format writes a key or an id the way users see it: 52 characters of
// lower-case base32.
func Format(id [32]byte) string { return strings.ToLower(text.EncodeToString(id[:])) }

// Parse undoes Format, in either case. what names the value in the error.
func Parse(what, s string) ([32]byte, error) {
	s = strings.TrimSpace(s)
	raw, err := text.DecodeString(strings.ToUpper(s))
	if err != nil || len(raw) != 32 || !strings.EqualFold(Format([32]byte(raw)), s) {
		return [32]byte{}, fmt.Errorf("%.80q is not a %s: expected 52 letters and digits", s, what)
	}
	return [32]byte(raw), nil
}

func (id SwarmID) String() string  { return Format(id) }
func (k PublicKey) String() string { return Format(k) }
