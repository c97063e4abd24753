//go:build !linux

package badgerkv

import (
	"errors"
	"os"
)

// Only Linux has a path that follows an open folder. Elsewhere a database that has
// left its place is never closed, and the process ends instead.

func stablePath(*os.File) string        { return "" }
func (*openFolder) divert(string) error { return errors.ErrUnsupported }
func isBound(string) bool               { return false }
func dropCache(*os.File)                {}
