package avid

import (
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// SwarmID is the 32 bytes that name a swarm. A receipt holds only in the swarm
// that it was signed for.
type SwarmID = sign.SwarmID

// PublicKey is the 32 bytes of a node's Ed25519 key. Convert an ed25519.PublicKey to it.
type PublicKey = sign.PublicKey

// Signature is the 64 bytes of an Ed25519 signature.
type Signature = sign.Signature

// Buffer holds borrowed bytes in its field B. Release gives them back for reuse,
// and need not be called.
type Buffer = pool.Buffer
