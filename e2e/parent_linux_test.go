package e2e

import "syscall"

// endWithParent keeps a test that is killed from leaving daemons behind.
func endWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
