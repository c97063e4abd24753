package p2p

import (
	"crypto/ed25519"

	"github.com/avidp2p/avidp2p/internal/fault"
	"github.com/avidp2p/avidp2p/internal/pool"
	"github.com/avidp2p/avidp2p/internal/sign"
)

// PublicKey is the 32 bytes of an Ed25519 public key, which identify a node.
type PublicKey = sign.PublicKey

// PublicKeyOf returns the key of the node that has this Config.Identity.
func PublicKeyOf(identity ed25519.PrivateKey) PublicKey { return sign.Public(identity) }

// SwarmID is 32 bytes that name a swarm. Hosts connect only if they have the same.
type SwarmID = sign.SwarmID

// Buffer is a borrowed byte slice, B. Release gives it back, and Bytes returns B even
// of a nil Buffer. To reply with a slice of your own, use &Buffer{B: slice}.
type Buffer = pool.Buffer

// NewBuffer borrows a buffer of the given length, with arbitrary contents.
func NewBuffer(size int) *Buffer { return pool.Get(size) }

// ErrorKind classifies an error, and travels with it from a handler to its caller.
// Its method Errorf makes an error of the kind, and Is tests for one.
type ErrorKind = fault.Kind

// The kinds of error. This package itself returns the first six.
const (
	KindOther       = fault.Other       // an error that has no kind
	KindMalformed   = fault.Malformed   // a request, an address or a setting is wrong
	KindUnavailable = fault.Unavailable // the node was not reached, or is too busy: try again
	KindForbidden   = fault.Forbidden   // the caller's standing is too low
	KindTooLarge    = fault.TooLarge    // over a stated limit
	KindConflict    = fault.Conflict    // the port or the topic is taken

	KindNotFound     = fault.NotFound     // known not to exist
	KindInvalid      = fault.Invalid      // stored data does not decode
	KindUnauthorized = fault.Unauthorized // a token is missing or wrong
	KindRetained     = fault.Retained     // locked until a date
	KindNoSpace      = fault.NoSpace      // a disk is full
	KindQuota        = fault.Quota        // a quota is used up
	KindStale        = fault.Stale        // two nodes disagree about the epoch
)

// KindOf returns the outermost kind in err's chain, or KindOther.
func KindOf(err error) ErrorKind { return fault.KindOf(err) }
