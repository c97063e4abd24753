// Package expect ends a test whose step has gone wrong.
package expect

import (
	"errors"
	"reflect"
	"testing"
)

// Value returns the result of a call that must not fail.
func Value[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

// OK requires no error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Equal requires two values to be deeply equal.
func Equal[T any](t testing.TB, what string, have, want T) {
	t.Helper()
	if !reflect.DeepEqual(have, want) {
		t.Fatalf("%s: have %+v, want %+v", what, have, want)
	}
}

// Error requires an error that wraps want.
func Error(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("have the error %v, want %v", err, want)
	}
}
