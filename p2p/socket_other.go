//go:build !linux && !darwin

package p2p

// Here bytes count as sent once the kernel has them, and its queue keeps its own size.

func unacknowledged(uintptr) int  { return 0 }
func setUnsentLimit(uintptr, int) {}
