//go:build !linux && !darwin && !freebsd && !netbsd

package tree

import (
	"io/fs"
	"time"
)

func changeTime(info fs.FileInfo) time.Time { return info.ModTime() }
