package daemon

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

func TestACrashDumpsNoMemory(t *testing.T) {
	if os.Getenv("TEST_SUPERVISED") == "" {
		child := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$")
		child.Env = append(os.Environ(), "TEST_SUPERVISED=1", "GOTRACEBACK=single")
		if out, err := child.CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		return
	}
	var before, after syscall.Rlimit
	_ = syscall.Getrlimit(syscall.RLIMIT_CORE, &before)
	superviseProcess()
	if err := syscall.Getrlimit(syscall.RLIMIT_CORE, &after); err != nil || after.Cur > 1 || after.Cur < min(before.Max, 1) {
		t.Errorf("the limit on core files is %d: %v", after.Cur, err)
	}
	if filter, err := os.ReadFile("/proc/self/coredump_filter"); err != nil || strings.Trim(string(filter), "0\n") != "" {
		t.Errorf("a dump would hold the mappings %q: %v", filter, err)
	}
	if dumpable, _, _ := syscall.RawSyscall(syscall.SYS_PRCTL, syscall.PR_GET_DUMPABLE, 0, 0); dumpable != 1 {
		t.Error("the process is hidden from its owner's tools")
	}
}
