package daemon

import (
	"os"
	"syscall"
)

// forbidCoreDumps also covers a system that hands dumps to a program, such as
// systemd-coredump. Linux ignores a limit of 0 there.
func forbidCoreDumps() {
	// A limit of 1 is too small for a file, and is the kernel's sign to write to no pipe.
	// It cannot be set if the hard limit is 0 already.
	_ = syscall.Setrlimit(syscall.RLIMIT_CORE, &syscall.Rlimit{Cur: 1, Max: 1})
	// A dump that is made all the same then holds none of the process's memory.
	if os.WriteFile("/proc/self/coredump_filter", []byte("0"), 0) != nil {
		// This is the last resort, because it also hides the process from its owner's tools.
		_, _, _ = syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_SET_DUMPABLE, 0, 0)
	}
}
