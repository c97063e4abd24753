//go:build darwin || freebsd || netbsd

package tree

import (
	"io/fs"
	"syscall"
	"time"
)

// changeTime returns when a file last changed. Unlike its modification time, no
// program can set that back.
func changeTime(info fs.FileInfo) time.Time {
	return time.Unix(info.Sys().(*syscall.Stat_t).Ctimespec.Unix())
}
