package stripe

import (
	"context"

	"github.com/avidp2p/avidp2p/internal/fault"
	kzgfree "github.com/avidp2p/avidp2p/kzg-free"
)

// ErrRetired refuses a stripe that is coded for a generation which takes no more. That can
// befall only an upload that has stored nothing there.
var ErrRetired = fault.Unavailable.Errorf("the swarm has grown, and takes nothing more for its former number of seats; try again")

type parentKey struct{}

// WithParent makes Header look first in the generation of the stripe that named the one sought.
func WithParent(ctx context.Context, parent *kzgfree.Header) context.Context {
	return context.WithValue(ctx, parentKey{}, parent.Seats())
}

// ParentSeats returns the n of the header given to WithParent, or 0.
func ParentSeats(ctx context.Context) int {
	seats, _ := ctx.Value(parentKey{}).(int)
	return seats
}
