//go:build unix && !linux

package daemon

import "syscall"

func forbidCoreDumps() {
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, new(syscall.Rlimit)) // lowering a limit is always allowed
}
