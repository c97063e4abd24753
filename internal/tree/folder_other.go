//go:build !unix

package tree

import (
	"os"
	"time"
)

// setLinkTime leaves the link with the time of its making: package os can set
// only that of its target.
func setLinkTime(*os.Root, string, time.Time) error { return nil }
