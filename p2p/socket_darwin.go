package p2p

import "golang.org/x/sys/unix"

func unacknowledged(fd uintptr) int {
	bytes, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_NWRITE)
	return bytes
}

func setUnsentLimit(fd uintptr, bytes int) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
}
