package stripe

import "context"

type ownDataKey struct{}

// WithOwnData tells Read that the writer's own key encoded whatever it is asked for, which
// spares it the full check. It is for a caller that never refers to anyone else's stripes.
func WithOwnData(ctx context.Context) context.Context {
	return context.WithValue(ctx, ownDataKey{}, true)
}

// IsOwnData reports true for a context from WithOwnData.
func IsOwnData(ctx context.Context) bool { return ctx.Value(ownDataKey{}) != nil }
