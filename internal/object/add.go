package object

import (
	"context"

	"github.com/avidp2p/avidp2p/internal/stripe"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// Add puts every stripe of a stored object under the caller's pin too. The caller seals or
// aborts the pin.
func (s *Service) Add(ctx context.Context, up stripe.Upload, cid kzgfree.CID) error {
	return s.add(ctx, up, cid)
}
