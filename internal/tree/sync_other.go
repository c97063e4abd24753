//go:build !linux

package tree

import (
	"os"

	"github.com/avidp2p/avidp2p/internal/durable"
)

func syncFile(file *os.File) error { return supported(file.Sync()) }

// syncAll puts the names in root on disk. Its files have been synced one by one.
func syncAll(root *os.Root) error { return supported(durable.SyncDir(root.Name())) }
