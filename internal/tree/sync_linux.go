package tree

import (
	"os"

	"golang.org/x/sys/unix"
)

// syncFile leaves the file to syncAll, which is far quicker than a sync for each of many.
func syncFile(*os.File) error { return nil }

// syncAll puts everything in root's file system on disk.
func syncAll(root *os.Root) error {
	folder, err := root.Open(".")
	if err != nil {
		return supported(err)
	}
	defer folder.Close()
	return supported(unix.Syncfs(int(folder.Fd())))
}
