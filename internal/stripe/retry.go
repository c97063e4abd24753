package stripe

import "context"

type noRetryKey struct{}

// WithoutRetry makes Header and Read ask the seats once, instead of waiting for
// absent ones to return. It is for a caller that has waited already.
func WithoutRetry(ctx context.Context) context.Context {
	return context.WithValue(ctx, noRetryKey{}, true)
}

// MayRetry reports false for a context from WithoutRetry.
func MayRetry(ctx context.Context) bool { return ctx.Value(noRetryKey{}) == nil }
