package daemon

import (
	"syscall"
	"time"
)

// loosenTimers lets the kernel wake this process up to a millisecond late. While a
// node is busy in short bursts, Go's monitor thread otherwise wakes every 20 µs,
// which makes a small write a fifth dearer. A program that is linked with cgo cannot
// reach all its threads, and stays as it is.
func loosenTimers() {
	_, _, _ = syscall.AllThreadsSyscall(syscall.SYS_PRCTL, syscall.PR_SET_TIMERSLACK, uintptr(time.Millisecond), 0)
}
