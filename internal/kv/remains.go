package kv

import "context"

// Remains is what can still be read of databases that are not open, and may be damaged.
// Reading them changes nothing.
type Remains interface {
	// Scan visits, in no order, the values whose keys start with a byte. That includes
	// values that were replaced or deleted, but whose space has not been reclaimed. Unless
	// large is set it may pass over large ones. Some may be damaged, so verify them. An
	// error of visit ends it.
	Scan(ctx context.Context, kind byte, large bool, visit func(Remnant) error) error
}

// Remnant is valid until its visit returns.
type Remnant struct {
	Key, Value []byte
	// Again reads the value once more, at any later time. The caller must verify it.
	Again func() []byte
}
