package p2p

import (
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/avidp2p/avidp2p/internal/fault"
)

// An Ed25519 peer id is the key itself behind this prefix: an identity
// multihash of 36 bytes, then the protobuf tags for the key's type and length.
const ed25519IDPrefix = "\x00\x24\x08\x01\x12\x20"

// PeerID returns the libp2p name of the node with this identity.
func PeerID(key PublicKey) peer.ID { return peer.ID(ed25519IDPrefix + string(key[:])) }

// ParsePeer returns the identity that a peer id's text names.
func ParsePeer(text string) (PublicKey, error) {
	id, err := peer.Decode(strings.TrimSpace(text))
	if key, ok := keyOf(id); err == nil && ok {
		return key, nil
	}
	return PublicKey{}, fault.Malformed.Errorf("%.80q is not a node's peer id: expected 52 characters that start with 12D3KooW", text)
}

// keyOf undoes PeerID. It fails for every other type of key.
func keyOf(id peer.ID) (key PublicKey, ok bool) {
	raw, ok := strings.CutPrefix(string(id), ed25519IDPrefix)
	if !ok || len(raw) != len(key) {
		return key, false
	}
	copy(key[:], raw)
	return key, true
}
