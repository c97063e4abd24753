package p2p

import "golang.org/x/sys/unix"

func unacknowledged(fd uintptr) int {
	bytes, _ := unix.IoctlGetUint32(int(fd), unix.SIOCOUTQ)
	return int(bytes)
}

func setUnsentLimit(fd uintptr, bytes int) {
	_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, bytes)
}
