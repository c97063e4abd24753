//go:build unix

package daemon

import (
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"
)

// superviseProcess sets how the process may end, for a service manager's sake.
func superviseProcess() {
	// Go would end the process, without a word, when the reader of the log goes away.
	signal.Ignore(syscall.SIGPIPE)

	// Go reports a crash with exit code 2, which also means wrong usage and so is
	// not restarted. This makes it SIGABRT.
	debug.SetTraceback("crash")
	// A core dump would hold the node's keys, so there is none unless it was asked for.
	if os.Getenv("GOTRACEBACK") != "crash" {
		forbidCoreDumps()
	}
}
