//go:build unix

package tree

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// setLinkTime changes the link itself, where Chtimes would follow it.
func setLinkTime(in *os.Root, name string, t time.Time) error {
	folder, err := in.Open(".")
	if err != nil {
		return err
	}
	defer folder.Close()
	at := unix.NsecToTimespec(t.UnixNano())
	return supported(unix.UtimesNanoAt(int(folder.Fd()), name, []unix.Timespec{at, at}, unix.AT_SYMLINK_NOFOLLOW))
}
