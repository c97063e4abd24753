package badgerkv

import (
	"errors"
	"io/fs"
	"os"

	"golang.org/x/sys/windows"
)

// DiskSpace returns the free and the total bytes of a folder's file system.
func DiskSpace(dir string) (free, total int64, err error) {
	path, err := windows.UTF16PtrFromString(dir)
	if err != nil {
		return 0, 0, err
	}
	var available, size uint64
	err = windows.GetDiskFreeSpaceEx(path, &available, &size, nil)
	return int64(available), int64(size), err
}

func allocatedBytes(info fs.FileInfo) int64 { return info.Size() }

// Windows lets nobody delete a file that is open, and Badger's own lock serves.

const locksFolders = false

func unlinked(fs.FileInfo) bool        { return false }
func sameDevice(_, _ fs.FileInfo) bool { return true }
func lockFolder(*os.File) error        { return nil }

// Badger never syncs a mapped file on Windows. Its logs could be synced from outside. Its
// tables cannot: it writes one in the background, and at once deletes the log that it replaces.
var errUnsyncable = errors.New("on Windows the database cannot sync its files, so a power cut would lose what it has acknowledged")
