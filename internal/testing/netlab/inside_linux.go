package netlab

import (
	"os"
	"runtime"

	"golang.org/x/sys/unix"
)

// inside calls open on a thread that is in the namespace. A socket stays in the
// namespace where it was made.
func inside[T any](namespace string, open func() (T, error)) (socket T, err error) {
	target, err := os.Open("/var/run/netns/" + namespace)
	if err != nil {
		return socket, err
	}
	defer target.Close()
	done := make(chan struct{})
	go func() {
		defer close(done)
		// Unless the thread gets home, it stays locked and ends with the goroutine.
		runtime.LockOSThread()
		var home *os.File
		if home, err = os.Open("/proc/thread-self/ns/net"); err != nil {
			return
		}
		defer home.Close()
		if err = unix.Setns(int(target.Fd()), unix.CLONE_NEWNET); err == nil {
			socket, err = open()
		}
		if unix.Setns(int(home.Fd()), unix.CLONE_NEWNET) == nil {
			runtime.UnlockOSThread()
		}
	}()
	<-done
	return socket, err
}

// openTap makes a tap device in the thread's namespace, which lasts until the file is closed.
func openTap(name string) (*os.File, error) {
	request, err := unix.NewIfreq(name)
	if err != nil {
		return nil, err
	}
	fd, err := unix.Open("/dev/net/tun", unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	request.SetUint16(unix.IFF_TAP | unix.IFF_NO_PI)
	if err := unix.IoctlIfreq(fd, unix.TUNSETIFF, request); err != nil {
		unix.Close(fd)
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}
