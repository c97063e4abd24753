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

type foreignDataKey struct{}

// WithForeignData tells Put that its payload is a copy of someone else's, so that Wrote stays false.
func WithForeignData(ctx context.Context) context.Context {
	return context.WithValue(ctx, foreignDataKey{}, true)
}

// IsForeignData reports true for a context from WithForeignData.
func IsForeignData(ctx context.Context) bool { return ctx.Value(foreignDataKey{}) != nil }
