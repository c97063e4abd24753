package badgerkv

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

func stablePath(folder *os.File) string { return fmt.Sprint("/proc/self/fd/", folder.Fd()) }

// divert makes the folder's path lead to another folder.
func (f *openFolder) divert(to string) error {
	if f.path == f.name {
		return errors.New("/proc is not mounted")
	}
	target, err := os.Open(to)
	if err != nil {
		return err
	}
	defer target.Close()
	return unix.Dup3(int(target.Fd()), int(f.file.Fd()), unix.O_CLOEXEC)
}

// isBound finds a mount that has the same device as the folder above it.
func isBound(dir string) bool {
	var stat unix.Statx_t
	return unix.Statx(unix.AT_FDCWD, dir, 0, 0, &stat) == nil && stat.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
}

// dropCache makes the next read of a file that nobody has mapped come from the disk.
func dropCache(file *os.File) { _ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) }
